"""A comparison's scores by site and method, as they are stored for its tables and charts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from flwr_fjdgd.report.cases import Case, CellResult, Method
from flwr_fjdgd.report.differences import Differences
from flwr_fjdgd.report.intervals import means
from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, SCOPES

Row = dict[str, Any]
UNCOUNTED_ROWS = "the luck of its test rows cannot be counted"
CURVE_POINTS = 200


def site_gains(differences: Differences, method: Method, rival: Method | None) -> list[Row]:
    """Return each site's gain on its own data, with its interval and verdict if it can have one."""
    case, rows = differences.case, []
    for at, agent in enumerate(case.agents):
        if not (rival and (found := differences.at_site(method, rival, at))):
            continue
        pair = np.array([each.scores["local"][:, at] for each in (rival, method)])
        scores = pair[:, np.isfinite(pair).all(axis=0)].mean(axis=1).tolist()
        low, high = (found.gain + s * found.margin if found.is_counted else None for s in (-1, 1))
        verdict = GAINS if found.is_better else LOSES if found.is_worse else CANNOT_TELL
        rows.append(
            {"agent": agent, "rows": int(np.nan_to_num(case.examples[at]))}
            | {rival.key: scores[0], method.key: scores[1]}
            | {"gain": found.gain, "low": low, "high": high, "verdict": verdict}
            | {"site": case.sites[at], "cause": "" if found.is_counted else UNCOUNTED_ROWS}
        )
    return rows


def site_scores(case: Case) -> list[Row]:
    """Return a row for each method and honest site: its λ, its scores, and why any is missing."""
    rows = []
    for method in case.methods:
        columns = {
            (scope, metric): means(method.table(scope, metric.key))
            for metric in case.metrics
            for scope in SCOPES
        }
        for at, agent in enumerate(case.agents):
            if not (honest := [e for e in method.entries if agent not in e.summary["attackers"]]):
                continue
            row = {"agent": agent, "site": case.sites[at], "method": method.key}
            row["rows"] = int(np.nan_to_num(case.examples[at]))
            chosen = [value for entry in honest for value in _stubbornness(entry)[at : at + 1]]
            row["stubbornness"] = float(np.median(chosen)) if chosen else None
            for (scope, metric), values in columns.items():
                name, is_missing = f"{scope}-test-{metric.measure}", np.isnan(values[at])
                row[name] = None if is_missing else float(values[at])
                row[f"{name}-missing"] = honest[0].cause(scope, agent, metric.key) * int(is_missing)
            rows.append(row)
    return rows


def _stubbornness(entry: CellResult) -> list[float]:
    """Return each agent's λ, or [] under a method that has none."""
    if entry.failure or "stubbornness" in entry.summary.get("unread-settings", ()):
        return []
    values = entry.scores.get("stubbornness", [])
    return values if isinstance(values, list) else [values] * len(entry.summary["agents"])


def chart_points(case: Case) -> list[Row]:
    """Return each method's name, its mean scores and their course. Ours also has its λ curve."""
    points = []
    for method in case.methods:
        point = {
            "key": method.key,
            "name": method.name,
            "is-ours": method is case.ours,
            "curve": [],
        }
        if method is case.ours:
            point["curve"] = _trade_off(method.entries, case.metric.key)
            values = [value for entry in method.entries for value in _stubbornness(entry)]
            point["stubbornness"] = float(np.median(values or [0]))
        point["by-round"] = {m.measure: _by_round(method.entries, m.measure) for m in case.metrics}
        points.append(point | {scope: method.mean(scope) for scope in SCOPES})
    return points


def _trade_off(entries: Sequence[CellResult], key: str) -> list[Row]:
    scores: defaultdict[tuple[float, str], list[float]] = defaultdict(list)
    for entry in entries:
        for row in () if entry.failure else entry.summary["trade-off"]:
            for scope in SCOPES:
                scores[row["stubbornness"], scope] += list(
                    entry._replace(scores=row).by_agent(scope, key)
                )
    return [
        {"stubbornness": value} | {scope: _mean(scores[value, scope]) for scope in SCOPES}
        for value in sorted({value for value, _ in scores})
    ]


def _by_round(entries: Iterable[CellResult], measure: str) -> list[tuple[int, float]]:
    """Return the mean score on own data in each evaluated round."""
    scores: defaultdict[int, list[float]] = defaultdict(list)
    rows: Iterable[Mapping[str, Any]] = (row for entry in entries for row in entry.history())
    for row in rows:
        scores[row["round"]].append(row.get(f"local-test-{measure}", np.nan))
    found = [(r, mean) for r in sorted(scores) if (mean := _mean(scores[r])) is not None]
    return found[::-1][:: 1 + len(found) // CURVE_POINTS][::-1]


def _mean(values: Sequence[float]) -> float | None:
    return None if np.isnan(mean := means(np.array(values, float))) else float(mean)
