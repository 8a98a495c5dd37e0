"""A finished run, in memory and as a folder."""

import csv
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.report.coefficients import coefficients
from flwr_fjdgd.results.folder import RunFolder, read_versioned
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
        folder = Path(folder)
        summary = read_versioned(folder / "summary.json")
        try:
            with open(folder / "metrics.csv", newline="", encoding="utf-8") as file:
                metrics = [_typed(row) for row in csv.DictReader(file)]
            has_models = summary["model-agents"]
            models = (
                safetensors.torch.load_file(folder / "models.safetensors") if has_models else {}
            )
        except (OSError, ValueError, KeyError, TypeError, csv.Error, SafetensorError) as error:
            raise InputError(f"{folder} is damaged ({error}). Restore it, or run again.") from None
        return cls(summary, metrics, models)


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


def _typed(row: dict[str, str]) -> dict[str, Any]:
    identity = {"round": int(row.pop("round")), "agent": row.pop("agent").removeprefix("'")}
    return identity | {key: float(value) if value else math.nan for key, value in row.items()}
