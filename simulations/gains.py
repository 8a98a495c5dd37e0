"""How often `fit`'s intervals cover the true gain, on sites whose laws are known."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.summarizing import by_column
from flwr_fjdgd.runs.tuning import group_verdicts, site_verdicts
from flwr_fjdgd.settings.model import Settings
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


def tuning_node(table: pd.DataFrame) -> Any:
    given = {"dataset": table, "tune": True, "standardize": False, "test_fraction": 0}
    return LocalFleet.set_up(Settings.parse(given)).node


def true_gains(
    table: pd.DataFrame, laws: Any, is_binary: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the sites' gains and the groups', each beside the final models' on fresh rows."""
    node = tuning_node(table)
    outcome, fresh = (
        node.tune_here(lambda share: None),
        np.random.default_rng(0).normal(size=(20_000, 6)),
    )
    fresh[:, -1] = 1

    def loss(tuned: Any) -> Any:
        models = tuned.solution.models(tuned.choice.stubbornness)[..., 0].numpy()
        outputs, means = fresh @ models.T, fresh @ laws.T
        if is_binary:
            return (np.logaddexp(0, outputs) - expit(means) * outputs).mean(axis=0)
        return ((outputs - means) ** 2).mean(axis=0) + 1

    tables, unit = node.results(), 1 if is_binary else 2
    sites = pd.DataFrame(site_verdicts(by_column("gains", tables["gains"]), node.names, unit))
    groups = pd.DataFrame(group_verdicts(by_column("overall", tables["overall"]), unit))
    alone, together, rows = loss(outcome.alone), loss(outcome.together), sites.rows.to_numpy()
    weights = {
        "all": rows,
        "small": rows * (rows < rows.mean()),
        "large": rows * (rows >= rows.mean()),
    }
    percent = [100 * (1 - weights[g] @ together / (weights[g] @ alone)) for g in groups.group]
    return sites.assign(true=alone - together), groups.assign(true=percent)


def coverage(study: Study) -> None:
    """A case has no gain if its final models lose less than 0.1% less together than alone."""
    rows, every = [], []
    for is_binary in (True, False):
        for spread in (0.0, 0.3, 1.0):
            found = [
                true_gains(*simulated_sites(seed, SIZES, spread, is_binary), is_binary)
                for seed in range(study.sized(40, 1))
            ]
            sites, groups = (pd.concat(each) for each in zip(*found, strict=True))
            every.append((sites, groups))
            label = "two classes" if is_binary else "a number"
            rows.append([label, spread, *_shares(sites, groups)])
    rows.append(["all", "", *_shares(*(pd.concat(each) for each in zip(*every, strict=True)))])
    header = ["label", "spread of the laws", "each site", "all sites", "small", "large"]
    study.table("Coverage", [*header, "gains claimed where there is none"], rows)


def _shares(sites: pd.DataFrame, groups: pd.DataFrame) -> list[str]:
    parts = [sites, *(groups[groups.group == name] for name in ("all", "small", "large"))]
    claimed = parts[1].verdict[parts[1].true < 0.1] == "gains"
    covered = [decimal(part.true.between(part.low, part.high).mean()) for part in parts]
    return [*covered, f"{claimed.sum()} of {len(claimed)}"]


def opposite(study: Study) -> None:
    rows = []
    for is_binary in (True, False):
        tables = (
            simulated_sites(s, [3000] + [60] * 30, 0.0, is_binary, True)
            for s in range(study.sized(10, 1))
        )
        large = pd.DataFrame([true_gains(*each, is_binary)[0].iloc[0] for each in tables])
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
