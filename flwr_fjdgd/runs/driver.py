"""The one loop of rounds, for a fleet in this process or on Flower."""

import warnings
from collections.abc import Callable

import numpy as np

from flwr_fjdgd.clients.parts.derived import chooses_by_peers
from flwr_fjdgd.core.updates.stubbornness import PLACEHOLDER_STUBBORNNESS, chosen_by_peers
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.runs.fleet import Fleet
from flwr_fjdgd.runs.stopping import deferred_stop
from flwr_fjdgd.runs.summary import Results

# Takes the work done and the total work. Returning False stops the run.
OnProgress = Callable[[int, int], object]


class Interrupted(RunError):
    def __init__(self, round: int) -> None:
        super().__init__(f"Stopped after round {round} and saved. Continue with --resume.")


class RunDriver:
    """Takes a fleet through a run: its rounds, the choice of λ, and the gathering of results."""

    def __init__(self, fleet: Fleet, on_progress: OnProgress | None = None) -> None:
        self.fleet, self.on_progress = fleet, on_progress

    def run(self) -> Results:
        self.train(self.fleet.plan.settings.num_rounds)
        return self.finish()

    def train(self, until: int) -> int:
        """Train up to round `until`, or until the fleet is done, and return the last round done.

        If the run is stopped sooner, save it and raise `Interrupted`.
        """
        fleet, done = self.fleet, self.fleet.round
        with deferred_stop(is_on=fleet.saves_on_signal) as stop:
            while self._report(until) and done < until:
                if fleet.is_done or stop.is_set() or not fleet.goes_on():
                    break
                done = fleet.train(until)
        if stop.is_set() or (done < until and not fleet.is_done):
            fleet.save()
            raise Interrupted(done)
        return done

    def choose_stubbornness(self) -> None:
        """Choose each agent's λ from the other agents' scores, if the settings ask for that."""
        fleet = self.fleet
        if chooses_by_peers(fleet.plan.settings, fleet.capabilities) and (scores := fleet.score()):
            if np.isfinite(scores.values).any(axis=1).sum() < 2:
                warnings.warn(
                    "Choosing λ needs two agents with test rows, so it stays "
                    f"{PLACEHOLDER_STUBBORNNESS}.",
                    stacklevel=1,
                )
            fleet.set_stubbornness(chosen_by_peers(*scores).tolist())

    def finish(self, is_final: bool = True) -> Results:
        """Choose λ, and return the results. Unless `is_final`, the run can go on afterwards."""
        if is_final:
            self.fleet.end_training()
        self.choose_stubbornness()
        return self.fleet.collect(is_final)

    def _report(self, until: int) -> bool:
        return not self.on_progress or self.on_progress(*self.fleet.progress(until)) is not False
