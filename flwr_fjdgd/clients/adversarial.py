"""The base of all attacks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.core.defense.defenses import accepted_radius
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.mixing.inbox import Inbox, Messages, weighted_sums, well_formed
from flwr_fjdgd.core.randomness import normal_like
from flwr_fjdgd.errors import RunError


class SimulatedMix(NamedTuple):
    """The simulated effect of attack messages: the targets' mixes, and their trust in attackers."""

    mixed: Tensor
    trust: Tensor  # The share of the attackers' weight that counts, [targets, 1].


@dataclass(frozen=True)
class View:
    """A round as seen by attackers that know everything. Tensors have a row for each honest agent.

    Attributes
    ----------
    model : torch.Tensor
        The agent's own message.
    mean, deviation : torch.Tensor
        The mean and the standard deviation of the honest messages around it, its own included.
    pull : torch.Tensor
        How far its honest neighbors move it: Σ wᵢⱼ(xⱼ − xᵢ) over them.
    weight : torch.Tensor
        The weight that it gives to attackers: Σ wᵢⱼ over them, in one column.
    center : torch.Tensor
        The point from which its defense measures distances.
    radius : torch.Tensor
        The distance from there within which bounded-confidence accepts a message, in one column.

    Examples
    --------
    >>> from flwr_fjdgd import AdversarialClient, View, simulate
    >>> class JustBelow(AdversarialClient):
    ...     def aim(self, view: View):
    ...         return view.mean - view.deviation
    >>> simulate(attack=JustBelow, attackers=[4], num_rounds=5).summary["attackers"]
    ['4']
    """

    model: Tensor
    mean: Tensor
    deviation: Tensor
    pull: Tensor
    weight: Tensor
    center: Tensor
    radius: Tensor
    graph: Any  # The weights between the honest agents, a sparse matrix.
    trial: Callable[..., SimulatedMix]  # Simulates sending the given messages `repeats` times.

    @classmethod
    def of_neighbors(cls, honest: FJDGDClient, messages: Tensor) -> Self:
        """Build the attackers' view of the honest agents on a graph, from their `messages`."""
        edges, defense = honest.pipeline.mixer.edges, honest.pipeline.mixer.state
        inbox = Inbox.collect(edges, messages, [], honest.round)
        hostile = (inbox.weights > 0) & ~inbox.heard
        shares = inbox.heard / edges.total(inbox.heard)[edges.receivers]
        offset = messages.mean(dim=0)  # Subtracted to avoid cancellation in the variance.
        mean, square = (
            weighted_sums(table, np.maximum(inbox.rows, 0), shares, edges.offsets)
            for table in (messages - offset, (messages - offset).square())
        )
        center = inbox.mix() if defense.center is None else defense.center[:, : messages.shape[1]]
        longest = np.zeros(len(messages)) if defense.longest_step is None else defense.longest_step
        inbox.center, inbox.longest_before = center, longest
        radius = accepted_radius(inbox, hostile, honest.round)
        between = inbox.heard & edges.is_neighbor
        entries = inbox.weights[between], (edges.receivers[between], inbox.rows[between])

        def trial(crafted: Tensor, repeats: int = 1) -> SimulatedMix:
            own, width = honest.message(), messages.shape[1]
            sent = Messages(
                np.unique(edges.senders[hostile]),
                torch.cat([crafted, own[:, width:]], dim=1),
                honest.agents,
            )
            mixed, screened = honest.pipeline.mixer.trial(own, [sent], honest.round, repeats)
            trust = screened.heard * (1.0 if screened.trust is None else screened.trust)
            least = np.minimum.reduceat(np.where(hostile, trust, 1), edges.offsets)
            return SimulatedMix(mixed[:, :width], messages.new_tensor(least[:, None]))

        return cls(
            graph=coo_array(entries, (len(messages),) * 2),
            trial=trial,
            model=messages,
            mean=mean + offset,
            deviation=(square - mean.square()).clamp(min=0).sqrt(),
            pull=inbox.mix() - messages,
            weight=messages.new_tensor(edges.total(inbox.weights * hostile)[:, None]),
            center=center,
            radius=messages.new_tensor(radius[:, None]),
        )

    @classmethod
    def of_server(cls, model: Tensor, messages: Tensor, weight: float) -> Self:
        """Build the attackers' view of a server: one target that has every agent as a neighbor.

        `model` is the server's model, `messages` are the honest ones, and `weight` is the
        attackers' share.
        """
        mean = messages.mean(dim=0, keepdim=True)

        def trial(crafted: Tensor, repeats: int = 1) -> SimulatedMix:
            return SimulatedMix(mean.lerp(crafted, weight), torch.ones_like(mean[:, :1]))

        return cls(
            graph=coo_array((1, 1)),
            trial=trial,
            model=model,
            mean=mean,
            deviation=messages.std(dim=0, correction=0, keepdim=True),
            pull=(1 - weight) * (mean - model),
            weight=messages.new_full((1, 1), weight),
            center=mean,
            radius=(messages - mean).norm(dim=1).median().view(1, 1),
        )


