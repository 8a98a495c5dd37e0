"""What a run shows while it trains and when it is done."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flwr_fjdgd.report.comparison import comparison_notes, comparison_table
from flwr_fjdgd.report.verdicts import verdicts
from flwr_fjdgd.report.wording import findings, headline_measures, score_table, shown

LINE_SECONDS = 5.0

console = Console(markup=False, highlight=False, emoji=False)


class Progress:
    """A progress bar with the time left on a terminal, or else a plain line every few seconds."""

    def __init__(self, unit: str = "round") -> None:
        self.unit = unit
        self._first: tuple[int, float] | None = None
        self._shown, self._is_over = time.monotonic(), False
        self._bar = progress.Progress(
            progress.TextColumn(unit),
            progress.MofNCompleteColumn(),
            progress.BarColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("", total=None)

    def __enter__(self) -> Self:
        if console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if console.is_terminal:
            self._bar.stop()

    def update(self, done: int, total: int) -> None:
        """Show that `done` of `total` units are finished."""
        now = time.monotonic()
        if self._is_over:
            return
        self._first = first_done, first_time = self._first or (done, now)
        if now - self._shown < (0.1 if console.is_terminal else LINE_SECONDS) and done < total:
            return
        self._shown = now
        self._bar.update(self._task, completed=done, total=total)
        if not console.is_terminal and (done > first_done or done == total):
            self._is_over = done == total
            left = (now - first_time) / max(1, done - first_done) * (total - done)
            print(f"{self.unit} {done}/{total}, {timedelta(seconds=round(left))} left", flush=True)


@contextmanager
def showing(unit: str, is_wanted: bool = True) -> Iterator[Callable[[int, int], object]]:
    """Yield a progress callback `(done, total)`, which shows nothing unless `is_wanted`."""
    if is_wanted:
        with Progress(unit) as bar:
            yield bar.update
    else:
        yield lambda done, total: None


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    (console if console.is_terminal else Console(width=200, markup=False)).print(table)


def print_outcome(summary: Mapping[str, Any], folder: Path) -> None:
    statistics = ("mean", "std", "min", "max")
    rows = [
        [label, *(shown(spread[name], label) for name in statistics)]
        for label, spread in headline_measures(summary).items()
    ]
    size = f"{len(summary['agents'])} agents, {summary['rounds']} rounds"
    if rows:
        print_table([f"{summary['config']['algorithm']}, {size}", *statistics], rows)
    if scores := score_table(summary):
        print_table(*scores)
    if "metric" in summary and summary["model-agents"]:
        load = f"load_arrays({str(folder)!r}, {summary['model-agents'][0]!r})"
        print(f"Load a node's model with flwr_fjdgd.{load}")
    print(*findings(summary), f"Results are in {folder}", *verdicts(summary), sep="\n", flush=True)


def print_comparison(comparison: Mapping[str, Any], folder: Path) -> None:
    """Print which method to choose, and then a comparison's table and notes."""
    print("", *comparison["answer"], sep="\n")
    print_table(*comparison_table(comparison))
    print(*comparison_notes(comparison), sep="\n")
    extras = (
        ", the plots and the lines to paste" if comparison["lines-to-paste"] else " and the plots"
    )
    print(f"Each site's scores{extras} are in {folder / 'report.html'}")
    print(f"Results are in {folder}", flush=True)
