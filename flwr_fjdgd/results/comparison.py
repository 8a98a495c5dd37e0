"""A comparison's results, and its folder."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.results.folder import read_versioned
from flwr_fjdgd.results.reading import frame
from flwr_fjdgd.writing import to_csv, write_atomically

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from flwr_fjdgd.report.page import Page

COMPARISON = "comparison.json"


@dataclass(repr=False)
class Comparison:
    """The scores of several methods on one app or data set. In a notebook it shows its report.

    `compare` returns one, and `Comparison.load` reads one from a folder.

    Attributes
    ----------
    summary : dict
        The content of comparison.json.
    folder : pathlib.Path
        Where the comparison, its report and its runs are.

    Examples
    --------
    >>> from flwr_fjdgd import Comparison, compare
    >>> compare(num_rounds=20, out_dir="methods")
    <Comparison: 4 results, by algorithm>
    >>> Comparison.load("methods").table["algorithm"].tolist()
    ['fedavg', 'local', 'fedavg-finetune', 'fj-dgd-2']
    """

    summary: dict[str, Any]
    folder: Path

    def __repr__(self) -> str:
        varied = " and ".join(self.summary["varied"])
        return f"<Comparison: {len(self.summary['results'])} results, by {varied}>"

    @property
    def table(self) -> "pd.DataFrame":
        """The scores and the traffic of each combination and seed, as in comparison.csv.

        `run` is the path of the row's run folder. Rows that differ only in λ may share one, whose
        stored models have the λ in its own summary.
        """
        return frame(row | {"run": self.folder / row["run"]} for row in self.summary["results"])

    @property
    def gains(self) -> "pd.DataFrame":
        """Each agent's gain over the first rival, such as FedAvg, with its interval and verdict."""
        return frame(self.summary.get("gains", ()), "agent")

    @property
    def answer(self) -> str:
        """Which method to choose, and why."""
        return "\n".join(self.summary.get("answer", ()))

    def plot(self, chart: str | None = None) -> "Figure":
        """Draw one chart of the report, and return it as a Matplotlib figure.

        Parameters
        ----------
        chart : str, optional
            A name such as "global-test-accuracy". The default is the report's first chart.

        Raises
        ------
        InputError
            If the comparison has no such chart. The message lists those that it has.
        """
        return self._page().figure(chart)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Read the comparison in a folder.

        Raises
        ------
        InputError
            If the folder holds no finished comparison.
        """
        folder = Path(folder).expanduser().absolute()
        summary = read_versioned(folder / COMPARISON)
        if not summary["results"]:
            raise InputError(
                f"The comparison in {folder} is not finished. Run it again to finish it."
            )
        return cls(summary, folder)

    def _page(self) -> "Page":
        from flwr_fjdgd.report.pages import comparison_page  # Loads the plotting library.

        return comparison_page(self.summary)

    def _repr_html_(self) -> str:
        return self._page().framed()


def scores_at(summary: Mapping[str, Any], stubbornness: float | None) -> Mapping[str, Any]:
    """Return the scores at one λ of a run's trade-off curve, or {} if it has no such point.

    An app that does not evaluate has no curve. With no λ, the scores are the summary's own.
    """
    if stubbornness is None:
        return summary
    return next((row for row in summary["trade-off"] if row["stubbornness"] == stubbornness), {})


def write_comparison(comparison: Mapping[str, Any], folder: Path) -> None:
    for name, key in {"comparison": "results", "gains": "gains", "sites": "sites"}.items():
        if rows := comparison[key]:
            header = list(dict.fromkeys(column for row in rows for column in row))
            content = to_csv(header, (map(row.get, header) for row in rows))
            write_atomically(folder / f"{name}.csv", content)
        else:
            (folder / f"{name}.csv").unlink(missing_ok=True)
    write_atomically(folder / COMPARISON, json.dumps(comparison, indent=1))
