"""One run, in this process or through Flower. It writes no report."""

from pathlib import Path

from flwr_fjdgd.experiments.flower_engine import run_on_flower
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.simulation import Progress, run_in_process
from flwr_fjdgd.settings.model import Settings


def run_on(
    engine: str,
    supernodes: int,
    settings: Settings,
    progress: Progress | None = None,
) -> Run:
    if engine != "flower":
        return run_in_process(settings, progress, report=False)
    run_on_flower(
        settings.replace(data_dir=str(Path(settings.data_dir).absolute())), supernodes, progress
    )
    return Run.load(settings.out_dir)
