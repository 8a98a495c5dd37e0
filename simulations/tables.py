"""`fjdgd fit` on real tables with a site column, beside what a statistician would try."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold
from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM
from statsmodels.regression.mixed_linear_model import MixedLM

from flwr_fjdgd.fitting.fit import FIXED_SETTINGS, fit_table
from flwr_fjdgd.flower.node.private_table import MIN_COUNT
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings
from simulations.speed.commands import python
from simulations.study import Study, decimal, main

SPLITS = range(100, 105)
RIDGES = 4.0 ** np.arange(-2, 7)


def _table(site: str, label: str, ignore: str, **more: str) -> dict[str, str]:
    return {"agent_column": site, "label_column": label, "ignore_columns": ignore, **more}


HEART = _table("site", "num", "split", category_columns="cp,restecg")
TABLES = {
    "heart-flamby.csv": HEART,
    "indo_rct.csv": _table("site", "outcome", "rownames,id,bleed"),
    "lung.csv": _table("inst", "status", "rownames,time"),
    "Contraception.csv": _table("district", "use", "rownames,woman"),
    "guImmun.csv": _table("comm", "immun", "rownames,kid,mom"),
    "radon.csv": _table("county.name", "log.radon", "rownames,county"),
    "Exam.csv": _table("school", "normexam", "rownames,student"),
    "Chem97.csv": _table("school", "score", "rownames,lea,student", target="number"),
    "adult.data": _table("native-country", "income", "fnlwgt"),
}


class Split(NamedTuple):
    """The same encoded rows that `fit` gets. Numeric labels have variance 1."""

    features: Any
    labels: Any
    sites: Any
    train: Any
    test: Any
    is_binary: bool

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Split":
        data, _ = load_dataset(Settings.parse(given | FIXED_SETTINGS).with_defaults())
        sites = np.empty(len(data.targets), int)
        for site, rows in enumerate(zip(data.train, data.test, strict=True)):
            sites[np.concatenate(rows)] = site
        rows = (np.concatenate(each) for each in (data.train, data.test))
        return cls(data.features.numpy(), data.targets.numpy(), sites, *rows, bool(data.classes))

    def loss(self, outputs: Any, rows: Any) -> float:
        labels = self.labels[rows]
        each = (
            np.logaddexp(0, outputs * (1 - 2 * labels))
            if self.is_binary
            else (outputs - labels) ** 2
        )
        return float(each.mean())

    def indicators(self) -> Any:
        return sparse.csr_array(
            (np.ones(len(self.sites)), (np.arange(len(self.sites)), self.sites))
        )

    def tuned_ridge(self, designs: list[Any], has_intercept: bool) -> float:
        """Choose a design and a ridge by 3 folds of the training rows, and return the test loss."""

        def loss(design: Any, ridge: float, train: Any, test: Any) -> float:
            if self.is_binary:
                model = LogisticRegression(C=1 / ridge, fit_intercept=has_intercept, max_iter=300)
                outputs = model.fit(design[train], self.labels[train]).decision_function(
                    design[test]
                )
            else:
                model = Ridge(ridge, fit_intercept=has_intercept)
                outputs = model.fit(design[train], self.labels[train]).predict(design[test])
            return self.loss(outputs, test)

        folds = [
            [self.train[rows] for rows in fold]
            for fold in KFold(3, shuffle=True, random_state=0).split(self.train)
        ]
        candidates = [(design, ridge) for design in designs for ridge in RIDGES]
        best = min(candidates, key=lambda each: sum(loss(*each, *fold) for fold in folds))
        return loss(*best, self.train, self.test)


def pooled(split: Split) -> float:
    """The scale of the sites' columns gives their intercepts a ridge of their own."""
    designs = [
        sparse.hstack([sparse.csr_array(split.features), scale * split.indicators()]).tocsr()
        for scale in (0.25, 1, 4)
    ]
    return split.tuned_ridge(designs, has_intercept=True)


def alone(split: Split) -> float:
    own = sparse.csr_array(np.c_[split.features, np.full(len(split.sites), 3.0)])
    columns = own.indices + np.repeat(split.sites * own.shape[1], np.diff(own.indptr))
    blocks = sparse.csr_matrix((own.data, columns, own.indptr))
    return split.tuned_ridge([blocks], has_intercept=False)


def mixed(split: Split) -> float:
    """Random intercepts. Its solvers need columns that are independent, and few enough rows."""
    train, test, sites = split.train, split.test, split.sites
    centered = split.features - split.features[train].mean(axis=0)
    _, sizes, axes = np.linalg.svd(centered[train], full_matrices=False)
    design = np.c_[np.ones(len(sites)), centered @ axes[sizes > 1e-6 * sizes[0]].T]
    if split.is_binary:
        indicators = sparse.csr_matrix(split.indicators()[train])
        groups = np.zeros(indicators.shape[1], int)
        found = BinomialBayesMixedGLM(
            split.labels[train], design[train], indicators, groups
        ).fit_vb()
        return split.loss(design[test] @ found.fe_mean + found.vc_mean[sites[test]], test)
    found = MixedLM(split.labels[train], design[train], sites[train]).fit()
    effects = {site: float(np.asarray(effect)[0]) for site, effect in found.random_effects.items()}
    return split.loss(design[test] @ found.fe_params + [effects[s] for s in sites[test]], test)


