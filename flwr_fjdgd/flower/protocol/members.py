"""A node's place in a run, as the server keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from flwr.app import RecordDict

from flwr_fjdgd.core.graphs.network import Indices
from flwr_fjdgd.flower.protocol.mailbox import Mailbox
from flwr_fjdgd.flower.protocol.records import Reply
from flwr_fjdgd.flower.protocol.transport import Response

NO_NODE = 0


class Delivery(NamedTuple):
    """The mail that a node waits for."""

    round: int
    exchange: int
    mail: Mailbox
    absent: Sequence[int] = ()  # Neighbors that have not taken part yet,
    stale: Sequence[int] = ()  # and those that have not in this round, if that matters.


@dataclass(eq=False)
class Member:
    """A node's place in the run. One that restarts under a new id takes its place again."""

    node: int
    greeting: Reply
    agents: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    hears: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # Agents on other nodes.
    start: RecordDict = field(default_factory=RecordDict)  # What it needs along with the setup.
    has_setup: bool = False
    has_graph: bool = True  # False from a change of the graph until it has been told.
    is_new: bool = False  # It has joined a run under way, and has not trained yet.
    is_away: bool = False  # It is asked nothing,
    is_back: bool = False  # until it has answered a greeting and a round begins.
    restore: int | None = None
    reached: int = 0
    failures: int = 0  # Of its training, in a row.
    silences: int = 0  # Rounds in a row that it has not answered.
    holds: dict[int, int] = field(default_factory=dict)  # Its copies of compressed messages.
    delivery: Delivery | None = None

    @classmethod
    def awaited(cls, name: str, like: "Member") -> Self:
        """Return a place that is kept for a node that has not answered yet."""
        greeting = like.greeting.model_copy(update={"name": name, "contact": None})
        return cls(NO_NODE, greeting, is_away=True)

    @property
    def name(self) -> str:
        return self.greeting.name or str(self.node)

    @property
    def agent(self) -> int:
        """The first of its agents. An app's node has no other."""
        return int(self.agents[0])

    def reset(self, last_round: int) -> None:
        """The node may have lost its context, so it gets the setup again, and may restore."""
        self.has_setup, self.restore, self.holds = False, last_round, {}


class Answer(NamedTuple):
    member: Member
    reply: Reply
    response: Response

    @property
    def content(self) -> RecordDict:
        return self.response.content
