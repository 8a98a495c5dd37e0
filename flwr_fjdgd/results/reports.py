"""Writing the report of a folder. This module does not load torch."""

from pathlib import Path
from typing import Any

from safetensors import safe_open

from flwr_fjdgd.results.comparison import COMPARISON, Comparison
from flwr_fjdgd.results.reading import read_run


def write_report(folder: Path, figures: bool = False) -> None:
    """Report on the run or the comparison in a folder. `figures` also saves PNG and PDF files."""
    from flwr_fjdgd.report.pages import write_comparison_report, write_run_report  # Slow to load.

    if not (folder / COMPARISON).exists():
        return write_run_report(read_run(folder, _linear_model), folder, figures)
    return write_comparison_report(Comparison.load(folder).summary, folder, figures)


def _linear_model(path: Path) -> dict[str, Any]:
    """Load only `weight` and `bias` from a models file, since a report shows no other tensors."""
    with safe_open(path, "numpy") as file:
        return {key: file.get_tensor(key) for key in {"weight", "bias"} & set(file.keys())}
