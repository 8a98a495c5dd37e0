"""Choosing one prior for all sites by cross-validation, and judging it on other rows."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.mixed_effects import Prior
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.fitting.solver import Solution, solve
from flwr_fjdgd.tasks.models import Model
from flwr_fjdgd.tasks.site_losses import Rows, SiteLosses

FOLDS = 5
STUBBORNNESS = (1.0, 0.75, 0.5)
# A candidate is three powers of 2: the ridge on the summed loss, the slopes' tie and the
# intercept's. The search moves one at a time, in ever shorter strides.
Powers = tuple[int, int, int]
FIRST, LEAST, MOST = (2, 6, 2), (-6, -6, -6), (16, 18, 14)
STRIDES = (4, 2)
WORTH_A_MOVE = 0.05  # In summed loss.
TUNING_TOLERANCE, FINAL_TOLERANCE = 2e-3, 1e-13


class Choice(NamedTuple):
    powers: Powers
    stubbornness: float

    def prior(self, rows: float) -> Prior:
        ridge, slope_tie, intercept_tie = (2.0**power for power in self.powers)
        return Prior(float(f"{ridge / (2 * max(rows, 1)):.3g}"), slope_tie, intercept_tie)


class Folds:
    """Each site's rows, dealt evenly into folds."""

    def __init__(self, model: Model, rows: Rows, names: Sequence[str], seed: int) -> None:
        """`rows` are in the order of their sites."""
        self.model, self.rows, self.sites = model, rows, len(names)
        counts = torch.bincount(rows.sites, minlength=len(names)).tolist()
        streams = (generator(seed, "folds", name) for name in names)
        dealt = [s.permutation(n) + s.integers(FOLDS) for s, n in zip(streams, counts, strict=True)]
        self.fold = torch.from_numpy(np.concatenate(dealt) % FOLDS)
        self.held = [self._losses(self.fold == fold) for fold in range(FOLDS)]
        self._without: dict[tuple[int, ...], SiteLosses] = {}

    def without(self, *folds: int) -> SiteLosses:
        if folds not in self._without:
            self._without[folds] = self._losses(~torch.isin(self.fold, torch.tensor(folds)))
        return self._without[folds]

    def _losses(self, chosen: Tensor) -> SiteLosses:
        return SiteLosses(self.model, self.rows.take(chosen), self.sites)


class Tuner:
    """Nested cross-validation. A fold is judged with the prior that the other four choose.

    A fit that leaves out two folds serves twice: it tunes on either for the judging of the other.
    """

    def __init__(self, folds: Folds, is_shared: bool, on_fit: Callable[[], object]) -> None:
        """Unless `is_shared`, each site trains alone, and its ties are a ridge."""
        self.folds, self.is_shared, self.on_fit = folds, is_shared, on_fit
        self._scores: dict[tuple[Powers, tuple[int, ...]], dict[int, Tensor]] = {}
        self._latest: dict[tuple[int, ...], Solution] = {}

    @cached_property
    def choice(self) -> Choice:
        """What all rows choose."""
        return self._search([(a, b) for a in range(FOLDS) for b in range(FOLDS) if a != b])

    def judged_outputs(self) -> Tensor:
        """Return [outputs, rows], each from a model that its row neither trained nor tuned."""
        folds = self.folds
        outputs = torch.empty(folds.model.width, len(folds.fold), dtype=torch.float64)
        for fold, held in enumerate(folds.held):
            choice = self._search([(fold, other) for other in range(FOLDS) if other != fold])
            solution = self._fit(choice.powers, (fold,))
            outputs[:, folds.fold == fold] = held.forward(solution.models(choice.stubbornness))
        return outputs

    def _search(self, trials: Sequence[tuple[int, int]]) -> Choice:
        """A trial is a fold to leave alone, and one to score on."""

        def scores(powers: Powers) -> Tensor:
            each = (self._score(powers, tuple(sorted(trial)))[trial[1]] for trial in trials)
            return sum(each, torch.zeros(())) * FOLDS / len(trials)

        best: Powers = FIRST if self.is_shared else (FIRST[0], 2, 0)
        for stride in STRIDES:
            while True:
                nearby = min(
                    self._around(best, stride), key=lambda powers: float(scores(powers)[0])
                )
                if scores(nearby)[0] > scores(best)[0] - WORTH_A_MOVE:
                    break
                best = nearby
        return Choice(best, STUBBORNNESS[int(scores(best).argmin())] if self.is_shared else 1.0)

    def _around(self, powers: Powers, stride: int) -> Iterable[Powers]:
        for at in range(0 if self.is_shared else 1, 3):
            for power in (powers[at] - stride, powers[at] + stride):
                if LEAST[at] <= power <= MOST[at]:
                    yield (*powers[:at], power, *powers[at + 1 :])  # type: ignore[misc]

    def _score(self, powers: Powers, left_out: tuple[int, ...]) -> dict[int, Tensor]:
        """Return each left-out fold's summed loss, at each stubbornness."""
        if (powers, left_out) not in self._scores:
            solution = self._fit(powers, left_out)
            self._scores[powers, left_out] = {
                fold: torch.stack(
                    [
                        held.objective.loss(held.forward(solution.models(each)), held.targets).sum()
                        for each in STUBBORNNESS
                    ]
                )
                for fold in left_out
                for held in [self.folds.held[fold]]
            }
        return self._scores[powers, left_out]

    def _fit(self, powers: Powers, left_out: tuple[int, ...]) -> Solution:
        losses = self.folds.without(*left_out)
        prior = Choice(powers, 1.0).prior(float(losses.rows.sum()))
        solution = solve(
            losses, prior, self.is_shared, self._latest.get(left_out), TUNING_TOLERANCE
        )
        self._latest[left_out] = solution  # The next fit on these rows starts from it.
        self.on_fit()
        return solution
