"""The results that a resumed run started from, which it keeps in earlier/round-N."""

import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from flwr_fjdgd.errors import WriteError
from flwr_fjdgd.names import in_order
from flwr_fjdgd.results.folder import holds_others_files, read_versioned
from flwr_fjdgd.writing import make_folder

EARLIER = "earlier"
RESULT_FILES = (
    *("models.safetensors", "model.safetensors", "unblended.safetensors", "metrics.csv"),
    *("coefficients.csv", "gains.csv", "report.html", "summary.json"),
)


def keep_results(folder: Path, unless_round: int | None = None) -> None:
    """Copy a finished run's results aside, unless they are of the round that this run ends at."""
    folder = folder / "fjdgd" if holds_others_files(folder) else folder
    path = folder / "summary.json"
    if path.exists() and (round := read_versioned(path)["rounds"]) != unless_round:
        keep_files(folder, round)


def keep_files(folder: Path, round: int) -> None:
    """Copy the results in a run's or a node's folder to earlier/round-N, unless that is there."""
    place = folder / EARLIER / f"round-{round}"
    files = [path for name in RESULT_FILES if (path := folder / name).exists()]
    if place.exists() or not files:
        return
    try:
        make_folder(partial := place.with_name(f".{place.name}"))
        for path in files:
            shutil.copy2(path, partial)
        partial.rename(place)
    except OSError as error:
        raise WriteError(
            f"Cannot keep the earlier models in {place}: {error.strerror}. Free some space."
        ) from None


def folder_with_model(folder: Path, agent: str) -> Path:
    """Return `folder`, or the latest earlier one if only that has the agent's model."""
    for place in (folder, *_earlier_folders(folder)):
        summary = read_versioned(path) if (path := place / "summary.json").exists() else None
        if not summary or agent in summary.get("model-agents", [agent]):
            if summary and place != folder:
                warnings.warn(
                    f"The resumed run has no model of {agent!r}, so this is its model of round "
                    f"{summary['rounds']}, from {place}.",
                    stacklevel=3,
                )
            return place if summary else folder
    return folder


def _earlier_folders(folder: Path) -> Iterator[Path]:
    rounds = in_order(
        each.name.removeprefix("round-") for each in folder.glob(f"{EARLIER}/round-*")
    )
    return (folder / EARLIER / f"round-{round}" for round in reversed(rounds))
