"""A comparison of small runs, against the same runs one after another."""

import tempfile
from functools import partial
from pathlib import Path

from flwr_fjdgd.experiments.comparison import Engine, run_comparison
from flwr_fjdgd.experiments.grid import Grid
from flwr_fjdgd.runs.simulation import run_in_process
from simulations.speed.timing import HEADER, interleave, row, timer
from simulations.study import Study

VARIED = {"algorithm": "fj-dgd-2,fj-dgd-1,dgd,fedavg", "topology": "ring,complete"}


def example(study: Study) -> None:
    grid = Grid.parse({"num_rounds": study.sized(1000, 4)}, VARIED, seeds=study.sized(6, 1))

    def compare(engine: Engine | None) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run_comparison(grid, Path(folder), engine)

    engines = None, partial(run_in_process, report=False)
    ours, in_turn = interleave(study.sized(3, 1), *(timer(partial(compare, e)) for e in engines))
    rows = [row("48 runs of Example 1", ours, "one after another", in_turn)]
    study.table("`compare`, without its imports and its report", HEADER, rows)
