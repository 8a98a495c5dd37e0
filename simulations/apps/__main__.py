"""Ordinary Flower apps under `FJDGD`, through `flwr run`: their accuracy and their memory."""

import ast
import gzip
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from flwr_fjdgd import RunError
from simulations.flower_apps import ROOT, Simulation
from simulations.study import Outcome, Study, main

Config = dict[str, str | float]

BLUNT = ("noise", "sign-flip", "zeros", "scaling", "permute-classes")
SCORES = ("local-accuracy", "global-accuracy")
METHODS = {
    "`FJDGD`, λ = .1 (the default)": {},
    "local only, λ = 1": {"stubbornness": 1.0},
    "`FedAvg`": {"strategy": "fedavg"},
}


@contextmanager
def _example(study: Study) -> Iterator[Callable[[Config], dict[str, float]]]:
    with tempfile.TemporaryDirectory() as mnist, Simulation() as flower:
        _unpack(study.data_dir, Path(mnist))

        def run(method: Config) -> dict[str, float]:
            config = method | {"mnist-dir": mnist, "num-rounds": study.sized(40, 1)}
            said = flower.output(ROOT / "examples/pytorch", config, nodes=10)
            if not (final := re.search("Final: (.*)", said)):
                raise RunError(f"The app failed. It said:\n{said}")
            print(method, final[1], flush=True)
            return ast.literal_eval(final[1])

        yield run


def accuracy(study: Study) -> None:
    with _example(study) as run:
        rows = [
            [name, Outcome(run(method) for _ in range(study.sized(3, 1))).show(*SCORES)]
            for name, method in METHODS.items()
        ]
    study.table("examples/pytorch on MNIST", ["strategy", "local / global accuracy"], rows)


def attacks(study: Study) -> None:
    auto: Config = {"defense": "auto"}
    cases: dict[str, Config] = {
        "no attack, no defense": {},
        "no attack": auto,
        "attackers known and cut off": {"attack": "zeros", "known-attackers": "2,7"},
        **{name: auto | {"attack": name} for name in BLUNT},
        "turning later": auto | {"attack": "sign-flip", "attack-from-round": 20},
    }
    with _example(study) as run:
        rows = [
            [name, Outcome([run(case | {"stubbornness": 0.0})]).show(*SCORES)]
            for name, case in cases.items()
        ]
    study.table("examples/pytorch under attack", ["", "local / global accuracy"], rows)


def _unpack(data_dir: Path, copy: Path) -> None:
    """torchvision reads only unpacked files, and the data folder may be read-only."""
    (copy / "MNIST/raw").mkdir(parents=True)
    for packed in data_dir.glob("MNIST/raw/*.gz"):
        (copy / "MNIST/raw" / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))


def memory(study: Study) -> None:
    app, rows = "simulations.apps.memory_app", []
    for model, rounds in study.sized(
        {"resnet18": 3, "shufflenet_v2_x0_5": 50}, {"resnet18": 1}
    ).items():
        with Simulation() as flower:
            config = {"model": model, "num-rounds": rounds}
            found = json.loads(flower.result(f"{app}:server", f"{app}:client", config, nodes=4))
        resident = [f"{size / 1e6:,.0f}" for size in found["resident"][:: max(1, rounds // 5)]]
        held = found["held"] / found["model"] / 4
        rows.append(
            [model, f"{found['model'] / 1e6:.1f}", rounds, f"{held:.2f}", ", ".join(resident)]
        )
    header = ["model", "MB", "rounds", "server's models an agent", "MB resident along the run"]
    study.table("Memory on a ring of 4 nodes", header, rows)


if __name__ == "__main__":
    main("apps", __doc__, {"accuracy": accuracy, "attacks": attacks, "memory": memory})
