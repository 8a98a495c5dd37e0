"""`preset=recommended` on real data, against what a user would pick instead.

The preset and its rivals were tuned on seed 100 of the first two tasks, and the defense on seed 100
of Fashion-MNIST with 20 agents. All are measured on seeds 0 to 2.
"""

import csv
import itertools
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flwr_fjdgd import Run
from flwr_fjdgd.settings.choices import ATTACKS
from simulations.flower_apps import ROOT, unpack_mnist
from simulations.study import GLOBAL, LOCAL, Outcome, Study, decimal, main

Case = Mapping[str, Any]

TUNING_SEED = 100
EVEN = {"drop_classes": 0, "samples_per_agent": 0}
FASHION = {"dataset": "fashion-mnist"}
PRESET = {"preset": "recommended"}
# Of each grid, the case with the best mean score on own data over the two tuning tasks.
GRIDS: dict[str, dict[str, tuple[Any, ...]]] = {
    "local": {},
    "fedavg": {},
    "fedavg-finetune": {"finetune_rounds": ("auto",)},
    "fedper": {},
    "ditto": {"ditto_strength": (0.01, 0.1, 1)},
}
RIVALS: dict[str, Case] = {
    "training alone": {"algorithm": "local", "step_size": 0.01},
    "FedAvg": {"algorithm": "fedavg"},
    "fine-tuned FedAvg": {"algorithm": "fedavg-finetune", "finetune_rounds": "auto"},
    "FedPer": {"algorithm": "fedper"},
    "Ditto": {"algorithm": "ditto", "ditto_strength": 0.1},
}
OURS: dict[str, Case] = {
    "the preset": PRESET,
    "at λ = 0": PRESET | {"stubbornness": 0},
    "with `tie=0.2`": PRESET | {"tie": 0.2},
    "with 10% of the messages lost": PRESET | {"drop_rate": 0.1},
    "with half of the agents drawn, for twice the rounds": PRESET
    | {"fraction_train": 0.5, "num_rounds": 80},
}


def _tasks(study: Study) -> dict[str, Case]:
    return {
        "Fashion, 40 agents": FASHION | EVEN | {"num_agents": 40, "dirichlet_alpha": 0.1},
        "HAR, 30 people": EVEN
        | {"dataset": _har(study), "split_column": "split", "standardize": True},
        "Fashion, 10 agents": FASHION,
        "MNIST, 10 agents": {},
    }


def _har(study: Study) -> Path:
    """Windows overlap in time, so the last quarter of each person's activity is for testing."""
    if not (path := study.out / "har.parquet").exists():
        har = np.load(study.data_dir / "har/har.npz")
        table = pd.DataFrame(har["x"].astype(np.float32)).add_prefix("feature ")
        table = table.assign(agent=har["subject"], label=har["classes"][har["y"]])
        runs = table.groupby(["agent", "label"])["label"]
        is_test = runs.cumcount() >= 0.75 * runs.transform("size")
        table.assign(split=np.where(is_test, "test", "train")).to_parquet(path)
    return path


def _measure(study: Study, task: Case, method: Case, seeds: int = 3, first: int = 0) -> Outcome:
    return study.measure("network", [{**task, **method}], seeds, first)[0]


def _at_zero(curves: list[list[dict[str, Any]]]) -> Outcome:
    return Outcome({key: curve[0][key]["mean"] for key in (LOCAL, GLOBAL)} for curve in curves)


def _table(study: Study, title: str, columns: Mapping[str, Mapping[str, Outcome]]) -> None:
    """`columns` has each task's outcomes by method."""
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [
        [
            name,
            *(each[name].show(LOCAL, GLOBAL) if name in each else "" for each in columns.values()),
        ]
        for name in names
    ]
    shares = (
        each["the preset"].mean("bytes-per-round") / each["FedAvg"].mean("bytes-per-round")
        for each in columns.values()
    )
    rows.append(["the preset's bytes, of FedAvg's", *(f"{share:.0%}" for share in shares)])
    study.table(title, ["own / everyone's data", *columns], rows)


def tuning(study: Study) -> None:
    tasks, rows = dict(list(_tasks(study).items())[:2]), []
    for name, grid in {**GRIDS, "fj-dgd-2": {"preset": ("recommended",)}}.items():
        grid = grid | {"step_size": (0.01, 0.05)}
        for values in itertools.product(*grid.values()):
            case = dict(zip(grid, values, strict=True)) | {"algorithm": name}
            found = [_measure(study, task, case, 1, TUNING_SEED) for task in tasks.values()]
            label = ", ".join(f"{key}={value}" for key, value in case.items())
            rows.append([label, *(each.show(LOCAL, GLOBAL) for each in found)])
    study.table("Tuning", ["own / everyone's data", *tasks], rows)


