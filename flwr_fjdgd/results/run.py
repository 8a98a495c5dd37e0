"""A finished run, in memory and as a folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import safetensors.torch
from torch import Tensor

from flwr_fjdgd.report.coefficients import coefficients
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.reading import read_run
from flwr_fjdgd.writing import to_csv, write_atomically


@dataclass(repr=False)
class Run:
    """What a run gave.

    Attributes
    ----------
    summary : dict
        The content of summary.json.
    metrics : list of dict
        The rows of metrics.csv: one for each evaluated round and honest agent.
    models : dict of str to torch.Tensor
        Each tensor of the model's state dict, stacked over agents.
    """

    summary: dict[str, Any]
    metrics: list[dict[str, Any]]
    models: dict[str, Tensor]

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Run: {len(summary['agents'])} agents, {summary['rounds']} rounds>"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the run folder. It must be new or empty."""
        write_run(self, RunFolder(Path(folder), resume=False).path)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Read a run folder."""
        return cls(*read_run(Path(folder), safetensors.torch.load_file))


def write_run(run: Run, folder: Path, report: bool = True) -> None:
    header = list(run.metrics[0]) if run.metrics else ["round", "agent"]
    write_atomically(folder / "metrics.csv", to_csv(header, map(dict.values, run.metrics)))
    if run.models:
        write_atomically(folder / "models.safetensors", safetensors.torch.save(run.models))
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
