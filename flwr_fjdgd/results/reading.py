"""Reading a finished run's folder. This module does not load torch."""

import csv
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from safetensors import SafetensorError

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.results.folder import read_versioned

if TYPE_CHECKING:
    import pandas as pd


class Stored(NamedTuple):
    summary: dict[str, Any]
    metrics: list[dict[str, Any]]
    models: dict[str, Any]


def read_run(folder: Path, load_models: Callable[[Path], dict[str, Any]]) -> Stored:
    summary = read_versioned(folder / "summary.json")
    try:
        models = load_models(folder / "models.safetensors") if summary["model-agents"] else {}
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise damaged(folder, error) from None
    return Stored(summary, read_metrics(folder), models)


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    try:
        with open(folder / "metrics.csv", newline="", encoding="utf-8") as file:
            return [_typed(row) for row in csv.DictReader(file)]
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise damaged(folder, error) from None


def damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"{folder} is damaged ({error}). Restore it, or run again.")


def _typed(row: dict[str, str]) -> dict[str, Any]:
    identity = {"round": int(row.pop("round")), "agent": row.pop("agent").removeprefix("'")}
    return identity | {key: float(value) if value else math.nan for key, value in row.items()}


def frame(
    rows: Iterable[Any], index: str | None = None, columns: list[str] | None = None
) -> "pd.DataFrame":
    """Return stored rows as a DataFrame, indexed by a column if one is named."""
    import pandas as pd  # Slow to load, and the commands do without it.

    table = pd.DataFrame(list(rows), columns=columns)
    return table.set_index(index) if index in table else table
