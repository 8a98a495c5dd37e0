"""The fleet: the nodes of a run, wherever they are, as the `RunDriver` sees them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Mask
from flwr_fjdgd.core.learning.capabilities import TASK_CAPABILITIES
from flwr_fjdgd.core.learning.metrics import sampling_variance, share_scale
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.core.updates.server_rules import CANDIDATE_ROUNDS
from flwr_fjdgd.core.updates.stubbornness import (
    PEER_CANDIDATES,
    PLACEHOLDER_STUBBORNNESS,
    chosen_by_peers,
    overruled_by_own_data,
)
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summary import Results, Row


class CandidateScores(NamedTuple):
    """Each agent's score on its own test data at each candidate λ. Higher is better."""

    values: Floats  # [agents, PEER_CANDIDATES], with NaN for a missing score.
    examples: Floats  # Each agent's number of test examples.
    is_share: bool  # Whether they are accuracies or the like.

    @classmethod
    def of(cls, curves: Sequence[Tensor], agents: int, is_share: bool) -> Self:
        """Join the nodes' `curves`, whose rows begin with (λ, agent, score, examples)."""
        values = np.full((agents, len(PEER_CANDIDATES)), np.nan)
        examples = np.zeros(agents)
        for value, agent, score, count, *_ in (row for curve in curves for row in curve.tolist()):
            values[int(agent), PEER_CANDIDATES.index(value)] = score
            examples[int(agent)] = np.nan_to_num(count)
        return cls(values, examples, is_share)

    def needs_local_model(self) -> Mask:
        """Return the agents that would lose by not training their local model, or have no score.

        That is all agents if the typical one gains a standard error from it. Otherwise it is those
        whose own scores clearly speak for it.
        """
        is_scored = np.asarray(np.isfinite(self.values).all(axis=1))
        none = np.zeros(len(self.values))
        if not is_scored.any():
            return ~is_scored
        values, examples = self.values[is_scored], self.examples[is_scored]
        scale = self.is_share * share_scale(values)
        error = np.sqrt(np.median(sampling_variance(values[:, 0], examples, scale)))
        if np.median(values - values[:, :1], axis=0).max() > error:
            return np.ones_like(is_scored)
        return ~is_scored | (overruled_by_own_data(none, *self) > 0)

    def choose(self) -> Floats:
        """Return each agent's λ: that of its peers, unless its own scores overrule it."""
        return overruled_by_own_data(chosen_by_peers(self.values, self.is_share), *self)


class Fleet(ABC):
    """The nodes that host a run's agents: one in this process, or any number on Flower."""

    capabilities = TASK_CAPABILITIES  # Those of the agents' learner.
    saves_on_signal = False  # Whether Ctrl-C or SIGTERM lets the round finish, and then saves.
    is_simulated = True  # Whether all data is on this machine, so that nothing leaves a site.
    is_whole = True  # False for one node among several, which the server's own driver reviews.
    can_score = True  # Whether the agents can be scored between rounds.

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

    def scores_after(self, round: int) -> list[Row]:
        """Return the rows of metrics.csv that the nodes have given for later rounds."""
        return []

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
    def skip_local_training(self, skips: list[bool]) -> None:
        """Set which agents do not train their local model, from a list with one for each."""

    @abstractmethod
    def sketches(self) -> Mapping[int, list[float]]:
        """Return the sketch of each agent's first updates."""

    @abstractmethod
    def regroup(self, groups: list[str]) -> None:
        """Draw the graph anew within the agents' groups."""

    @abstractmethod
    def collect(self, is_final: bool) -> Results:
        """Save the run, and gather its scores and models. `is_final` ends it on the nodes."""


def cannot_choose(rule: Rule, lacking: str) -> str:
    """Say what the agents get when their scores do not allow a choice."""
    if rule.chooses_rounds:
        rounds = CANDIDATE_ROUNDS[PEER_CANDIDATES.index(PLACEHOLDER_STUBBORNNESS)]
        return f"Choosing the rounds of fine-tuning needs {lacking}, so they are up to {rounds}."
    return f"Choosing λ needs {lacking}, so it stays {PLACEHOLDER_STUBBORNNESS}."
