"""The fleet: the nodes of a run, wherever they are, as the `RunDriver` sees them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.capabilities import TASK_CAPABILITIES
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summary import Results


class CandidateScores(NamedTuple):
    """Each agent's score on its own test data at each candidate λ. Higher is better."""

    values: Floats  # [agents, PEER_CANDIDATES], with NaN for a missing score.
    is_accuracy: bool

    @classmethod
    def of(cls, curves: Sequence[Tensor], agents: int, is_accuracy: bool) -> Self:
        """Join the nodes' `curves`, whose rows begin with (candidate λ, agent, score)."""
        values = np.full((agents, len(PEER_CANDIDATES)), np.nan)
        for value, agent, score, *_ in (row for curve in curves for row in curve.tolist()):
            values[int(agent), PEER_CANDIDATES.index(value)] = score
        return cls(values, is_accuracy)


class Fleet(ABC):
    """The nodes that host a run's agents: one in this process, or any number on Flower."""

    capabilities = TASK_CAPABILITIES  # Those of the agents' learner.
    saves_on_signal = False  # Whether Ctrl-C or SIGTERM lets the round finish, and then saves.

    @property
    @abstractmethod
    def plan(self) -> Plan: ...

    @property
    @abstractmethod
    def round(self) -> int:
        """The last round done."""

    @property
    @abstractmethod
    def is_done(self) -> bool:
        """Whether the run needs no more rounds, though it has not reached its last."""

    def goes_on(self) -> bool:
        """Return False once the run has been stopped from elsewhere."""
        return True

    def progress(self, last: int) -> tuple[int, int]:
        """Return the work done and the total work, in a run of `last` rounds."""
        return self.round, last

    @abstractmethod
    def train(self, until: int) -> int:
        """Do at least one round and none after round `until`. Return the last one done."""

    def end_training(self) -> None:  # noqa: B027
        """Settle which agents count in the results, once no more rounds will come."""

    @abstractmethod
    def save(self) -> None:
        """Write the checkpoints from which the run can resume."""

    @abstractmethod
    def score(self) -> CandidateScores | None:
        """Score the agents at each candidate λ, or return None if they cannot be scored."""

    @abstractmethod
    def set_stubbornness(self, values: list[float]) -> None:
        """Give the agents their λ, from a list with one for each agent of the graph."""

    @abstractmethod
    def collect(self, is_final: bool) -> Results:
        """Save the run, and gather its scores and models. `is_final` ends it on the nodes."""
