"""A finished run, in memory and as a folder."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from flwr_fjdgd.report.coefficients import coefficients
from flwr_fjdgd.results.folder import FORMAT, METRICS_FILE, RunFolder, run_folder
from flwr_fjdgd.results.reading import damaged, frame, read_run
from flwr_fjdgd.writing import to_csv, write_atomically, write_tensors

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from flwr_fjdgd.report.page import Page


UNBLENDED_FILE = "unblended.safetensors"


@dataclass(repr=False)
class Run:
    """The scores and the models of a finished run. In a notebook it shows its report.

    `simulate` and `fit` return one, and `Run.load` reads one from a folder. A table that does not
    apply to the run is empty.

    Attributes
    ----------
    summary : dict
        The content of summary.json: the settings, the graph and the scores over agents.
    metrics : list of dict
        The rows of metrics.csv: one for each evaluated round and honest agent.
    models : dict of str to torch.Tensor
        Each tensor of the model's state dict, stacked over the agents in `summary["model-agents"]`.

    Examples
    --------
    >>> from flwr_fjdgd import Run, simulate
    >>> simulate(num_agents=4, num_rounds=100).save("first")
    >>> run = Run.load("first")
    >>> run
    <Run: 4 agents, 100 rounds>
    >>> run.scores.index.tolist()
    ['0', '1', '2', '3']
    >>> run.plot("trade-off").savefig("trade-off.png")
    """

    summary: dict[str, Any]
    metrics: list[dict[str, Any]]
    models: dict[str, Tensor]
    # The same for the two models that λ blends, under "shared." and "local.", where they are known.
    _unblended: dict[str, Tensor] = field(default_factory=dict)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Run: {len(summary['agents'])} agents, {summary['rounds']} rounds>"

    @property
    def history(self) -> "pd.DataFrame":
        """The scores of each honest agent in each evaluated round, as in metrics.csv."""
        return frame(self.metrics)

    @property
    def scores(self) -> "pd.DataFrame":
        """Each agent's last scores. Local ones are on its own data, global ones on everyone's."""
        last = {row["agent"]: row for row in self.metrics}
        return frame(last.values(), "agent").drop(columns="round", errors="ignore")

    @property
    def trade_off(self) -> "pd.DataFrame":
        """The agents' mean scores at each λ of the trade-off curve, indexed by `stubbornness`."""
        means = (
            {"stubbornness": row["stubbornness"]}
            | {key: v["mean"] for key, v in row.items() if isinstance(v, dict) and "mean" in v}
            for row in self.summary["trade-off"]
        )
        return frame(means, "stubbornness")

    @property
    def overall(self) -> "pd.DataFrame":
        """For a tuned run: the loss reduction in % over training alone, by group of sites.

        The groups are all, small and large sites.
        """
        return frame(self.summary.get("overall", ()), "group")

    @property
    def gains(self) -> "pd.DataFrame":
        """For a tuned run: each site's gain over training alone, its interval and its verdict."""
        return frame(self.summary.get("gains", ()), "agent")

    @property
    def coefficients(self) -> "pd.DataFrame":
        """For a linear model on a table: each site's coefficients, in the table's own units."""
        header, rows = coefficients(self.summary, self.models) or (["agent"], [])
        table = frame(rows, columns=header)
        return table.iloc[:, 1:].set_index(table.iloc[:, 0])  # A feature may be called "agent".

    def plot(self, chart: str | None = None) -> "Figure":
        """Draw one chart of the report, and return it as a Matplotlib figure.

        Parameters
        ----------
        chart : str, optional
            A name such as "graph", "agents" or "trade-off". The default is the first chart: the
            learning curves, or a tuned run's gains.

        Raises
        ------
        InputError
            If the run has no such chart. The message lists those that it has.
        """
        return self._page().figure(chart)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the run's tables, models and report to a folder.

        Raises
        ------
        InputError
            If the folder is not new or empty.
        """
        write_run(self, RunFolder(Path(folder), resume=False).path)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Read the run in a folder, which any release may have written.

        Raises
        ------
        InputError
            If the folder holds no finished run, or is damaged.
        """
        stored = read_run(folder := run_folder(folder), safetensors.torch.load_file)
        return cls(*stored, read_unblended(folder) if stored.models else {})

    def _page(self) -> "Page":
        from flwr_fjdgd.report.pages import run_page  # Loads the plotting library.

        return run_page(self)

    def _repr_html_(self) -> str:
        return self._page().framed()


def read_unblended(folder: Path) -> dict[str, Tensor]:
    try:
        path = folder / UNBLENDED_FILE
        return safetensors.torch.load_file(path) if path.exists() else {}
    except (OSError, SafetensorError) as error:
        raise damaged(folder, error) from None


def write_run(run: Run, folder: Path, report: bool = True) -> None:
    header = list(run.metrics[0]) if run.metrics else ["round", "agent"]
    write_atomically(folder / METRICS_FILE, to_csv(header, map(dict.values, run.metrics)))
    if run.models:
        write_atomically(folder / "models.safetensors", safetensors.torch.save(run.models))
    (folder / UNBLENDED_FILE).unlink(missing_ok=True)
    if run._unblended:
        arrays = {key: rows.numpy() for key, rows in run._unblended.items()}
        write_tensors(folder / UNBLENDED_FILE, arrays, {"format": str(FORMAT)})
    if found := coefficients(run.summary, run.models):
        write_atomically(folder / "coefficients.csv", to_csv(*found))
    if gains := run.summary.get("gains"):
        write_atomically(folder / "gains.csv", to_csv(list(gains[0]), map(dict.values, gains)))
    # The summary comes after the data, so a folder that has one is whole.
    write_atomically(folder / "summary.json", json.dumps(run.summary, indent=1, allow_nan=False))
    if report:
        write_report_of(run, folder)


def write_report_of(run: Run, folder: Path) -> None:
    from flwr_fjdgd.report import pages  # Loads the plotting library.

    pages.write_run_report(run, folder)