def tuned(given: dict[str, Any]) -> dict[str, Any]:
    """Return the models of tune=true, with the folds that private nodes deal by default."""
    node = LocalFleet.set_up(Settings.parse(given | {"tune": True})).node
    node.least_rows = MIN_COUNT
    node.tune_here(lambda share: None)
    return node.models()


def loss_of(models: dict[str, Any], split: Split) -> float:
    weights, biases = (
        models[key][split.sites[split.test], 0].numpy() for key in ("weight", "bias")
    )
    return split.loss((weights * split.features[split.test]).sum(axis=1) + biases, split.test)


def _cases(study: Study) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield each table's name, and the settings of its splits."""
    for name, columns in list(TABLES.items())[: study.sized(len(TABLES), 1)]:
        given = columns | {"dataset": str(study.data_dir / "sites" / name), "test_fraction": 0.25}
        yield name, [given | {"seed": seed} for seed in study.sized(SPLITS, SPLITS[:1])]


def ours(study: Study) -> None:
    rows = []
    for name, cases in _cases(study):
        splits = [(given, Split.of(given)) for given in cases]
        each = [[loss_of(m, s) for m in (fit_table(g).models, tuned(g))] for g, s in splits]
        fitted, private = np.mean(each, axis=0)
        rows.append([Path(name).stem, decimal(fitted), decimal(private), f"{private / fitted:.3f}"])
        print(rows[-1], flush=True)
    study.table("Test loss", ["table", "fit", "tune=true", "tune / fit"], rows)


def rivals(study: Study) -> None:
    rows = []
    for name, cases in _cases(study):
        splits = [(f"{name}-{given['seed']}", Split.of(given)) for given in cases]
        each = [[_remembered(study, n, m, s) for m in (pooled, alone, mixed)] for n, s in splits]
        size = f"{splits[0][1].sites.max() + 1:,} / {len(splits[0][1].sites):,}"
        rows.append([Path(name).stem, size, *map(decimal, np.mean(each, axis=0))])
    header = ["table", "sites / rows", "pooled ridge", "alone", "mixed model"]
    study.table("The rivals' test loss", header, rows)


def wide(study: Study) -> None:
    """Time the whole command on 2,000 or 9,000 rows of 40 sites, as they get more columns."""
    random, rows = np.random.default_rng(0), []
    numbers = pd.DataFrame(random.normal(size=(2000, 282))).add_prefix("x").round(2)
    table = numbers[["x0"]].assign(agent=np.arange(2000) % 40, label=random.normal(numbers.x0))
    tables = {
        "one number": table,
        "and a text column of 200 values": table.assign(
            job=[f"j{n}" for n in random.integers(200, size=2000)]
        ),
        "282 numbers": table.assign(**numbers),
    }
    longer = pd.DataFrame({"x0": random.normal(size=9000), "agent": np.arange(9000) % 40})
    for count in (90, 900):
        jobs = random.integers(count, size=9000)
        label = random.normal(longer.x0 + random.normal(size=count)[jobs])
        tables[f"9,000 rows, a text column of {count} values"] = longer.assign(
            job=[f"j{n}" for n in jobs], label=label
        )
    with tempfile.TemporaryDirectory() as folder:
        for at, (name, each) in enumerate(tables.items()):
            each.to_csv(path := f"{folder}/{at}.csv", index=False)
            command = "-m", "flwr_fjdgd", "fit", path, "--label=label"
            laps = [python(*command, f"--out={path}-{lap}").seconds for lap in range(3)]
            rows.append([name, f"{np.median(laps):.1f} s"])
    study.table("Wide tables", ["columns", "whole command"], rows)


def _remembered(study: Study, case: str, method: Any, split: Split) -> float:
    path = study.out / "tables" / f"{case}-{method.__name__}.json"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(method(split)))
    return json.loads(path.read_text())


def flamby(study: Study) -> None:
    given = HEART | {"dataset": str(study.data_dir / "sites/heart-flamby.csv")}
    scores = fit_table(given | {"ignore_columns": "", "split_column": "split"}).summary["scores"]
    accuracy = decimal(scores["measures"]["accuracy"]["all-rows"])
    study.table("FLamby's heart split", ["test rows", "accuracy"], [[scores["rows"], accuracy]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main("tables", __doc__, {"flamby": flamby, "ours": ours, "rivals": rivals, "wide": wide})
