"""A comparison of small runs, against the same runs one after another."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from flwr_fjdgd.experiments.comparison import run_comparison
from flwr_fjdgd.experiments.grid import SettingsGrid
from flwr_fjdgd.experiments.jobs import Engine, Job, Listen
from flwr_fjdgd.experiments.local_engine import LocalEngine
from flwr_fjdgd.experiments.task_jobs import TaskSubject
from simulations.speed.timing import HEADER, interleave, row, timer
from simulations.study import Study

VARIED = {"algorithm": "fj-dgd-2,fj-dgd-1,dgd,fedavg", "topology": "ring,complete"}


class OneAfterAnother(LocalEngine):
    def run(self, jobs: Sequence[Job], listen: Listen) -> None:
        for job in jobs:
            super().run([job], listen)


def example(study: Study) -> None:
    grid = SettingsGrid.parse({"num_rounds": study.sized(1000, 4)}, VARIED, seeds=study.sized(6, 1))

    def compare(engine: Engine) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run_comparison(TaskSubject(engine, 1), grid, Path(folder))

    engines = LocalEngine(), OneAfterAnother()
    ours, in_turn = interleave(study.sized(3, 1), *(timer(partial(compare, e)) for e in engines))
    rows = [row("48 runs of Example 1", ours, "one after another", in_turn)]
    study.table("`compare`, without its imports and its report", HEADER, rows)