def tasks(study: Study) -> None:
    columns = {}
    for title, task in _tasks(study).items():
        found = {
            name: _measure(study, task, each)
            for name, each in (RIVALS | OURS).items()
            if name != "at λ = 0"
        }
        curves = [study.load(row).summary["trade-off"] for row in found["the preset"]]
        found["at λ = 0"] = _at_zero(curves)
        columns[title] = {name: found[name] for name in RIVALS | OURS}
    _table(study, "Dense networks", columns)


def _compare(
    study: Study, app: str, nodes: int, config: str, *options: str
) -> list[dict[str, Any]]:
    out = study.out / app
    command = [sys.executable, "-m", "flwr_fjdgd", "compare", str(ROOT / "examples" / app)]
    command += ["--supernodes", str(nodes), "--run-config", config, "--out", str(out)]
    subprocess.run([*command, "--seeds", str(study.sized(3, 1)), *options], check=True)
    with (out / "comparison.csv").open() as file:
        return list(csv.DictReader(file))


def _app(
    study: Study, app: str, nodes: int, rounds: int, data: str, head: str, *given: str
) -> dict[str, Outcome]:
    def outcomes(rounds: int, *options: str) -> list[Outcome]:
        config = f"{data} num-rounds={study.sized(rounds, 1)} fraction-train=1.0"
        rows, seeds = _compare(study, app, nodes, config, *options), study.sized(3, 1)
        numbers = [
            {k: float(row[k]) for k in (LOCAL, GLOBAL, "bytes-per-round")} | {"run": row["run"]}
            for row in rows
        ]
        return [Outcome(numbers[at : at + seeds]) for at in range(0, len(rows), seeds)]

    (fedper,) = outcomes(rounds, "--vary", "algorithm=fedper", "--set", f"private-keys={head}")
    found = {"FedPer": fedper}
    if not given:
        only_ours = ("--vary", "algorithm=fj-dgd-2", "--set", "trade-off=")
        found["with `tie=0.2`"] = outcomes(rounds, *only_ours, "--set", "tie=0.2")[0]
    names = ("FedAvg", "training alone", "fine-tuned FedAvg", "the preset")
    found |= zip(names, outcomes(rounds, *given), strict=True)  # Last, so that its report stays.
    curves = [
        Run.load(study.out / app / row["run"]).summary["trade-off"] for row in found["the preset"]
    ]
    found["at λ = 0"] = _at_zero(curves)
    return {name: found[name] for name in RIVALS | OURS if name in found}


def pytorch(study: Study) -> None:
    data = f"mnist-dir='{unpack_mnist(study.data_dir, study.out / 'mnist')}'"
    _table(
        study,
        "The PyTorch example",
        {"MNIST": _app(study, "pytorch", 10, 10, data, "8")},
    )


def lora(study: Study) -> None:
    data = f"data='{study.data_dir / 'sentences/sentences.csv'}'"
    given = "--set", "tie=0.2", "--set", "finetune-rounds=1"
    _table(
        study,
        "The LoRA example",
        {"reviews": _app(study, "lora", 6, 4, data, "*.classifier", *given)},
    )


def attacks(study: Study) -> None:
    task = {"num_agents": 20, "samples_per_agent": 1000, "trade_off": (0, 0.25, 0.5, 0.75, 1)}
    auto, attackers = PRESET | {"defense": "auto"}, {"attackers": "2,7,12,17"}
    cases = {
        "no attack, no defense": PRESET,
        "no attack": auto,
        "training alone": RIVALS["training alone"] | attackers | {"attack": "zeros"},
        "attackers known and cut off": PRESET
        | attackers
        | {"attack": "zeros", "known_attackers": "2,7,12,17"},
        **{name: auto | attackers | {"attack": name} for name in list(ATTACKS)[1:]},
    }
    rows = [[name, _measure(study, task, case).show(LOCAL, GLOBAL)] for name, case in cases.items()]
    study.table("Under attack", ["", "own / everyone's data"], rows)
    backdoor, rows = attackers | {"attack": "backdoor"}, []
    cures = {"no defense": PRESET, "`defense=auto`": auto, "with `tie=0` too": auto | {"tie": 0}}
    for name, case in cures.items():
        curves = [
            study.load(row).summary["trade-off"] for row in _measure(study, task, case | backdoor)
        ]
        means = np.mean(
            [[point["backdoor-success"]["mean"] for point in each] for each in curves], axis=0
        )
        rows.append([name, *map(decimal, means)])
    study.table(
        "The backdoor's success", ["", *(f"λ = {value}" for value in task["trade_off"])], rows
    )


if __name__ == "__main__":
    parts = {"tuning": tuning, "tasks": tasks, "pytorch": pytorch, "lora": lora, "attacks": attacks}
    main("recommended", __doc__, parts)
