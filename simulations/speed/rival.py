"""DGD rounds against decent-bench, which runs in an environment of its own and is only called."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from flwr_fjdgd.runs.simulation import run_in_process
from flwr_fjdgd.settings.model import Settings
from simulations.speed.timing import HEADER, interleave, round_timer, row
from simulations.study import Study

SETTINGS = {"algorithm": "dgd", "step_size": 0.1, "num_rounds": 100, "eval_every": 0}
SETTINGS |= {"standardize": False, "bias": False, "test_fraction": 0}


def rings(study: Study) -> None:
    if not (python := os.environ.get("RIVAL_PYTHON")):
        print("Skipping decent-bench: set RIVAL_PYTHON to a Python that has it.\n")
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for agents in (100, 10):
            problem = _write_problem(Path(folder, "problem.npz"), agents)
            ours, theirs = _race(problem, python, study.sized(7, 1))
            rows.append(row(f"ring of {agents}", ours, "decent-bench 0.3", theirs))
    study.table("A DGD round, 450 × 15 logistic", HEADER, rows)


def _write_problem(path: Path, agents: int) -> Path:
    """Example 1 will not do: some of its agents have one class, which decent-bench refuses."""
    features = np.random.default_rng(0).standard_normal((agents * 450, 15))
    labels = (features.sum(axis=1) > 0).astype(int)
    np.savez(path, agent=np.arange(agents).repeat(450), x=features, label=labels)
    return path


def _race(problem: Path, python: str, repeats: int) -> list[float]:
    settings = Settings.parse(SETTINGS | {"dataset": problem})
    expected = run_in_process(settings).models["weight"][0, 0]
    numbers = map(str, (settings.regularization, settings.step_size))
    command = [python, "-P", str(Path(__file__).with_name("rival_round.py")), str(problem)]
    pipe = subprocess.PIPE
    with subprocess.Popen([*command, *numbers], stdin=pipe, stdout=pipe, text=True) as rival:

        def theirs() -> float:
            assert rival.stdin and rival.stdout
            print(settings.num_rounds, file=rival.stdin, flush=True)
            seconds, model = json.loads(rival.stdout.readline())
            np.testing.assert_allclose(model, expected, atol=1e-5)  # It is the same work.
            return float(seconds)

        return interleave(repeats, round_timer(settings, 5000), theirs)
