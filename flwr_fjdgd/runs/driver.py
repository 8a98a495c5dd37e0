"""The one loop of rounds, for a fleet in this process or on Flower."""

import sys
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import cached_property

import numpy as np

from flwr_fjdgd.clients.parts.derived import (
    chooses_by_peers,
    may_skip_local_training,
    sketches_updates,
)
from flwr_fjdgd.core.updates.grouping import SKETCH_WIDTH, SKETCHED_ROUNDS, find_groups
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.runs.fleet import Fleet, cannot_choose
from flwr_fjdgd.runs.stopping import deferred_stop
from flwr_fjdgd.runs.summary import Results, Row
from flwr_fjdgd.runs.watching import Watcher
from flwr_fjdgd.settings.model import Settings

# Takes the work done and the total work. Returning False stops the run.
OnProgress = Callable[[int, int], object]


class Interrupted(RunError):
    def __init__(self, round: int) -> None:
        super().__init__(f"Stopped after round {round} and saved. Continue with --resume.")


class RunDriver:
    """Takes a fleet through a run: its rounds, the choice of λ, and the gathering of results."""

    def __init__(
        self, fleet: Fleet, on_progress: OnProgress | None = None, watcher: Watcher | None = None
    ) -> None:
        self.fleet, self.on_progress = fleet, on_progress
        self.watcher = watcher or Watcher(Settings())
        self._reviewed = 0  # The last round after which the run was reviewed.
        self._found_groups: list[str] = []

    def run(self) -> Results:
        self.watcher.round = self.fleet.round
        with closing(self.watcher):
            self.train(self.fleet.plan.settings.num_rounds)
            return self.finish()

    def train(self, until: int) -> int:
        """Train up to round `until`, or until the fleet is done, and return the last round done.

        If the run is stopped sooner, save it and raise `Interrupted`.
        """
        fleet, done = self.fleet, self.fleet.round
        with deferred_stop(is_on=fleet.saves_on_signal) as stop:
            while self._report(until) and done < until:
                if self._is_done or stop.is_set() or not fleet.goes_on():
                    break
                self.review()
                done = fleet.train(min(until, self.next_review(done)))
                if self.watcher.is_on:  # The last round is shown once λ is chosen.
                    end = until + fleet.plan.settings.keep_best  # Unless it will be another's.
                    rows = fleet.scores_after(self.watcher.round)
                    self._show([row for row in rows if row["round"] < end])
        if stop.is_set() or (done < until and not self._is_done):
            fleet.save()
            raise Interrupted(done)
        return done

    @property
    def _is_done(self) -> bool:
        return self.fleet.is_done or self.watcher.wants_stop

    def _show(self, rows: list[Row]) -> None:
        try:
            self.watcher.show(rows)
        except Exception:  # The user's on_round has failed.
            self.fleet.save()
            raise

    def choose_stubbornness(self) -> None:
        """Choose each agent's λ from the other agents' scores, if the settings ask for that."""
        fleet = self.fleet
        if chooses_by_peers(fleet.plan.settings, fleet.capabilities) and (scores := fleet.score()):
            if np.isfinite(scores.values).any(axis=1).sum() < 2:
                warnings.warn(
                    cannot_choose(fleet.plan.rule, "two agents with test rows"), stacklevel=1
                )
            own = fleet.plan.stubbornness_by_name
            fleet.set_stubbornness(np.where(np.isnan(own), scores.choose(), own).tolist())

    def finish(self, is_final: bool = True, chooses: bool = True) -> Results:
        """Choose λ, and return the results. Unless `is_final`, the run can go on afterwards."""
        if is_final:
            self.fleet.end_training()
        self.review(is_last=True)  # So that a run that goes on later equals an unbroken one.
        if chooses:
            self.choose_stubbornness()
        results, plan = self.fleet.collect(is_final), self.fleet.plan
        if not plan.groups and len(set(self._found_groups)) > 1:
            results.summary.possible_groups = dict(
                zip(plan.names, self._found_groups, strict=False)
            )
        if is_final:
            self._show(results.metrics)
        return results

    def review(self, is_last: bool = False) -> None:
        """Between two rounds: settle who trains twice, and form groups, whenever that is due.

        The local models are judged after rounds 8, 16, 32 and so on. Groups are formed once.
        """
        fleet, round, settings = self.fleet, self.fleet.round, self.fleet.plan.settings
        if not self._may_review or round < SKETCHED_ROUNDS:
            return
        if self._skips_local and self._reviewed < round == self.next_review(round - 1):
            self._reviewed = round
            if fleet.can_score and (scores := fleet.score()):
                kept = fleet.plan.stubbornness_by_name > 0
                fleet.skip_local_training((~(scores.needs_local_model() | kept)).tolist())
        if sketches_updates(settings) and not fleet.plan.groups:
            if settings.groups != "auto":
                if is_last and fleet.is_simulated:
                    self._find_groups()
            elif not (is_last and round == SKETCHED_ROUNDS):
                fleet.regroup(self._find_groups())

    def _find_groups(self) -> list[str]:
        sketches, blank = self.fleet.sketches(), [0.0] * SKETCH_WIDTH
        rows = [sketches.get(agent, blank) for agent in range(len(self.fleet.plan.names))]
        self._found_groups = find_groups(np.array(rows))
        return self._found_groups

    @cached_property
    def _skips_local(self) -> bool:
        return may_skip_local_training(self.fleet.plan.settings, self.fleet.capabilities)

    @cached_property
    def _may_review(self) -> bool:
        settings = self.fleet.plan.settings
        return self.fleet.is_whole and (self._skips_local or sketches_updates(settings))

    def next_review(self, done: int) -> int:
        """Return the first round after `done` at which the nodes must stop for a review."""
        is_grouping = self.fleet.plan.settings.groups == "auto" and done < SKETCHED_ROUNDS
        if not (self._may_review and (self._skips_local or is_grouping)):
            return sys.maxsize
        return SKETCHED_ROUNDS << (done // SKETCHED_ROUNDS).bit_length()

    def _report(self, until: int) -> bool:
        return not self.on_progress or self.on_progress(*self.fleet.progress(until)) is not False
