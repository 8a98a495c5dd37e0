"""Running a grid, with each distinct run done once."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flwr_fjdgd.config import Settings
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.results.comparison import COMPARISON, result_of, write_comparison
from flwr_fjdgd.results.folder import FORMAT, read_versioned
from flwr_fjdgd.results.writing import write_atomically
from flwr_fjdgd.runs.engines import run_on
from flwr_fjdgd.runs.graphs import stages
from flwr_fjdgd.runs.grid import Grid, essential
from flwr_fjdgd.runs.simulation import Progress


def run_comparison(
    grid: Grid,
    folder: Path,
    engine: str = "in-process",
    supernodes: int = 1,
    progress: Progress | None = None,
) -> dict[str, Any]:
    if not (folder / COMPARISON).exists():
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(
                f"{folder} is not empty, and holds no comparison. Choose another folder."
            )
        write_atomically(folder / COMPARISON, json.dumps({"format": FORMAT, "results": []}))
    read_versioned(folder / COMPARISON)
    cells = list(grid.cells())
    outcomes = results([settings for _, settings in cells], folder / "runs", engine, supernodes)
    rows = []
    for (labels, _), outcome in zip(cells, outcomes, strict=True):
        rows.append(labels | outcome)
        if progress:
            progress(len(rows), len(cells))
    varied = list(cells[0][0])[:-1]
    fixed = {key: value for key, value in cells[0][1].flat().items() if key not in varied}
    comparison = {"format": FORMAT, "varied": varied, "config": fixed, "results": rows}
    write_comparison(comparison, folder)
    return comparison


def results(
    wanted: list[Settings], folder: Path, engine: str = "in-process", supernodes: int = 1
) -> Iterator[dict[str, Any]]:
    """Yield each one's outcome, running only what `folder` does not hold yet."""
    jobs = [_job(settings) for settings in wanted]
    stubbornness: defaultdict[str, set[float]] = defaultdict(set)
    for name, _, value in jobs:
        stubbornness[name] |= set() if value is None else {value}
    for name, settings, value in jobs:
        path = folder / name / "summary.json"
        summary = read_versioned(path) if path.exists() else None
        known = {row["stubbornness"] for row in summary["trade-off"]} if summary else set()
        if summary is None or not stubbornness[name] <= known:
            # Resuming a finished run trains no more. It only scores the new λ.
            scored = tuple(sorted(known | stubbornness[name]))
            settings = settings.replace(
                out_dir=str(path.parent.absolute()), resume=True, trade_off=scored
            )
            summary = run_on(engine, settings, supernodes, None, report=False).summary
        yield result_of(summary, value) | {"run": f"{folder.name}/{name}"}


def _job(settings: Settings) -> tuple[str, Settings, float | None]:
    """Return the run's name, its settings, and the λ to read from it if it gives them all."""
    settings, value = essential(settings), None
    if settings.one_run_gives_every_stubbornness and len(settings.stubbornness) == 1:
        value = float(settings.stubbornness[0])
        settings = settings.replace(stubbornness=Settings().stubbornness)
    digest = hashlib.sha256(json.dumps(settings.flat(), sort_keys=True).encode())
    for source in (settings.dataset, *stages(settings)):  # An edited file makes a new run.
        path = Path(str(source))
        for file in sorted(path.iterdir()) if path.is_absolute() and path.is_dir() else [path]:
            if file.is_absolute() and file.is_file():
                with file.open("rb") as content:
                    digest.update(hashlib.file_digest(content, "sha256").digest())
    return f"{settings.algorithm}-seed{settings.seed}-{digest.hexdigest()[:12]}", settings, value
