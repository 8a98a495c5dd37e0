"""How often `fit`'s intervals cover the true gain, on sites whose laws are known."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from flwr_fjdgd.clients.parts import model_options
from flwr_fjdgd.config import Settings
from flwr_fjdgd.fitting.fit import ITS_OWN, fit, training_rows
from flwr_fjdgd.fitting.solver import solve
from flwr_fjdgd.fitting.tuning import Folds, Tuner
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.tasks.modules import build_model
from flwr_fjdgd.tasks.site_losses import SiteLosses
from simulations.study import Study, decimal, main

SIZES = [12, 20, 35, 60, 100, 200, 400] * 3


def simulated_sites(
    seed: int, sizes: Any, spread: float, is_binary: bool, opposite: bool = False
) -> tuple[pd.DataFrame, Any]:
    """Return a table, and each site's true slopes and intercept. The first may be the opposite."""
    random, sites = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    laws = np.r_[random.normal(0, 0.7, 5), 0] + random.normal(0, spread, (len(sizes), 6))
    laws[0] *= -1 if opposite else 1
    features = random.normal(size=(len(sites), 5))
    means = (features * laws[sites, :5]).sum(axis=1) + laws[sites, 5]
    labels = (
        (random.random(len(sites)) < expit(means)).astype(int)
        if is_binary
        else random.normal(means)
    )
    return pd.DataFrame(features).add_prefix("x").assign(agent=sites, label=labels), laws


def true_gains(table: pd.DataFrame, laws: Any, is_binary: bool) -> pd.DataFrame:
    """Return `fit`'s gains, and beside them those of its final models on fresh rows."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "sites.csv"), index=False)
        given = {"dataset": str(path), "standardize": False, "test_fraction": 0}
        run, settings = fit(given), Settings.parse(given | ITS_OWN).with_defaults()
        data, _ = load_dataset(settings)
    model, rows = build_model(model_options(settings), (5,), 2 * is_binary), training_rows(data)
    choice = Tuner(Folds(model, rows, data.names, 0), False, lambda: None).choice
    losses = SiteLosses(model, rows, len(laws))
    alone = solve(losses, choice.prior(len(table)), False, None, 1e-9).models()[..., 0]
    together = torch.cat([run.models["weight"][:, 0], run.models["bias"]], dim=1)
    fresh = np.c_[np.random.default_rng(0).normal(size=(20_000, 5)), np.ones(20_000)]

    def loss(models: torch.Tensor) -> Any:
        outputs, means = fresh @ models.numpy().T, fresh @ laws.T
        each = (
            np.logaddexp(0, outputs) - expit(means) * outputs
            if is_binary
            else (outputs - means) ** 2
        )
        return each.mean(axis=0)

    return pd.DataFrame(run.summary["gains"]).assign(true=loss(alone) - loss(together))


def coverage(study: Study) -> None:
    rows = []
    for is_binary in (True, False):
        for spread in (0.0, 0.3, 1.0):
            seeds = range(study.sized(10, 1))
            sites = pd.concat(
                true_gains(*simulated_sites(s, SIZES, spread, is_binary), is_binary) for s in seeds
            )
            covered = sites.true.between(sites.low, sites.high).mean()
            rows.append(
                ["two classes" if is_binary else "a number", spread, len(sites), decimal(covered)]
            )
    study.table("Coverage", ["label", "spread of the laws", "intervals", "cover"], rows)


def opposite(study: Study) -> None:
    rows = []
    for is_binary in (True, False):
        tables = (
            simulated_sites(s, [3000] + [60] * 30, 0.0, is_binary, True)
            for s in range(study.sized(10, 1))
        )
        large = pd.DataFrame([true_gains(*each, is_binary).iloc[0] for each in tables])
        told = int((large.verdict == "gains").sum())
        rows.append(
            [
                "two classes" if is_binary else "a number",
                f"{-large.true.min():.4f}",
                f"{told} of {len(large)}",
            ]
        )
    study.table(
        "A large opposite site", ["label", "its worst true loss", "told that it gains"], rows
    )


if __name__ == "__main__":
    main("gains", __doc__, {"coverage": coverage, "opposite": opposite})
