"""The server's records of each node in a run, and of its answers."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from flwr.app import RecordDict

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.flower.commands import Greeting, Relayed, Reply, Trained
from flwr_fjdgd.flower.connection import Response
from flwr_fjdgd.flower.server.last_messages import LastMessages

NO_NODE = 0


class DueMessages(NamedTuple):
    """The neighbors' messages that a node needs to finish one exchange of a round."""

    description: Relayed
    messages: LastMessages


@dataclass(eq=False)
class Member:
    """The server's record of one node in a run: its agents, status and pending delivery.

    A node that restarts under a new Flower id gets the same record back.
    """

    node: int
    greeting: Greeting
    agents: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    # Its agents' neighbors on other nodes.
    remote_neighbors: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    start: RecordDict = field(default_factory=RecordDict)  # Records sent along with the setup.
    has_setup: bool = False
    has_graph: bool = True  # False from a change of the graph until it has been told.
    is_new: bool = False  # It has joined a run under way, and has not trained yet.
    is_away: bool = False  # It has left or not come yet, and is sent no commands.
    is_back: bool = False  # It is away but has answered a greeting, and joins the next round.
    restore: int | None = None  # The latest round from whose checkpoint it may restore.
    reached: int = 0  # The last round that it reported.
    failures: int = 0  # Rounds in a row in which its training has failed.
    silences: int = 0  # Rounds in a row that it has not answered.
    copy_tags: dict[int, int] = field(default_factory=dict)  # Tags of its compressed copies.
    delivery: DueMessages | None = None

    @classmethod
    def awaited(cls, name: str, like: "Member") -> Self:
        """Return a placeholder for the named node, which has not answered yet."""
        greeting = like.greeting.model_copy(update={"name": name, "contact": None})
        return cls(NO_NODE, greeting, is_away=True)

    @property
    def name(self) -> str:
        return self.greeting.name or str(self.node)

    @property
    def agent(self) -> int:
        """The node's first agent. An existing app's node has only one."""
        return int(self.agents[0])

    def reset(self, last_round: int) -> None:
        """Assume that the node lost its context: resend the setup, and let it load a checkpoint."""
        self.has_setup, self.restore, self.copy_tags = False, last_round, {}


class Answer(NamedTuple):
    member: Member
    reply: Reply
    response: Response

    @property
    def trained(self) -> Trained:
        return self.reply.result(Trained)

    @property
    def content(self) -> RecordDict:
        return self.response.content
