"""A node: the honest and the malicious agents that share one process."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.adversarial import AdversarialClient, View, overrides
from flwr_fjdgd.clients.attacks import attack_class
from flwr_fjdgd.clients.honest import FJDGDClient, Learner
from flwr_fjdgd.clients.plan import Plan
from flwr_fjdgd.core.mixing import Mail, well_formed
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.core.stateful import Stateful
from flwr_fjdgd.errors import RunError


class Node(Stateful):
    """A round is `send`, then `receive`. Whatever carries mail between nodes comes in between."""

    saved: tuple[str, ...] = ("round", "is_waiting", "honest", "adversary", "lies")

    def __init__(self, plan: Plan, agents: Indices, learner: Callable[[Indices], Learner]) -> None:
        self.plan = plan
        self.agents = agents
        self.round = 0  # The last one begun.
        self.is_waiting = False  # Between `send` and `receive`.
        self.honest: FJDGDClient | None = None
        self.adversary: AdversarialClient | None = None
        self.lies = torch.empty(0)
        honest = plan.honest_among(agents)
        if len(honest):
            self.honest = FJDGDClient(plan.for_honest_agents(), learner(honest))
        if len(malicious := np.setdiff1d(agents, honest)):
            attack = attack_class(plan.settings)
            self.adversary = attack(plan.for_attackers(), learner(malicious))
            if overrides(attack, "poison"):
                self.adversary.task.poison(self.adversary.poison)
        self.clients = [client for client in (self.honest, self.adversary) if client]

    @cached_property
    def data_digest(self) -> str:
        """A fingerprint of the agents' data, where the node can see it."""
        return ""

    def send(self, round: int | None = None) -> list[Mail]:
        """Begin the next round, or a later one if this node has fallen behind."""
        round = round or self.round + 1
        mail = [Mail(client.agents, client.send(round)) for client in self.clients]
        self.round, self.is_waiting = round, True
        if self.adversary and mail[-1].values.shape[1]:
            mail[-1] = self._lie(self.adversary, mail)
            self.lies = mail[-1].values
        return mail

    def receive(self, mail: Sequence[Mail] = ()) -> None:
        """Finish the round, given the mail from other nodes."""
        if self.adversary:
            lies = self._lies_as_mail(self.adversary)
            truths = [Mail(self.honest.agents, self.honest.message())] if self.honest else []
            self.adversary.receive([*mail, *truths, lies])
            mail = [*mail, lies]
        if self.honest:
            self.honest.receive(mail)
        self._close_round()

    def receive_from_server(self, model: Tensor | None) -> None:
        """Finish a baseline's round. With no word from the server, agents keep their own."""
        for client in self.clients:
            own = client.message()
            client.finish_round(own if model is None else model.to(own).expand_as(own).clone())
        self._close_round()

    def _close_round(self) -> None:
        self.is_waiting, self.lies = False, torch.empty(0)

    def _lie(self, adversary: AdversarialClient, mail: list[Mail]) -> Mail:
        truth = mail[-1].values
        try:
            if not overrides(type(adversary), "aim"):
                lies = well_formed(adversary.craft(truth.clone()), len(truth), truth)
            elif self.plan.settings.is_baseline:
                model = self.clients[0].state.shared[:1, : truth.shape[1]]
                view = View.of_server(model, mail[0].values, len(truth) / len(self.agents))
                lies = well_formed(adversary.aim(view), 1, truth).expand_as(truth)
            else:
                view = View.of_neighbors(self.clients[0], mail[0].values)
                lies = well_formed(adversary.aim(view), len(mail[0].values), truth)
        except Exception as error:  # The user's attack can raise anything.
            raise RunError(f"The attack {type(adversary).__name__} failed: {error!r}") from error
        return self._lies_as_mail(adversary)._replace(values=lies)

    def _lies_as_mail(self, adversary: AdversarialClient) -> Mail:
        is_aimed = overrides(type(adversary), "aim") and not self.plan.settings.is_baseline
        return Mail(adversary.agents, self.lies, self.clients[0].agents if is_aimed else None)
