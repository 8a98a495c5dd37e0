"""A comparison's results, and its folder."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.report.wording import is_loss, measure_of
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


def result_of(summary: Mapping[str, Any], scores: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's row for a comparison: its traffic, and its `scores` at some λ."""
    measure = measure_of(summary)
    local, overall = (scores.get(f"{scope}-test-{measure}") or {} for scope in ("local", "global"))
    samples = (summary["global-samples"] or {}).get("test", {})
    is_estimate = samples and samples["final"] < samples["all"]
    return {
        "local-test-accuracy": (scores.get("local-test-accuracy") or {}).get("mean"),
        "global-test-accuracy": (scores.get("global-test-accuracy") or {}).get("mean"),
        f"local-test-{measure}": local.get("mean"),
        f"global-test-{measure}": overall.get("mean"),
        f"worst-local-test-{measure}": local.get("max" if is_loss(summary) else "min"),
        **(
            {"backdoor-success": success["mean"]}
            if (success := scores.get("backdoor-success"))
            else {}
        ),
        **({"epsilon-spent": spent["epsilon"]} if (spent := summary.get("privacy")) else {}),
        "bytes-per-round": summary["bytes-per-round"],
        "busiest-node-bytes": summary["busiest-node-bytes"],
        **({"global-estimated-from": samples["final"]} if is_estimate else {}),
    }


def scores_at(summary: Mapping[str, Any], stubbornness: float | None) -> Mapping[str, Any]:
    """Return the scores at one λ of a run's trade-off curve, or {} if it has no such point.

    An app that does not evaluate has no curve. With no λ, the scores are the summary's own.
    """
    if stubbornness is None:
        return summary
    return next((row for row in summary["trade-off"] if row["stubbornness"] == stubbornness), {})


def write_comparison(comparison: Mapping[str, Any], folder: Path) -> None:
    rows = comparison["results"]
    header = list(dict.fromkeys(key for row in rows for key in row))
    write_atomically(
        folder / "comparison.csv", to_csv(header, (map(row.get, header) for row in rows))
    )
    if gains := comparison.get("gains"):
        write_atomically(folder / "gains.csv", to_csv(list(gains[0]), map(dict.values, gains)))
    write_atomically(folder / COMPARISON, json.dumps(comparison, indent=1))
