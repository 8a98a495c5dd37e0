"""The in-process engine for apps: its overhead, and its speed against `flwr run`."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from simulations.flower_apps import Simulation
from simulations.study import Study

APP = Path(__file__).with_name("timed_app")
NODES = 18
CASES = {
    "the app as written": ["algorithm=app"],
    "the preset with `tie=0.2`": ["tie=0.2"],
    "a ring, `tie=1`": ["preset=none", "tie=1"],
    "a ring, `tie=1`, 8 gossip steps": ["preset=none", "tie=1", "gossip-steps=8"],
}


def apps(study: Study) -> None:
    rounds, rows = study.sized(25, 2), []
    for name, settings in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            command = [
                sys.executable,
                "-m",
                "flwr_fjdgd",
                "run",
                str(APP),
                "--out",
                f"{scratch}/run",
            ]
            command += ["--supernodes", str(NODES), "--run-config", f"num-rounds={rounds}"]
            started = time.perf_counter()
            subprocess.run(
                [*command, *(f"--set={each}" for each in settings)],
                check=True,
                stdout=subprocess.DEVNULL,
            )
            whole = time.perf_counter() - started
            # The app has noted when each call of its functions began and ended.
            calls = [
                tuple(map(float, line.split()))
                for line in Path(scratch, "run/files/calls.txt").read_text().splitlines()
            ]
        inside, span = sum(end - begin for begin, end in calls), calls[-1][1] - calls[0][0]
        rows.append([name, f"{inside:.1f}", f"{span / inside:.2f}", f"{whole:.1f}"])
    with tempfile.TemporaryDirectory() as scratch:
        copy, started = shutil.copytree(APP, Path(scratch, "app")), time.perf_counter()
        with Simulation() as flower:
            said = flower.output(copy, {"num-rounds": rounds}, NODES)
            rows.append(["`flwr run`, as written", "", "", f"{time.perf_counter() - started:.1f}"])
        assert "Strategy execution finished" in said, said
    header = ["", "s in the app's functions", "the run, as a multiple of that", "s for the command"]
    study.table(f"An app with {NODES} nodes", header, rows)
