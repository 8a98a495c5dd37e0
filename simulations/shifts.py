"""Sites that differ in more than their labels: is any of them worse off for joining?

Each of 20 sites has 400 images at 14 × 14, and is scored on images that no site has, shifted as its
own are. The preset was tuned on seeds 100 and 101, and is measured on seeds 0 to 2.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd import simulate
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import FJDGD2
from flwr_fjdgd.tasks.data.images import read_images

Case = Mapping[str, Any]
Shift = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]  # Of a site's images and labels.

SITES, IMAGES, GROUPS, FRESH = 20, 400, 4, 3000
TRAINING: Case = {
    **{"model": "mlp", "regularization": 0, "num_rounds": 30, "local_epochs": 1, "batch_size": 32},
    **{"momentum": 0.9, "test_fraction": 0.3, "eval_every": 0},
}
PRESET: Case = {"preset": "recommended"}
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


def run(kind: Kind, data: str, folder: Path, seed: int, case: Case) -> dict[str, Any]:
    """Train on the sites of one kind. Return each site's accuracy on fresh images, and more."""
    (images, labels), random = _images(data, folder), np.random.default_rng(seed)
    fresh, pool = np.split(random.permutation(len(labels)), [FRESH])
    shares = (shares := kind.shares(random)) / shares.sum(axis=1, keepdims=True)
    left, sites = [list(pool[labels[pool] == label]) for label in range(10)], {}
    for site, size in enumerate(kind.sizes):
        rows = [left[label].pop() for label in random.choice(10, int(size), p=shares[site])]
        x, y = kind.shift(site, images[rows], labels[rows])
        sites[site] = x.flatten(1), y
    send, trainings = FJDGD2.send, []

    def counting(rule: FJDGD2, state: Any, learner: Learner, round: int) -> Any:
        trainings.append(2 - np.mean(0 if learner.skips_local is None else learner.skips_local))
        return send(rule, state, learner, round)

    with warnings.catch_warnings(action="ignore"), patch.object(FJDGD2, "send", counting):
        found = simulate(dataset=sites, seed=seed, **{**TRAINING, "trade_off": (), **case})
    own = []
    for site in sites:
        x, y = kind.shift(site, images[fresh], labels[fresh])
        model = {key: rows[site] for key, rows in found.models.items()}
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
