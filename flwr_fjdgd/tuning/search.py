"""Choosing one prior for all sites by nested cross-validation."""

from collections.abc import Callable, Iterable, Sequence
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.updates.mixed_effects import Prior
from flwr_fjdgd.tuning.folds import FOLDS, Folds
from flwr_fjdgd.tuning.solver import Problem, Solution, solve
from flwr_fjdgd.tuning.sums import Procedure, run_locally, totals

CANDIDATE_STUBBORNNESS = (1.0, 0.75, 0.5)
# A candidate is three powers of 2: the ridge on the summed loss, the slopes' tie and the
# intercept's. The search moves one at a time, in ever shorter strides.
Powers = tuple[int, int, int]
FIRST_POWERS, LEAST_POWERS, MOST_POWERS = (2, 6, 2), (-6, -6, -6), (16, 18, 14)
FIRST_ALONE = (2, 2, 0)
STRIDES = (4, 2)
LEAST_IMPROVEMENT = 0.1  # The fall in the summed loss that a move must bring, in rows' mean losses.
TUNING_TOLERANCE, JUDGING_TOLERANCE, FINAL_TOLERANCE = 4e-3, 1e-5, 1e-13
FITS_A_STRIDE = 100  # A rough count, for the estimate of the time left.

Fit = tuple[Powers, tuple[int, ...]]  # A candidate, and the folds that are left out.


class Choice(NamedTuple):
    """A choice of hyperparameters: the prior's three penalty weights as powers of 2, and λ."""

    powers: Powers
    stubbornness: float = 1.0

    def prior(self, rows: float) -> Prior:
        """Return the prior that these powers of 2 stand for, on `rows` training rows in all."""
        ridge, slope_tie, intercept_tie = (2.0**power for power in self.powers)
        return Prior(float(f"{ridge / (2 * max(rows, 1)):.3g}"), slope_tie, intercept_tie)


class Tuned(NamedTuple):
    """The result of tuning: the chosen hyperparameters, the fit on all rows, and held-out outputs.

    `held_out` is [outputs, rows]. A row's outputs come from a model that was neither trained nor
    tuned on that row.
    """

    choice: Choice
    solution: Solution
    held_out: Tensor
    smaller_losses: Tensor  # Each row's mean held-out loss under models trained on one fold less.


class Search:
    """A coordinate search for the prior's penalty weights with the least validation loss."""

    def __init__(self, trials: Iterable[tuple[int, int]], is_shared: bool) -> None:
        """Start the search at the default candidate, for sites that share a model if `is_shared`.

        Each of `trials` is a pair of folds left out of training: one to ignore, and one to score
        on.
        """
        self.trials, self.is_shared = list(trials), is_shared
        self.best, self.strides = FIRST_POWERS if is_shared else FIRST_ALONE, list(STRIDES)

    def nearby(self) -> list[Powers]:
        """Return the best candidate so far, and those that are one stride from it."""
        found = [self.best]
        for at in range(0 if self.is_shared else 1, 3):
            for power in (self.best[at] - self.strides[0], self.best[at] + self.strides[0]):
                if LEAST_POWERS[at] <= power <= MOST_POWERS[at]:
                    found.append((*self.best[:at], power, *self.best[at + 1 :]))  # type: ignore[arg-type]
        return found

    def fits(self, powers: Powers) -> list[Fit]:
        return [(powers, tuple(sorted(trial))) for trial in self.trials]

    def losses(self, powers: Powers, scores: dict[Fit, Tensor]) -> Tensor:
        """Return a candidate's validation loss, summed over the trials, at each candidate λ."""
        pairs = zip(self.fits(powers), self.trials, strict=True)
        return sum(
            (scores[fit][fit[1].index(scored)] for fit, (_, scored) in pairs), torch.zeros(())
        )

    def move(self, scores: dict[Fit, Tensor], rows: float) -> None:
        """Go to a better candidate nearby, or else shorten the stride."""
        losses = {powers: float(self.losses(powers, scores)[0]) for powers in self.nearby()}
        nearest = min(losses, key=losses.__getitem__)
        if losses[nearest] < losses[self.best] * (1 - LEAST_IMPROVEMENT / rows):
            self.best = nearest
        else:
            self.strides.pop(0)

    def choice(self, scores: dict[Fit, Tensor]) -> Choice:
        at = int(self.losses(self.best, scores).argmin()) if self.is_shared else 0
        return Choice(self.best, CANDIDATE_STUBBORNNESS[at])


