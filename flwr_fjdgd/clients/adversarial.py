"""The base of all attacks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.core.defenses import Defense
from flwr_fjdgd.core.mixing import Inbox, weighted_sums
from flwr_fjdgd.core.randomness import normal_like


@dataclass(frozen=True)
class View:
    """What attackers that see the whole round know. Tensors have a row for each target."""

    model: Tensor  # The target's own message.
    mean: Tensor  # Of the honest messages around it, its own included.
    deviation: Tensor  # Of the same.
    pull: Tensor  # Σ wᵢⱼ(xⱼ − xᵢ) over its honest neighbors.
    weight: Tensor  # Σ wᵢⱼ over its malicious neighbors, [targets, 1].
    center: Tensor  # Where its defense measures from,
    radius: Tensor  # and how far from there a message is still taken, [targets, 1].

    @classmethod
    def of_neighbors(cls, honest: FJDGDClient, messages: Tensor) -> Self:
        edges, inbox = honest.edges, Inbox.collect(honest.edges, messages, [], honest.round)
        hostile = (inbox.weights > 0) & ~inbox.heard
        shares = inbox.heard / edges.total(inbox.heard)[edges.receivers]
        offset = messages.mean(dim=0)  # Taken out first, or the variance would cancel.
        mean, square = (
            weighted_sums(table, np.maximum(inbox.rows, 0), shares, edges.offsets)
            for table in (messages - offset, (messages - offset).square())
        )
        defense = honest.defense or Defense(edges, inbox.mix(), trim=0)
        center, radius = defense.threshold(inbox, hostile, honest.round)
        return cls(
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
        """A server is the one target, and every agent is its neighbor."""
        mean = messages.mean(dim=0, keepdim=True)
        return cls(
            model=model,
            mean=mean,
            deviation=messages.std(dim=0, correction=0, keepdim=True),
            pull=(1 - weight) * (mean - model),
            weight=messages.new_full((1, 1), weight),
            center=mean,
            radius=(messages - mean).norm(dim=1).median().view(1, 1),
        )


class AdversarialClient(FJDGDClient):
    """A block of malicious agents. They train with DGD, and lie as their subclass says.

    Override one or more of `craft`, `poison` and `aim`:

    >>> class Shrink(AdversarialClient):
    ...     def craft(self, models):
    ...         return models / 2
    """

    def craft(self, models: Tensor) -> Tensor:
        """Return what to send to all neighbors in place of `models`, [agents, parameters]."""
        return models

    def poison(self, labels: Tensor, classes: int) -> Tensor:
        """Return the labels to train on. For regression, `classes` is 0."""
        return labels

    def aim(self, view: View) -> Tensor:
        """Return a message for each honest agent, having seen all of theirs.

        This takes the place of `craft`, and needs all agents in one process.
        """
        raise NotImplementedError

    def noise(self, like: Tensor) -> Tensor:
        """Draw N(0, 1) noise that the seed, the agent and the round fix."""
        return normal_like(like, self.settings.seed, "attack", self.agents, self.round)


def overrides(attack: type[AdversarialClient], method: str) -> bool:
    return getattr(attack, method) is not getattr(AdversarialClient, method)
