"""A node: the honest and the malicious agents that share one process."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.adversarial import AdversarialClient, lies, targets_of
from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.core.participation import Absence, Participation
from flwr_fjdgd.core.state import flatten, restore, select
from flwr_fjdgd.errors import InputError


class Node:
    """A round is `send`, then `receive` for each exchange. A carrier comes in between."""

    def __init__(
        self,
        honest: FJDGDClient | None,
        adversary: AdversarialClient | None,
        exchanges: int = 1,
        participation: Participation | None = None,
    ) -> None:
        self.honest, self.adversary = honest, adversary
        self.clients = [client for client in (honest, adversary) if client]
        self.agents = np.sort(np.concatenate([client.agents for client in self.clients]))
        self.rule = self.clients[0].pipeline.rule
        self.width = self.clients[0].pipeline.channels.width  # Of a message.
        self.exchanges = exchanges  # In a round.
        self.participation = participation
        self.round = 0  # The last one begun.
        self.exchange = 0  # The one that it waits for, counted from 1. Between rounds it is 0.
        self._lies: Tensor | None = None

    @property
    def is_waiting(self) -> bool:
        return self.exchange > 0

    @property
    def absence(self) -> Absence | None:
        return self.participation.absence(self.round) if self.participation else None

    def send(self, round: int | None = None) -> list[Mail]:
        """Begin the next round, or a later one if this node has fallen behind."""
        self.round, self.exchange = round or self.round + 1, 1
        absence = self.absence
        return self._mail([client.send(self.round, absence) for client in self.clients], absence)

    def receive(self, mail: Sequence[Mail] = (), absence: Absence | None = None) -> list[Mail]:
        """Take in the mail from other nodes, and return the next exchange's if there is one.

        `absence` is for a server that chooses itself who takes part.
        """
        absence = absence or self.absence
        mixes = self._from_server(mail) if self.rule.needs_server else self._mix(mail, absence)
        if self.exchange < self.exchanges:
            self.exchange += 1
            pairs = zip(self.clients, mixes, strict=True)
            return self._mail([client.pass_on(mixed, absence) for client, mixed in pairs], absence)
        for client, mixed in zip(self.clients, mixes, strict=True):
            client.update(mixed, absence)
        self.exchange, self._lies = 0, self._lies if absence else None
        self._close_round()
        return []

    def _close_round(self) -> None:
        """Subclasses score the models here."""

    def _mail(self, truths: list[Tensor], absence: Absence | None) -> list[Mail]:
        mail = [Mail(c.agents, rows) for c, rows in zip(self.clients, truths, strict=True)]
        if self.adversary and self.width:
            last, mail[-1] = self._lies, lies(self.adversary, self.honest)
            if absence and last is not None and mail[-1].targets is None:
                repeated = select(absence.now[self.adversary.agents], last, mail[-1].values)
                mail[-1] = mail[-1]._replace(values=repeated)
            self._lies = mail[-1].values
        return mail

    def _mix(self, mail: Sequence[Mail], absence: Absence | None) -> list[Tensor]:
        inboxes = [mail] * len(self.clients)
        if self.adversary and self._lies is not None:
            told = Mail(self.adversary.agents, self._lies, targets_of(self.adversary, self.honest))
            truths = [Mail(self.honest.agents, self.honest.message())] if self.honest else []
            inboxes = [[*mail, told]] * len(truths) + [[*mail, *truths, told]]
        pairs = zip(self.clients, inboxes, strict=True)
        return [client.mix(each, self.exchange, absence) for client, each in pairs]

    def _from_server(self, mail: Sequence[Mail]) -> list[Tensor]:
        """With no word from the server, agents keep their own."""
        own = [client.message() for client in self.clients]
        return [mail[0].values.to(rows).expand_as(rows).clone() if mail else rows for rows in own]

    def state_dict(self) -> dict[str, Tensor]:
        clients = {role: client.get_state() for role, client in self._roles().items()}
        return flatten(self._get_state() | clients)

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        like = self._get_state() | {
            role: client.state_like({k.split("/")[1] for k in tensors if k.startswith(f"{role}/")})
            for role, client in self._roles().items()
        }
        state = restore(like, tensors)
        if odd := flatten(state).keys() ^ tensors.keys():
            raise InputError(
                f"The saved state has {min(odd)!r}, which the rule and the defense have no field "
                "for. Restore their code as it was, or start in a new folder."
            )
        self._set_state(state)
        for role, client in self._roles().items():
            client.set_state(state[role], self.round)

    def _roles(self) -> dict[str, FJDGDClient]:
        roles = {"honest": self.honest, "adversary": self.adversary}
        return {role: client for role, client in roles.items() if client}

    def _get_state(self) -> dict[str, Any]:
        return {"round": self.round, "exchange": self.exchange, "lies": self._lies}

    def _set_state(self, state: Mapping[str, Any]) -> None:
        self.round, self.exchange, self._lies = state["round"], state["exchange"], state["lies"]


def in_agent_order(mail: Sequence[Mail]) -> Mail:
    """Join a node's honest and malicious mail."""
    if len(mail) == 1:
        return mail[0]
    senders: Indices = np.concatenate([each.senders for each in mail])
    order = senders.argsort()
    return Mail(senders[order], torch.cat([each.values for each in mail])[order])
