"""The live view of a run: its growing metrics.csv, a tracker's curves and the user's `on_round`."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.results.folder import METRICS_FILE, is_own_metrics
from flwr_fjdgd.results.reading import frame, read_metrics
from flwr_fjdgd.runs.summary import Row
from flwr_fjdgd.runs.trackers import TRACKERS, Tracker, check_tracker
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.types import OnRound
from flwr_fjdgd.writing import to_csv, write_atomically


class Watcher:
    """Shows each evaluation's scores as soon as they are known. Only `on_round` can end the run."""

    def __init__(
        self, settings: Settings, folder: Path | None = None, on_round: "OnRound | None" = None
    ) -> None:
        check_on_round(on_round)
        check_tracker(settings.track)
        self.settings, self.folder, self.on_round = settings, folder, on_round
        self.wants_stop = False
        self.shows_all = True  # Whether `on_round` also gets rounds that have no test score.
        self.round = 0  # The last one shown.
        self._header: list[str] = []
        self._tracker: Tracker | None = None
        self._tracks = settings.track != "none"

    @property
    def is_on(self) -> bool:
        return bool(self.folder or self._tracks or self.on_round)

    def show(self, rows: Sequence[Row]) -> None:
        """Show rows of metrics.csv, but for those of rounds that have been shown."""
        by_round: dict[int, list[Row]] = {}
        for row in rows if self.is_on else ():
            if row["round"] > self.round:
                by_round.setdefault(row["round"], []).append(row)
        for self.round, own in sorted(by_round.items()):
            if self.folder and not self._tried(self._append, own, "metrics.csv stops growing"):
                self.folder = None
            if self._tracks:
                self._tracks = self._tried(self._track, own, f"track={self.settings.track} stops")
            if self.on_round and (self.shows_all or _is_tested(own)):
                answer = self.on_round(self.round, frame(own, "agent").drop(columns="round"))
                self.wants_stop |= getattr(answer, "tolist", lambda: answer)() is True  # noqa: B023

    def close(self) -> None:
        if tracker := self._tracker:
            self._tracker = None
            self._tried(lambda _: tracker.close(), [], f"track={self.settings.track} stops")

    def _tried(self, write: Callable[[list[Row]], Any], rows: list[Row], outcome: str) -> bool:
        try:
            write(rows)
        except Exception as error:  # Another library's code can raise anything.
            cause = str(error) if isinstance(error, InputError | RunError) else repr(error)
            warnings.warn(
                f"{outcome} at round {self.round}, and the run goes on: {cause[:300]}", stacklevel=1
            )
            return False
        return True

    def _append(self, rows: list[Row]) -> None:
        assert self.folder
        path = self.folder / METRICS_FILE
        if path.exists() and not is_own_metrics(path):  # The app keeps a file of that name.
            return
        if list(rows[0]) == self._header:
            with open(path, "a", encoding="utf-8", newline="") as file:
                file.write(to_csv(self._header, map(dict.values, rows)).partition("\n")[2])
            return
        stored = read_metrics(self.folder) if path.exists() else []
        rows = [*(row for row in stored if row["round"] < self.round), *rows]
        self._header = list(dict.fromkeys(key for row in reversed(rows) for key in row))
        lines = ([row.get(key, "") for key in self._header] for row in rows)
        write_atomically(path, to_csv(self._header, lines))

    def _track(self, rows: list[Row]) -> None:
        self._tracker = self._tracker or TRACKERS[self.settings.track](self.settings, self.folder)
        self._tracker.show(self.round, rows)


def _is_tested(rows: Sequence[Row]) -> bool:
    return any("-test-" in key and math.isfinite(row[key]) for row in rows for key in row)


def check_on_round(on_round: object) -> None:
    if on_round is not None and not callable(on_round):
        raise InputError("on_round must be a function, which is called as on_round(round, scores).")
