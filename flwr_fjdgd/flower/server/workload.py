"""The interface between the server and what a run trains: the built-in task or an app."""

from abc import ABC, abstractmethod
from pathlib import Path

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.roster import Roster
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summary import Facts
from flwr_fjdgd.settings.model import Settings


class Workload(ABC):
    """The server's interface to what a run trains: the built-in task or a user's Flower app.

    The `Coordinator` calls it to place agents on nodes, prepare the nodes and check their answers.
    """

    settings: Settings
    least_nodes: int
    cure: str  # The advice to give if a node does not understand the greeting.
    has_message_each_round = False  # Whether nodes are asked every round, even with no edges.
    roster: Roster
    folder: Path | None  # Where the server keeps what a resumed run needs.
    why_fixed = ""  # Why no node can join or leave, whatever the graph.

    def expected_nodes(self, greeted: list[Member]) -> list[str]:
        """Return the names of the nodes that the run expects, or [] if any nodes will do."""
        return []

    def refusal(self, newcomer: Member) -> str:
        """Return why a node cannot join, or "" if it can."""
        return ""

    @abstractmethod
    def agents_on(self, newcomer: Member, taken: list[str]) -> list[str]:
        """Return the names of the agents that a node brings."""

    @abstractmethod
    def welcome(self, arrivals: list[Member]) -> None:
        """Prepare the nodes that have just joined the run."""

    @abstractmethod
    def place(self, members: list[Member]) -> tuple[Plan, list[Indices]]:
        """Assign the graph's agents to nodes. Return the run's `Plan`, and each node's agents."""

    @abstractmethod
    def prepare(self) -> int:
        """Get the nodes ready, and return the round from which to go on."""

    def inspect(self, answers: list[Answer]) -> None:  # noqa: B027
        """Check a round's answers before their messages are passed on."""

    @property
    @abstractmethod
    def facts(self) -> Facts: ...
