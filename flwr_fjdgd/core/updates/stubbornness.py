"""Policies that set each agent's stubbornness λ, the weight of its local model in the blend."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.core.learning.metrics import sampling_variance, share_scale
from flwr_fjdgd.core.updates.reviews import PersonalizedModels, ScoreModels

HELD_OUT_CANDIDATES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
PEER_CANDIDATES = (0.0, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 1.0)  # Each costs an app an evaluation.
NEGLIGIBLE_ACCURACY = 0.005  # A difference in accuracy below this counts as a tie.
TIE_BREAK = 1e-4
PLACEHOLDER_STUBBORNNESS = 0.5  # The placeholder for a λ that is chosen after training.

ModelsAt = Callable[[Tensor], PersonalizedModels]  # Builds the models for a λ of shape [agents, 1].


class Stubbornness:
    """The base of policies that choose the stubbornness λ. This base keeps λ as it was given."""

    def as_allowed(self, given: Tensor) -> Tensor:
        """Return the λ that the agents take, when they are `given` these from outside."""
        return given

    def for_update(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        """Return each agent's λ for this round's update, [agents, 1]."""
        return current

    def for_model(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        """Return each agent's λ for the models to predict with, [agents, 1]."""
        return current


class KeptByName(Stubbornness):
    """Follow the policy `others`, but for the agents that have a λ of their own."""

    def __init__(self, others: Stubbornness, own: Tensor) -> None:
        """`own` is [agents, 1], with NaN for an agent that has none."""
        self.others, self.own = others, own

    def as_allowed(self, given: Tensor) -> Tensor:
        return torch.where(self.own.isnan(), given, self.own)

    def for_update(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        return self.as_allowed(self.others.for_update(current, models_at, round))

    def for_model(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        return self.as_allowed(self.others.for_model(current, models_at, round))


class ChosenEachRound(Stubbornness):
    """Choose each agent's best-scoring λ at every update."""

    def __init__(self, judge: ScoreModels) -> None:
        self.judge = judge

    def for_update(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        return _best_stubbornness(self.judge, models_at, current)


class ChosenAfterwards(Stubbornness):
    """Choose each agent's best-scoring λ only when models are needed, if training ignores λ."""

    def __init__(self, judge: ScoreModels) -> None:
        self.judge = judge

    def for_model(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        return _best_stubbornness(self.judge, models_at, current)


class ReplacedFromRound(Stubbornness):
    """Follow the policy `before` until round `from_round`, and from then on set λ to `value`."""

    def __init__(self, before: Stubbornness, from_round: int, value: float) -> None:
        self.before, self.from_round, self.value = before, from_round, value

    def for_update(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        if round < self.from_round:
            return self.before.for_update(current, models_at, round)
        return torch.full_like(current, self.value)

    def for_model(self, current: Tensor, models_at: ModelsAt, round: int) -> Tensor:
        if round < self.from_round:
            return self.before.for_model(current, models_at, round)
        return current


def candidate_places(stubbornness: Any) -> Indices:
    """Return the place in `PEER_CANDIDATES` that is nearest to each λ."""
    return np.abs(np.subtract.outer(np.ravel(stubbornness), PEER_CANDIDATES)).argmin(axis=1)


def chosen_by_peers(scores: Floats, is_share: bool = False) -> Floats:
    """Choose each agent's λ from the other agents' scores, so that its own score stays unbiased.

    `scores` is [agents, PEER_CANDIDATES], with NaN for a missing score. A lower λ does better on
    others' data, so the choice is the least λ whose mean is within one standard error of the best.
    """
    chosen, is_scored = (
        np.full(len(scores), PLACEHOLDER_STUBBORNNESS),
        np.isfinite(scores).any(axis=1),
    )
    least_error = NEGLIGIBLE_ACCURACY * is_share * share_scale(scores)
    for agent in range(len(scores)):
        peers = scores[is_scored & (np.arange(len(scores)) != agent)]
        if len(peers) and (usable := np.flatnonzero(np.isfinite(peers).all(axis=0))).size:
            peers = peers[:, usable]
            shortfall = peers[:, [peers.mean(axis=0).argmax()]] - peers
            error = shortfall.std(axis=0) / np.sqrt(max(len(peers) - 1, 1))
            is_as_good = shortfall.mean(axis=0) <= np.maximum(error, least_error)
            chosen[agent] = PEER_CANDIDATES[usable[is_as_good.argmax()]]
    return chosen


def overruled_by_own_data(
    chosen: Floats, scores: Floats, examples: Floats, is_share: bool = True
) -> Floats:
    """Return the `chosen` λ, but for agents whose own scores clearly speak for another.

    Such an agent takes the λ whose lead over the chosen one most exceeds two standard errors.
    """
    at_chosen = np.take_along_axis(scores, candidate_places(chosen)[:, None], 1)
    scale = is_share * share_scale(scores)
    variances = sum(
        sampling_variance(each, examples[:, None], scale) for each in (scores, at_chosen)
    )
    excess = np.nan_to_num(scores - at_chosen - 2 * np.sqrt(variances), nan=-1)
    return np.where(excess.max(axis=1) > 0, np.take(PEER_CANDIDATES, excess.argmax(axis=1)), chosen)


def _best_stubbornness(judge: ScoreModels, models_at: ModelsAt, like: Tensor) -> Tensor:
    """Return each agent's best-scoring candidate λ, with ties going to the lowest loss.

    Loss alone favors confident models over right ones.
    """
    score, loss = torch.stack(
        [judge(models_at(torch.full_like(like, value))) for value in HELD_OUT_CANDIDATES]
    ).unbind(-1)
    best = (score - TIE_BREAK * loss).nan_to_num(-torch.inf).argmax(dim=0)
    return like.new_tensor(HELD_OUT_CANDIDATES)[best, None]
