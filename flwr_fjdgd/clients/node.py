"""A node: the honest and the malicious agents that share one process."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.adversarial import AdversarialClient, attackers_messages, targets_of
from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.participation import Absence, Participation
from flwr_fjdgd.core.mixing.inbox import Messages, is_valid_norm, norms
from flwr_fjdgd.core.state import flatten, restore, select
from flwr_fjdgd.errors import InputError


class Node:
    """Runs the honest and the malicious client of one process through their rounds.

    A round is `send`, then `receive` for each exchange. The caller delivers the messages between
    nodes.
    """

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
        self.width = self.clients[0].pipeline.channels.width  # The number of columns in a message.
        self.codec = self.clients[0].pipeline.encoder.codec
        self.exchanges = exchanges  # The number of exchanges in a round.
        self.participation = participation
        self.round = 0  # The round last begun.
        self.exchange = 0  # The exchange awaited, counted from 1. Between rounds it is 0.
        self.training_seconds = self.evaluation_seconds = 0.0
        self._crafted: Tensor | None = None

    @property
    def is_waiting(self) -> bool:
        return self.exchange > 0

    @property
    def is_done(self) -> bool:
        """Whether the node has finished before the run's last round, as a `TuningNode` does."""
        return False

    def progress(self, last: int) -> tuple[int, int]:
        """Return the work done and the total work, in a run of `last` rounds."""
        return self.round, last

    @property
    def absence(self) -> Absence | None:
        return self.participation.absence(self.round) if self.participation else None

    @property
    def first_copy(self) -> Tensor:
        """The message that neighbors assume for an agent before its first compressed one."""
        pipeline = self.clients[0].pipeline
        return pipeline.channels.as_row(pipeline.start[:1])

    def start_from(self, messages: Sequence[Messages]) -> None:
        """Join a run that is under way, starting from the valid neighbors' models in `messages`."""
        rows = torch.cat([each.values for each in messages]) if messages else torch.empty(0, 0)
        if len(sound := rows[torch.from_numpy(is_valid_norm(norms(rows)))]):
            for client in self.clients:
                client.start_from(sound)

    def send(self, round: int | None = None) -> list[Messages]:
        """Train and return the messages of the next round, or of `round` to catch up."""
        self.round, self.exchange = round or self.round + 1, 1
        absence = self.absence
        for client in self.clients:
            client.send(self.round, absence)
        return self._post(absence)

    def messages(self) -> list[Messages]:
        """Return each client's outgoing messages in the current exchange."""
        pairs = zip(self.clients, self._uncompressed_messages(), strict=True)
        return [client.pipeline.encoder.sent(messages) for client, messages in pairs]

    def receive(
        self, messages: Sequence[Messages] = (), absence: Absence | None = None
    ) -> list[Messages]:
        """Mix in other nodes' messages, and return the next exchange's, or none after the last.

        Give `absence` if a server chooses who takes part.
        """
        absence = absence or self.absence
        mixes = (
            self._from_server(messages) if self.rule.needs_server else self._mix(messages, absence)
        )
        if self.exchange < self.exchanges:
            self.exchange += 1
            for client, mixed in zip(self.clients, mixes, strict=True):
                client.pass_on(mixed, absence)
            return self._post(absence)
        for client, mixed in zip(self.clients, mixes, strict=True):
            client.update(mixed, absence)
        self.exchange, self._crafted = 0, self._crafted if absence else None
        self.close_round()
        return []

    def set_stubbornness(self, values: Sequence[float]) -> None:
        """Give this node's agents their λ, from a list that has one for each agent of the graph."""
        for client in self.clients:
            given = client.stubbornness.new_tensor(np.take(values, client.agents))[:, None]
            client.stubbornness = client.pipeline.chooser.as_allowed(given)

    def skip_local_training(self, skips: Sequence[bool]) -> None:
        """Set which agents do not train their local model, from a list over the graph's agents."""
        if self.honest:
            self.honest.learner.skips_local = np.take(skips, self.honest.agents)

    def sketches(self) -> dict[int, list[float]]:
        """Return the sketch of each agent's first updates."""
        return {
            agent: row
            for client in self.clients
            if (sketch := client.pipeline.sketch)
            for agent, row in zip(client.agents.tolist(), sketch.state.tolist(), strict=True)
        }

    def close_round(self) -> None:
        """A hook that is called after each round's update. Subclasses score the models here."""

    def _post(self, absence: Absence | None) -> list[Messages]:
        """Apply the attack and the compression to this exchange's messages, and return them."""
        if self.adversary and self.width:
            last, told = self._crafted, attackers_messages(self.adversary, self.honest)
            self._crafted = told.values
            if absence and last is not None and told.targets is None:
                self._crafted = select(absence.now[self.adversary.agents], last, told.values)
        if self.codec:
            for client, messages in zip(self.clients, self._uncompressed_messages(), strict=True):
                client.pipeline.encoder.encode(messages, absence and absence.now[client.agents])
        return self.messages()

    def _uncompressed_messages(self) -> list[Messages]:
        messages = [Messages(client.agents, client.message()) for client in self.clients]
        if self.adversary and self._crafted is not None:
            targets = targets_of(self.adversary, self.honest)
            messages[-1] = Messages(self.adversary.agents, self._crafted, targets)
        return messages

    def _mix(self, messages: Sequence[Messages], absence: Absence | None) -> list[Tensor]:
        """Return each client's aggregate of its own and its neighbors' messages in this exchange.

        An attacker uses its own true message, but receives the other attackers' crafted ones.
        """
        sent, mixes = self.messages(), []
        if honest := self.honest:
            mixes.append(honest.mix(sent[0].values, [*messages, *sent[1:]], self.exchange, absence))
        if liar := self.adversary:
            mixes.append(liar.mix(liar.message(), [*messages, *sent], self.exchange, absence))
        return mixes

    def _from_server(self, messages: Sequence[Messages]) -> list[Tensor]:
        """Return the server's model as each client's mix, or its own messages if none came."""
        own = [client.message() for client in self.clients]
        return [
            messages[0].values.to(rows).expand_as(rows).clone() if messages else rows
            for rows in own
        ]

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
        return {"round": self.round, "exchange": self.exchange, "lies": self._crafted}

    def _set_state(self, state: Mapping[str, Any]) -> None:
        self.round, self.exchange, self._crafted = state["round"], state["exchange"], state["lies"]


def in_agent_order(messages: Sequence[Messages]) -> Messages:
    """Join a node's honest and malicious messages into one `Messages`, sorted by sender."""
    if len(messages) == 1:
        return messages[0]
    senders: Indices = np.concatenate([each.senders for each in messages])
    changes = [each.changes for each in messages if each.changes is not None]
    values = torch.cat([each.values for each in messages])
    joined = Messages(senders, values, changes=np.concatenate(changes) if changes else None)
    return joined.take(senders.argsort())