class Tuner:
    """Nested cross-validation: each fold is tested with the prior that the other four choose.

    A fit that leaves out two folds serves twice: either fold validates for the test on the other.
    """

    def __init__(self, folds: Folds, is_shared: bool, on_fit: Callable[[], object]) -> None:
        """Set up a hyperparameter search for each test fold, and one for the final model.

        Unless `is_shared`, each site trains alone, and the prior's pull toward the shared model
        acts as a ridge penalty. `on_fit` is called after each fit.
        """
        self.folds, self.is_shared, self.on_fit = folds, is_shared, on_fit
        trials = list(permutations(range(FOLDS), 2))
        self._by_fold = [
            Search((trial for trial in trials if trial[0] == fold), is_shared)
            for fold in range(FOLDS)
        ]
        self._overall = Search(trials, is_shared)
        self.fits_done = self._fits_begun = 0
        self._scores: dict[Fit, Tensor] = {}  # [left-out folds, stubbornness]
        self._starts: dict[tuple[int, ...], Solution] = {}
        self._schur: dict[tuple[int, ...], Tensor] = {}

    @property
    def fits_expected(self) -> int:
        strides = max(len(search.strides) for search in (*self._by_fold, self._overall))
        return self._fits_begun + strides * FITS_A_STRIDE

    def tune(self) -> Procedure[Tuned]:
        searches = [*self._by_fold, self._overall]
        while going := [search for search in searches if search.strides]:
            fits = (fit for search in going for p in search.nearby() for fit in search.fits(p))
            yield from self._score([f for f in dict.fromkeys(fits) if f not in self._scores])
            for search in going:
                search.move(self._scores, self.folds.rows_without())
        return (yield from self._judge([search.choice(self._scores) for search in searches]))

    def _score(self, fits: Sequence[Fit]) -> Procedure[None]:
        """Train each of `fits`, and record its summed loss on each left-out fold at each λ.

        A fit is a pair of a candidate prior and the folds to leave out.
        """
        if not fits:
            return
        solutions = yield from self._solve(dict.fromkeys(fits, TUNING_TOLERANCE))
        own = []
        for (_, left_out), solution in solutions.items():
            for held in (self.folds.held[fold] for fold in left_out):
                shared, local = (held.forward(solution.models(each)) for each in (0, 1))
                blends = shared + shared.new_tensor(CANDIDATE_STUBBORNNESS)[:, None, None] * (
                    local - shared
                )
                own.append(held.each_loss(blends).sum(dim=-1))
        (scores,) = yield from totals(torch.stack(own).nan_to_num(torch.inf, torch.inf))
        self._scores |= zip(fits, scores.view(len(fits), 2, -1), strict=True)
        for fit in sorted(fits, key=lambda fit: -float(self._scores[fit][:, 0].sum())):
            self._starts[fit[1]] = solutions[fit]  # The best fit comes last, as the warm start.

    def _judge(self, choices: list[Choice]) -> Procedure[Tuned]:
        """Fit the final model, and compute each fold's held-out outputs and losses.

        `choices` has the hyperparameters chosen for each test fold, and last those for the final
        model.
        """
        folds, final = self.folds, (choices[-1].powers, ())
        smaller = [search.fits(search.best) for search in self._by_fold]
        held_out_fits = [(choices[fold].powers, (fold,)) for fold in range(FOLDS)]
        fits = dict.fromkeys(
            [*held_out_fits, *(fit for each in smaller for fit in each)], JUDGING_TOLERANCE
        )
        solutions = yield from self._solve(fits | {final: FINAL_TOLERANCE})
        outputs = torch.empty(folds.model.width, len(folds.fold), dtype=torch.float64)
        losses = torch.empty_like(outputs[0])
        for fold, held in enumerate(folds.held):
            each = [
                held.forward(solutions[fit].models(choices[fold].stubbornness))
                for fit in (held_out_fits[fold], *smaller[fold])
            ]
            outputs[:, folds.fold == fold] = each[0]
            losses[folds.fold == fold] = held.each_loss(torch.stack(each[1:])).mean(dim=0)
        return Tuned(choices[-1], solutions[final], outputs, losses)

    def _solve(self, tolerances: dict[Fit, float]) -> Procedure[dict[Fit, Solution]]:
        self._fits_begun += len(tolerances)
        inverses = {}
        if self.is_shared:
            inverses = yield from self._shared_inverses([powers for powers, _ in tolerances])

        def fit(powers: Powers, left_out: tuple[int, ...], tolerance: float) -> Procedure[Solution]:
            losses, rows = self.folds.without(*left_out), self.folds.rows_without(*left_out)
            prior, start = Choice(powers).prior(rows), self._starts.get(left_out)
            if self.is_shared:
                problem = Problem(losses, prior, rows, inverses[powers])
                solution = yield from solve(problem, start, tolerance)
            else:  # Sites that train alone need no sums.
                problem = Problem(losses, prior, float(losses.rows.sum()), None)
                solution = run_locally(solve(problem, start, tolerance))
            self.fits_done += 1
            self.on_fit()
            return solution

        solutions = yield [fit(*each, tolerance) for each, tolerance in tolerances.items()]
        return dict(zip(tolerances, solutions, strict=True))

    def _shared_inverses(self, candidates: list[Powers]) -> Procedure[dict[Powers, Tensor]]:
        """Return each candidate's inverse curvature of the shared model z, on all rows.

        That inverse preconditions the fits of every fold.
        """
        losses, rows = self.folds.without(), self.folds.rows_without()
        priors = {powers: Choice(powers).prior(rows) for powers in candidates}
        new = {p[1:]: prior for p, prior in priors.items() if p[1:] not in self._schur}
        if new:
            upper = tuple(torch.triu_indices(losses.side, losses.side))
            ties = (losses.column(prior.ties(losses.is_intercept)) for prior in new.values())
            own = (losses.tied(each).schur_complement()[upper] for each in ties)
            self._schur |= zip(new, (yield from totals(*own)), strict=True)
        return {powers: self._inverse(powers, prior) for powers, prior in priors.items()}

    def _inverse(self, powers: Powers, prior: Prior) -> Tensor:
        losses, triangle = self.folds.without(), self._schur[powers[1:]]
        penalties = self.folds.rows_without() * losses.column(prior.penalties(losses.is_intercept))
        matrix = penalties.flatten().diag()
        matrix[tuple(torch.triu_indices(losses.side, losses.side))] += triangle
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix + matrix.triu(1).T))