class AdversarialClient(FJDGDClient):
    """A block of malicious agents, which train with DGD and attack as a subclass defines.

    Override one or more of `craft`, `poison` and `aim`, and give the class as `attack`. An error in
    `craft` or `aim` ends the run with `RunError`.

    Attributes
    ----------
    saved : tuple of str
        The names of your attributes, tensors or numbers, that must outlive a resume and the gap
        between two of Flower's messages.

    Examples
    --------
    >>> from flwr_fjdgd import AdversarialClient, simulate
    >>> class Jitter(AdversarialClient):
    ...     def craft(self, models):
    ...         return models + 3 * self.noise(models)
    >>> simulate(attack=Jitter, attackers=[4], defense="auto", num_rounds=50).summary["suspects"]
    ['4']
    """

    saved: tuple[str, ...] = ()
    # Only the built-in attacks set the attributes below. A user's may read any setting.
    reads: tuple[str, ...] = ()  # The settings that shape the attack.
    plants_backdoor = False

    def craft(self, models: Tensor) -> Tensor:
        """Return what to send to all neighbors in place of `models`, [agents, parameters]."""
        return models

    def poison(self, labels: Tensor, classes: int) -> Tensor:
        """Return the labels to train on. For regression, `classes` is 0."""
        return labels

    def aim(self, view: View) -> Tensor:
        """Return the message to send to each honest agent, given a view of all honest messages.

        This takes the place of `craft`, and needs all agents in one process.
        """
        raise NotImplementedError

    def noise(self, like: Tensor) -> Tensor:
        """Draw N(0, 1) noise shaped like `like`, fixed by the seed, the agent and the round."""
        return normal_like(like, self.settings.seed, "attack", self.agents, self.round)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"saved": {name: getattr(self, name) for name in self.saved}}

    def set_state(self, state: Mapping[str, Any], round: int) -> None:
        super().set_state(state, round)
        vars(self).update(state["saved"])


def overrides(attack: type[AdversarialClient], method: str) -> bool:
    return getattr(attack, method) is not getattr(AdversarialClient, method)


def targets_of(adversary: AdversarialClient, honest: FJDGDClient | None) -> Indices | None:
    """Return the honest agents that each get their own message from `aim`, or None if none do."""
    is_aimed = overrides(type(adversary), "aim") and not adversary.pipeline.rule.needs_server
    is_aimed &= adversary.round >= adversary.settings.attack_from_round
    return honest.agents if honest and is_aimed else None


def attackers_messages(adversary: AdversarialClient, honest: FJDGDClient | None) -> Messages:
    """Return the attackers' messages, with the model (the first channel) replaced by the attack."""
    width, targets = adversary.pipeline.channels.model_width, targets_of(adversary, honest)
    whole = (honest if honest and targets is not None else adversary).message()
    truth = whole[:, :width]
    if adversary.round < adversary.settings.attack_from_round:
        return Messages(adversary.agents, whole)
    try:
        if not honest or not overrides(type(adversary), "aim"):
            told = well_formed(adversary.craft(truth.clone()), len(truth), truth)
        elif targets is None:
            model, share = (
                honest.state.shared[:1, :width],
                len(truth) / (len(truth) + len(honest.agents)),
            )
            view = View.of_server(model, honest.message(), share)
            told = well_formed(adversary.aim(view), 1, truth).expand_as(truth)
        else:
            told = well_formed(adversary.aim(View.of_neighbors(honest, truth)), len(truth), truth)
    except Exception as error:  # The user's attack can raise anything.
        raise RunError(f"The attack {type(adversary).__name__} failed: {error!r}") from error
    if whole.shape[1] > width:
        told = torch.cat([told, whole[:, width:]], dim=1)
    return Messages(adversary.agents, told, targets)
