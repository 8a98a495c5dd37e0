"""Writing the report of a folder again."""

from pathlib import Path

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.report.pages import write_comparison_report, write_run_report
from flwr_fjdgd.results.comparison import COMPARISON
from flwr_fjdgd.results.folder import read_versioned
from flwr_fjdgd.results.run import Run


def write_report(folder: Path, figures: bool = False) -> None:
    """Report on the run or the comparison in a folder. `figures` also saves PNG and PDF files."""
    if not (folder / COMPARISON).exists():
        return write_run_report(Run.load(folder), folder, figures)
    comparison = read_versioned(folder / COMPARISON)
    if not comparison["results"]:
        raise InputError(f"The comparison in {folder} is not finished. Run it again to finish it.")
    return write_comparison_report(comparison, folder, figures)
