"""Sites that differ in more than their labels: is any of them worse off for joining?

Each of 20 sites has 400 images at 14 × 14, and is scored on images that no site has, shifted as its
own are. The preset was tuned on seeds 100 and 101, and is measured on seeds 0 to 2.
"""

import csv
import subprocess
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd import Run, simulate
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import FJDGD2
from flwr_fjdgd.tasks.data.images import read_images
from simulations.study import Study, decimal, main

Case = Mapping[str, Any]
Shift = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]  # Of a site's images and labels.

SITES, IMAGES, GROUPS, FRESH = 20, 400, 4, 3000
TRAINING: Case = {
    **{"model": "mlp", "regularization": 0, "num_rounds": 30, "local_epochs": 1, "batch_size": 32},
    **{"momentum": 0.9, "test_fraction": 0.3, "eval_every": 0},
}
PRESET: dict[str, Any] = {"preset": "recommended"}
ALONE, FEDAVG = {"algorithm": "local"}, {"algorithm": "fedavg"}
APP, RIVALS_ON_APP = Path(__file__).with_name("scanners"), ("fj-dgd-2", "app", "fedavg-finetune")
SET_UPS = [(data, step) for data in ("mnist", "fashion-mnist") for step in (0.05, 0.2)]


def _swapped(site: int, images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return images, torch.where(labels // 2 == site % GROUPS, labels ^ 1, labels)


class Kind(NamedTuple):
    """How the sites differ."""

    shift: Shift = lambda site, images, labels: (images, labels)
    # Each site's share of each class, and its number of images.
    shares: Callable[[np.random.Generator], Floats] = lambda random: np.ones((SITES, 10))
    sizes: Floats = np.full(SITES, IMAGES)
    has_groups: bool = False


KINDS = {
    "rotation": Kind(lambda site, x, y: (x.rot90(site % GROUPS, (1, 2)), y), has_groups=True),
    "swaps": Kind(_swapped, has_groups=True),
    "inverted outlier": Kind(lambda site, x, y: (x if site else 1 - x, y)),
    "turned outlier": Kind(lambda site, x, y: (x if site else x.rot90(1, (1, 2)), y)),
    "quantity": Kind(sizes=np.geomspace(30, 2000, SITES).round()),
    "alike": Kind(),
    "five classes": Kind(
        shares=lambda random: np.resize(
            [random.permutation(10) < 5 for _ in range(GROUPS)], (SITES, 10)
        ).astype(float),
        has_groups=True,
    ),
    "Dirichlet(0.1)": Kind(shares=lambda random: random.dirichlet([0.1] * 10, SITES)),
}


@cache
def _images(name: str, folder: Path) -> tuple[Tensor, Tensor]:
    pixels, labels = read_images(name, folder)
    images = torch.nn.functional.avg_pool2d(torch.from_numpy(pixels / np.float32(255)), 2)
    return images[:, 0], torch.from_numpy(labels.astype(np.int64))


def run(
    kind: Kind, data: str, folder: Path, seed: int, case: Case, group: int | None = None
) -> dict[str, Any]:
    """Train the sites of a kind, or of one `group`. Return their accuracies on fresh images."""
    (images, labels), random = _images(data, folder), np.random.default_rng(seed)
    fresh, pool = np.split(random.permutation(len(labels)), [FRESH])
    shares = (shares := kind.shares(random)) / shares.sum(axis=1, keepdims=True)
    left, sites = [list(pool[labels[pool] == label]) for label in range(10)], {}
    for site, size in enumerate(kind.sizes):
        rows = [left[label].pop() for label in random.choice(10, int(size), p=shares[site])]
        x, y = kind.shift(site, images[rows], labels[rows])
        if group in (None, site % GROUPS):
            sites[site] = x.flatten(1), y
    send, trainings = FJDGD2.send, []

    def counting(rule: FJDGD2, state: Any, learner: Learner, round: int) -> Any:
        trainings.append(2 - np.mean(0 if learner.skips_local is None else learner.skips_local))
        return send(rule, state, learner, round)

    with warnings.catch_warnings(action="ignore"), patch.object(FJDGD2, "send", counting):
        found = simulate(dataset=sites, seed=seed, **{**TRAINING, "trade_off": (), **case})
    own = []
    for row, site in enumerate(sites):
        x, y = kind.shift(site, images[fresh], labels[fresh])
        model = {key: rows[row] for key, rows in found.models.items()}
        hidden = (x.flatten(1) @ model["hidden.weight"].T + model["hidden.bias"]).relu()
        is_right = (hidden @ model["head.weight"].T + model["head.bias"]).argmax(dim=1) == y
        own.append(float(shares[site] @ (y.bincount(is_right.double()) / y.bincount()).numpy()))
    summary = found.summary
    return {
        "own": own,
        "everyone's": summary["global-test-accuracy"]["mean"],
        "trainings-per-round": float(np.mean(trainings or [1])),
        **{key: summary.get(key) for key in ("stubbornness", "groups")},
    }


def _measure(study: Study, kind: str, case: Case, group: int | None = None) -> dict[str, Floats]:
    """Return each figure of `run` as an array [set-ups, seeds, …]."""
    return _measured(study, kind, tuple(case.items()), group)


@cache
def _measured(
    study: Study, kind: str, case: tuple[tuple[str, Any], ...], group: int | None
) -> dict[str, Floats]:
    given = dict(case) | study.sized({}, {"num_rounds": 2})
    found = [
        [
            run(KINDS[kind], data, study.data_dir, seed, given | {"step_size": step}, group)
            for seed in range(study.sized(3, 1))
        ]
        for data, step in study.sized(SET_UPS, SET_UPS[:1])
    ]
    keys = ("own", "everyone's", "trainings-per-round")
    return {key: np.array([[each[key] for each in row] for row in found]) for key in keys}


def _signed(value: float) -> str:
    return ("−" if value < 0 else "+") + decimal(abs(value))


def _gains(study: Study, kind: str, case: Case) -> list[str]:
    """For each set-up: the mean gain over training alone, and the worst site's in any seed."""
    gains = _measure(study, kind, case)["own"] - _measure(study, kind, ALONE)["own"]
    return [f"{_signed(each.mean())} / {_signed(each.min())}" for each in gains]


def _table(study: Study, title: str, rows: Mapping[str, list[str]]) -> None:
    header = ["", *(f"{data}, step {step}" for data, step in study.sized(SET_UPS, SET_UPS[:1]))]
    study.table(title, header, [[name, *row] for name, row in rows.items()])


def safety(study: Study) -> None:
    alone = {kind: _measure(study, kind, ALONE)["own"].mean(axis=(1, 2)) for kind in KINDS}
    _table(study, "Training alone", {k: list(map(decimal, row)) for k, row in alone.items()})
    for title, case in {
        "The preset": PRESET,
        "With a defense": PRESET | {"defense": "auto"},
    }.items():
        _table(study, title, {kind: _gains(study, kind, case) for kind in KINDS})


def cost(study: Study) -> None:
    rows = {}
    for kind in ("alike", "quantity"):
        ours, theirs = (_measure(study, kind, case) for case in (PRESET, FEDAVG))
        pairs = zip(ours["own"] - theirs["own"], ours["trainings-per-round"], strict=True)
        rows[kind] = [f"{_signed(gain.mean())} / {calls.mean():.2f}" for gain, calls in pairs]
    _table(study, "Against FedAvg: gain / train calls", rows)


def groups(study: Study) -> None:
    rows = {}
    for kind in ("rotation", "swaps", "alike", "quantity", "inverted outlier", "Dirichlet(0.1)"):
        ours = _measure(study, kind, PRESET | {"groups": "auto"})["own"].mean(axis=(1, 2))
        if KINDS[kind].has_groups:
            each = [_measure(study, kind, FEDAVG, group)["own"] for group in range(GROUPS)]
            name, theirs = f"{kind}, over FedAvg in each true group", np.concatenate(each, axis=2)
        else:
            name, theirs = f"{kind}, over the preset", _measure(study, kind, PRESET)["own"]
        rows[name] = list(map(_signed, ours - theirs.mean(axis=(1, 2))))
    _table(study, "The gain of groups=auto", rows)


def app(study: Study) -> None:
    rows = []
    for kind in study.sized(["rotation", "inverted", "alike"], ["rotation"]):
        out, config = study.out / "scanners" / kind, f"data-dir='{study.data_dir}' kind='{kind}'"
        command = [sys.executable, "-m", "flwr_fjdgd", "compare", str(APP), "--out", str(out)]
        command += ["--run-config", f"{config} num-rounds={study.sized(30, 1)}"]
        sizes = "--supernodes", study.sized("12", "4"), "--seeds", study.sized("3", "1")
        subprocess.run([*command, *sizes], check=True)
        own: dict[str, list[float]] = {}
        with (out / "comparison.csv").open() as file:
            for row in csv.DictReader(file):
                scores = Run.load(out / row["run"]).summary["by-agent"]["local"]
                own.setdefault(row["algorithm"], []).extend(scores.values())
        gains = (np.subtract(own[name], own["local"]) for name in RIVALS_ON_APP)
        shown = (f"{_signed(each.mean())} / {_signed(each.min())}" for each in gains)
        rows.append([kind, decimal(float(np.mean(own["local"]))), *shown])
    study.table("An app with Adam and BatchNorm", ["", "alone", *RIVALS_ON_APP], rows)


if __name__ == "__main__":
    main("shifts", __doc__, {"safety": safety, "cost": cost, "groups": groups, "app": app})
