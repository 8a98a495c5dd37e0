"""Whole commands, each in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from flwr_fjdgd.settings.model import Settings
from simulations.speed.rounds import CNN
from simulations.speed.timing import HEADER, duration, row
from simulations.study import Study

# A child's peak starts at its parent's size, so a small process in between starts the command.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # The peak of resident memory.
    training_seconds: float = 0.0


def python(*arguments: str) -> Cost:
    started = time.perf_counter()
    kibibytes = subprocess.check_output([sys.executable, "-c", PEAK, sys.executable, *arguments])
    return Cost(time.perf_counter() - started, int(kibibytes) * 1024 / 1e6)


def fjdgd_run(settings: Settings) -> Cost:
    """Run with the default evaluation, checkpoints and report."""
    flat = settings.flat()
    del flat["eval-every"], flat["checkpoint-every"]
    with tempfile.TemporaryDirectory() as folder:
        config, out = Path(folder, "run.toml"), Path(folder, "out")
        config.write_text(tomli_w.dumps(flat), encoding="utf-8")
        cost = python("-m", "flwr_fjdgd", "run", str(config), "--out", str(out))
        summary = json.loads((out / "summary.json").read_text())
    return cost._replace(training_seconds=summary["seconds-per-round"] * summary["rounds"])


def _medians(study: Study, config: str, cases: list[dict[str, Any]]) -> list[Cost]:
    laps = [
        [fjdgd_run(study.settings(config, case)) for case in cases]
        for _ in range(study.sized(3, 1))
    ]
    return [Cost(*costs) for costs in np.median(laps, axis=0)]


def whole_command(study: Study) -> None:
    full, short = _medians(study, "mnist", [{}, {"num_rounds": 200}])
    laps = [(python("-c", "import torch"), fjdgd_run(Settings())) for _ in range(study.sized(7, 1))]
    (importing, bare, _), (default, *_) = np.median(laps, axis=0)
    rows = [
        row("the default run", default, "`import torch`", importing),
        row("1000 MNIST rounds", full.seconds, "their training", full.training_seconds),
    ]
    study.table("The whole command", HEADER, rows)

    figures = {
        "peak above `import torch`, 200 rounds": f"{short.megabytes - bare:.0f} MB",
        "the same, 1000 rounds": f"{full.megabytes - bare:.0f} MB",
    }
    for words in ("--help", "run --set stubborness=1"):
        laps = [python("-m", "flwr_fjdgd", *words.split()) for _ in range(study.sized(5, 1))]
        figures[f"`fjdgd {words}`"] = duration(np.median(laps, axis=0)[0])
    study.table("Memory and answers", ["case", "figure"], figures.items())


def cnn_command(study: Study) -> None:
    cost = fjdgd_run(study.settings("mnist", CNN | {"algorithm": "fj-dgd-2", "num_rounds": 20}))
    rows = [row("20 CNN rounds", cost.seconds, "their training", cost.training_seconds)]
    study.table(f"The whole command, which peaks at {cost.megabytes:,.0f} MB", HEADER, rows)


def scale(study: Study) -> None:
    sizes = study.sized((10, 1_000, 10_000), (10, 50))
    cases = [{"num_agents": size, "topology": "circulant", "num_rounds": 300} for size in sizes]
    rows = [
        [f"{size:,}", duration(seconds), duration(training), f"{megabytes:,.0f} MB"]
        for size, (seconds, megabytes, training) in zip(
            sizes, _medians(study, "example-1", cases), strict=True
        )
    ]
    header = ["agents", "whole command", "training", "peak memory"]
    study.table("300 rounds of synthetic data, degree 4, step-size=auto", header, rows)
