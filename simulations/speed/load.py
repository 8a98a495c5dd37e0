"""Rounds on a machine that has other work. Each run is a process of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack
from statistics import mean

from flwr_fjdgd.settings.model import Settings
from simulations.speed.timing import HEADER, interleave, round_timer, row
from simulations.study import Study

BUSY = 8


def busy_machine(study: Study) -> None:
    command = [sys.executable, "-W", "ignore", "-m", __name__]
    command.append(json.dumps(study.settings("mnist", {}).flat()))
    with ExitStack() as stack:
        runs = [_start(stack, command) for _ in range(2)]
        _lap(runs)

        def beside_others() -> float:
            with ExitStack() as others:
                for _ in range(BUSY):
                    _start(others, [sys.executable, "-S", "-c", "while True: pass"])
                return _lap(runs[:1])

        alone, both, crowded = interleave(
            study.sized(5, 1), lambda: _lap(runs[:1]), lambda: _lap(runs), beside_others
        )
    rows = [
        row("two runs at once", both, "one alone", alone),
        row(f"beside {BUSY} busy processes", crowded, "alone", alone),
    ]
    study.table("An MNIST round on a busy machine", HEADER, rows)


def _start(stack: ExitStack, command: list[str]) -> subprocess.Popen[bytes]:
    pipe = subprocess.PIPE
    process = stack.enter_context(subprocess.Popen(command, 0, stdin=pipe, stdout=pipe))
    stack.callback(process.kill)
    return process


def _lap(runs: list[subprocess.Popen[bytes]]) -> float:
    for run in runs:
        run.stdin.write(b"\n")
    return mean(float(run.stdout.readline()) for run in runs)


if __name__ == "__main__":
    lap = round_timer(Settings.parse(json.loads(sys.argv[1])), 50)
    for _ in sys.stdin:
        print(lap(), flush=True)
