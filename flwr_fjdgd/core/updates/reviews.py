"""Reviews: steps that amend a rule's state after each update, such as early stopping."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.mixing.inbox import HUGE_NORM, is_valid_norm, norms
from flwr_fjdgd.core.randomness import normal_like
from flwr_fjdgd.core.state import map_leaves, select
from flwr_fjdgd.core.updates.rules import Rule, first_field

FEW_NUMBERS = 4096
ROUNDING = 1e-12  # The same scores, summed in another order, are no new best.


class PersonalizedModels(NamedTuple):
    """A block's personalized models, with the rule's state and the λ that they are blended from."""

    weights: Tensor
    state: Any
    stubbornness: Tensor


Personalize = Callable[[Any], PersonalizedModels]  # Builds the models from a rule's state.
ScoreModels = Callable[[PersonalizedModels], Tensor]  # Scores models: [agents, (score, loss)].


class Review:
    """The base of steps that amend a rule's state after each update."""

    name = "none"  # The key of the review's state in a checkpoint.
    state: Any = None
    stopped: Mask | None = None  # Agents that train no more.

    def start(self, state: Any) -> None:
        """Initialize the review from the rule's state before the first round."""

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        """Return the rule's state to keep, given its states `before` and `after` the update."""
        raise NotImplementedError

    def shown(self, state: Any) -> Any:
        """Return the state from which the models are built, in place of the rule's own."""
        return state


def trained_rows(rule: Rule, state: Any) -> list[Tensor]:
    """Return the tensors of a rule's state that take training steps."""
    return [getattr(state, name) for name in rule.trained] or [first_field(state)]


class Follow(Review):
    """Move the local model y along with the shared model z: y⁺ = T(y) + κ·(z⁺ − z).

    So y gains from what all agents learn. Unlike under a tie, it keeps its offset from z, and can
    get away from a consensus that does not suit its data.
    """

    def __init__(self, rates: Tensor, learner: Learner) -> None:
        """`rates` has κ for each column that follows, and 0 for running statistics."""
        self.rates, self.learner = rates, learner

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        local = torch.addcmul(after.local, after.shared - before.shared, self.rates)
        return after._replace(local=select(self.learner.skips_local, after.local, local))


class AverageLocal(Review):
    """Show a running mean of the local model over about the last `share` of the rounds so far.

    A model that trains on few rows swings from round to round, and its mean swings less. Training
    goes on from the model itself.
    """

    name = "average"
    state: Tensor

    def __init__(self, share: float) -> None:
        self.share = share

    def start(self, state: Any) -> None:
        self.state = state.local

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        mean = torch.lerp(self.state, after.local, 1 / (1 + self.share * (round - 1)))
        has_rested = (after.local == before.local).all(dim=1, keepdim=True)
        self.state = torch.where(has_rested, self.state, mean)
        return after

    def shown(self, state: Any) -> Any:
        return state._replace(local=self.state)


class UpdateNoise(Review):
    """Add Gaussian noise to the trained variables after each update."""

    def __init__(self, rule: Rule, agents: Indices, variance: float, seed: int) -> None:
        self.rule, self.agents, self.deviation, self.seed = rule, agents, variance**0.5, seed

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        trained = trained_rows(self.rule, after)

        def disturb(name: str, rows: Any) -> Any:
            if not any(rows is each for each in trained):
                return rows
            noise = normal_like(rows, self.seed, f"{name}-noise", self.agents, round)
            return rows + self.deviation * noise

        return map_leaves(disturb, after)


class UndoOverflow(Review):
    """Undo an agent's update if the result is not finite or has a huge norm."""

    def __init__(self, rule: Rule, is_private: bool = False) -> None:
        """If `is_private`, only the shared model counts: a clean one would tell of the rows."""
        self.rule = rule
        self.judged = slice(bool(rule.channels) if is_private else None)
        self.has_happened = False

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        trained = trained_rows(self.rule, after)[self.judged]
        if all(_norm(rows) < HUGE_NORM for rows in trained):
            return after
        sound = np.all([is_valid_norm(norms(rows)) for rows in trained], axis=0)
        self.has_happened |= not sound.all()
        return select(~sound, before, after)


def _norm(rows: Tensor) -> float:
    if rows.is_cpu and rows.numel() < FEW_NUMBERS:  # Call overhead dominates, and NumPy's is lower.
        values = rows.numpy()
        return math.sqrt(np.vdot(values, values))
    return torch.linalg.vector_norm(rows).item()


class EarlyStopping(Review):
    """Per-agent early stopping on the moving average of a score, as in the FJ-DGD paper.

    An agent remembers its state at the best average, and returns to that state for good after more
    than `patience` rounds without a new best.
    """

    class State(NamedTuple):
        scores: Tensor
        best_average: Tensor
        best: Any
        stale_rounds: Tensor

    name = "early-stopping"
    state: State

    def __init__(self, judge: ScoreModels, window: int, patience: int) -> None:
        self.judge, self.window, self.patience = judge, window, patience

    def start(self, state: Any) -> None:
        agents = len(first_field(state))
        scores = torch.full((agents, self.window), torch.nan, dtype=torch.float64)
        lowest = torch.full_like(scores[:, 0], -torch.inf)
        self.state = self.State(scores, lowest, state, torch.zeros(agents, dtype=torch.int64))

    @property
    def stopped(self) -> Mask:  # type: ignore[override]
        return (self.state.stale_rounds > self.patience).numpy()

    def amend(self, before: Any, after: Any, personalize: Personalize, round: int) -> Any:
        scores, best_average, best, stale_rounds = self.state
        scores = torch.cat([scores[:, 1:], self.judge(personalize(after))[:, :1]], dim=1)
        average = scores.mean(dim=1)  # NaN until the window is full.
        improved = (average > best_average + ROUNDING) & (stale_rounds <= self.patience)
        self.state = self.State(
            scores,
            torch.where(improved, average, best_average),
            select(improved, after, best),
            torch.where(improved, 0, stale_rounds + ~average.isnan()),
        )
        return select(self.stopped, self.state.best, after)
