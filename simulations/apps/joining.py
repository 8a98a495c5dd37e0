"""Real SuperNodes that join and leave a run."""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torchvision.datasets import MNIST

from flwr_fjdgd import Run, RunError
from simulations.flower_apps import Deployment, unpack_mnist, write_project
from simulations.study import Study, decimal

APP = "simulations.apps.joining_app"


def calls_of(folder: Path, node: int) -> list[tuple[int, float]]:
    """Return the round of each call of a node's train function, and the norm of its model."""
    path = folder / f"calls-{node}.txt"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [(int(line.split()[0]), float(line.split()[1])) for line in lines]


def come_and_go(
    folder: Path, settings: dict[str, Any], rounds: tuple[int, int, int], seconds_a_call: float
) -> Run:
    """Three nodes begin, and a fourth is started in the first of these rounds. Node 1 is killed
    once the fourth has reached the second, and the third is the last.

    Until that kill each call of the train function is drawn out. `folder` has data.npz.
    """
    config = {"folder": str(folder), "settings": json.dumps(settings), "num-rounds": rounds[2]}
    config |= {"seconds-a-call": seconds_a_call}
    with Deployment() as flower:

        def wait_for(condition: Callable[[], object]) -> None:
            deadline = time.monotonic() + 900
            while not condition():
                if time.monotonic() > deadline or (process.poll() is not None and not condition()):
                    raise RunError(flower.last_words(100))
                time.sleep(0.1)

        nodes = [flower.add_node(partition_id=number) for number in range(3)]
        process = flower.run(write_project(flower.home, f"{APP}:server", f"{APP}:client", config))
        for node, round in zip((0, 3), rounds, strict=False):
            wait_for(lambda n=node, r=round: any(call[0] >= r for call in calls_of(folder, n)))
            if node == 0:
                flower.add_node(partition_id=3)
        nodes[1].stdin.close()
        (folder / "hurry").touch()
        wait_for(lambda: process.poll() is not None)
        if not (folder / "run/summary.json").exists():
            raise RunError(flower.last_words(100))
    return Run.load(folder / "run")


def joining(study: Study) -> None:
    mnist, rows = MNIST(str(unpack_mnist(study.data_dir, study.out / "mnist"))), []
    images, labels = mnist.data[:12_000].flatten(1).numpy(), mnist.targets[:12_000].numpy()
    # On links a round would otherwise be over long before a SuperNode has started.
    for transport, seconds in {"direct": 4, "relay": 0}.items():
        settings = {"preset": "recommended", "tie": 0.2, "transport": transport, "eval_every": 0}
        with tempfile.TemporaryDirectory() as scratch:
            np.savez(Path(scratch, "data.npz"), x=images, y=labels)
            summary = come_and_go(Path(scratch), settings, (5, 14, 20), seconds).summary
            first = calls_of(Path(scratch), 3)[0][0]
        scores = summary["by-agent"]["local"]
        others = ", ".join(decimal(scores[name]) for name in "02")
        rows.append([transport, first, decimal(scores["3"]), others])
        print(*summary["notes"], sep="\n")
    header = ["", "the late node's first round", "its accuracy", "the others'"]
    study.table("A node that starts in round 5 of 20", header, rows)
