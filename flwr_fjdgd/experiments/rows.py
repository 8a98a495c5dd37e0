"""A run's row in comparison.csv."""

from typing import Any

import numpy as np

from flwr_fjdgd.core.learning.metrics import Metric, measure_names
from flwr_fjdgd.report.cases import CellResult
from flwr_fjdgd.report.wording import SCOPES


def result_of(entry: CellResult) -> dict[str, Any]:
    """Return a result's mean and worst scores, its traffic, and why any score is missing."""
    summary, scores, judge = entry.summary, entry.scores, entry.metrics[0]
    row: dict[str, Any] = dict.fromkeys(f"{scope}-test-accuracy" for scope in SCOPES)
    keys = {
        k for s in SCOPES for each in scores.get("numbers", {}).get(s, {}).values() for k in each
    }
    names = measure_names(keys, judge.key)
    usual = [
        Metric(names[name], name, name == "loss") for name in ("accuracy", "loss") if name in names
    ]
    for metric in (*usual, *entry.metrics):
        own, everyones = (_known(entry, scope, metric) for scope in SCOPES)
        for name in dict.fromkeys([metric.measure, *(n for n in names if names[n] == metric.key)]):
            row[f"local-test-{name}"] = float(np.mean(own)) if own else None
            row[f"global-test-{name}"] = float(np.mean(everyones)) if everyones else None
            row[f"worst-local-test-{name}"] = (max if metric.is_loss else min)(own, default=None)
    gaps = [
        entry.cause(scope, agent, metric.key)
        for metric in entry.metrics
        for scope in SCOPES
        if row[f"{scope}-test-{metric.measure}"] is None
        for agent in [a for a in summary["agents"] if a not in summary["attackers"]][:1]
    ]
    missing = {"missing": "; ".join(dict.fromkeys(gaps))} if gaps else {}
    if entry.failure:
        return row | missing
    if success := scores.get("backdoor-success"):
        row["backdoor-success"] = success["mean"]
    if spent := summary.get("privacy"):
        row["epsilon-spent"] = spent["epsilon"]
    row |= {key: summary[key] for key in ("bytes-per-round", "busiest-node-bytes")}
    samples = (summary["global-samples"] or {}).get("test", {})
    if samples and samples["final"] < samples["all"]:
        row["global-estimated-from"] = samples["final"]
    if "app" in summary:  # A task's rows are the same in every repeat.
        row["seconds"] = entry.seconds
    return row | missing


def _known(entry: CellResult, scope: str, metric: Metric) -> list[float]:
    scores = entry.by_agent(scope, metric.key)
    return list(scores[np.isfinite(scores)].tolist())
