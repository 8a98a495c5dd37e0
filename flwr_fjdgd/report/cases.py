"""The methods of a comparison, paired by agent and seed, with 95% intervals."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, is_loss, measure_of, method_name

SCOPES = {"local": "own data", "global": "everyone's data"}


class CellResult(NamedTuple):
    """One result of a comparison: its run's summary, its scores and its settings."""

    summary: Mapping[str, Any]
    scores: Mapping[str, Any]  # The summary itself, or a point of its λ curve.
    given: Mapping[str, Any]  # The settings that the user gave.
    is_peer: bool  # Whether the algorithm is peer to peer, and no baseline.

    @property
    def seconds(self) -> float:
        return float((self.summary["seconds-per-round"] or 0) * self.summary["rounds"])

    def by_agent(self, scope: str) -> list[float]:
        """Return each agent's score in the graph's order, with NaN where it has none."""
        scores = self.scores.get("by-agent", {}).get(scope, {})
        return [scores.get(agent, np.nan) for agent in self.summary["agents"]]


class Difference(NamedTuple):
    """How much better one method is than another, with the margin of a 95% interval."""

    gain: float
    margin: float

    @property
    def is_better(self) -> bool:
        return self.gain > self.margin

    @property
    def is_worse(self) -> bool:
        return self.gain < -self.margin


@dataclass(eq=False)
class Method:
    """One method's results in one case. `scores` are [seeds, agents], with NaN where missing."""

    key: str  # Its algorithm, or else the varied settings that make it.
    name: str
    scores: dict[str, Floats]
    bytes: float  # The bytes sent over all rounds.
    seconds: float
    entries: Sequence[CellResult]

    def mean(self, scope: str) -> float | None:
        known = self.scores[scope][np.isfinite(self.scores[scope])]
        return float(known.mean()) if known.size else None


class Case:
    """Methods that ran under the same conditions, one of which is set against the others.

    That one, `ours`, is the first peer-to-peer algorithm, or else the best on own data.
    """

    def __init__(self, methods: Mapping[str, Sequence[CellResult]], are_algorithms: bool) -> None:
        """Compare `methods`, each given by its key with its result for each seed."""
        summaries = [entry.summary for entries in methods.values() for entry in entries]
        summary = next((s for s in summaries if s.get("metric", {}).get("key")), summaries[0])
        measure, self.sign = measure_of(summary), -1 if is_loss(summary) else 1
        self.metric = summary.get(
            "metric", {"key": measure, "measure": measure, "is-loss": self.sign < 0}
        )
        self.app, self.agents = summary.get("app", {}), summary["agents"]
        self.examples = np.array([summary["test-examples"].get(a, np.nan) for a in self.agents])
        sampled = (summary.get("global-samples") or {}).get("test", {}).get("final")
        self.global_examples = sampled or np.nansum(self.examples)
        self.methods = [self._method(key, entries) for key, entries in methods.items()]
        peers = [m for m in self.methods if are_algorithms and m.entries[0].is_peer]
        self.ours = peers[0] if peers else max(self.methods, key=self._merit)
        self.rivals = [method for method in self.methods if method is not self.ours]

    def _merit(self, method: Method) -> list[float]:
        means = map(method.mean, SCOPES)
        return [-np.inf if mean is None else self.sign * mean for mean in means]

    def _method(self, key: str, entries: Sequence[CellResult]) -> Method:
        scores = {scope: np.array([each.by_agent(scope) for each in entries]) for scope in SCOPES}
        sent = np.mean(
            [each.summary["bytes-per-round"] * each.summary["rounds"] for each in entries]
        )
        seconds = np.mean([each.seconds for each in entries])
        name = method_name(key, self.app.get("strategy", ""))
        return Method(key, name, scores, float(sent), float(seconds), entries)

    def difference(self, one: Method, other: Method, scope: str) -> Difference | None:
        """Return how much better `one` scores than `other`, paired by node and seed.

        The margin counts the variance over both nodes and seeds. All nodes share the global test
        data, so in the global scope it also counts the sampling of the test rows: by the binomial
        for an accuracy, and otherwise by the spread over the nodes' own test sets.
        """
        gains = np.ma.masked_invalid(self.sign * (one.scores[scope] - other.scores[scope]))
        if not gains.count():
            return None
        terms = [_variance_of_mean(gains.mean(axis=axis).compressed()) for axis in (0, 1)]
        if scope == "global" and self.metric["measure"] != "accuracy":
            own = np.ma.masked_invalid(one.scores["local"] - other.scores["local"])
            terms.append(_variance_of_mean(own.mean(axis=0).compressed()))
        elif scope == "global" and (rows := self.global_examples):
            terms.append((self._sampling(one.mean(scope), other.mean(scope), rows), np.inf))
        return Difference(float(gains.mean()), _margin(terms))

    def gains(self) -> list[dict[str, Any]]:
        """Return each agent's gain on its own data over the first rival, such as FedAvg."""
        if not self.rivals:
            return []
        rows, rival = [], self.rivals[0]
        for at, agent in enumerate(self.agents):
            ours, theirs = self.ours.scores["local"][:, at], rival.scores["local"][:, at]
            if not (known := np.isfinite(ours - theirs)).any():
                continue
            ours, theirs = ours[known], theirs[known]
            sampling = self._sampling(ours.mean(), theirs.mean(), self.examples[at])
            gain = self.sign * (ours - theirs)
            found = Difference(
                float(gain.mean()), _margin([_variance_of_mean(gain), (sampling, np.inf)])
            )
            row = {"agent": agent, "rows": int(np.nan_to_num(self.examples[at]))}
            row |= {rival.key: float(theirs.mean()), self.ours.key: float(ours.mean())}
            row |= {"gain": found.gain, "low": None, "high": None, "verdict": CANNOT_TELL}
            if sampling or len(gain) > 1:
                verdict = GAINS if found.is_better else LOSES if found.is_worse else CANNOT_TELL
                row |= {"low": found.gain - found.margin, "high": found.gain + found.margin}
                row |= {"verdict": verdict}
            rows.append(row)
        return rows

    def _sampling(self, one: float | None, other: float | None, rows: float) -> float:
        """Return the sampling variance of the difference of two accuracies on `rows` rows each."""
        if self.metric["measure"] != "accuracy" or one is None or other is None or not rows > 0:
            return 0.0
        scale = 100 if max(one, other) > 1 else 1
        # The Agresti-Caffo adjustment adds one success and one failure to each sample.
        shares = (np.clip([one / scale, other / scale], 0, 1) * rows + 1) / (rows + 2)
        return float(scale**2 * (shares * (1 - shares)).sum() / (rows + 2))

    def points(self) -> list[dict[str, Any]]:
        """Return a chart point for each method: its name and its mean local and global score.

        Our method's point also has its λ and its trade-off curve.
        """
        points = []
        for method in self.methods:
            point = {"name": method.name, "is-ours": method is self.ours, "curve": []}
            if method is self.ours:
                point["curve"] = _curve([entry.summary for entry in method.entries])
                values = [entry.scores.get("stubbornness", 0) for entry in method.entries]
                point["stubbornness"] = float(np.median(np.hstack(values)))
            points.append(point | {scope: method.mean(scope) for scope in SCOPES})
        return points


def _curve(summaries: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    scores: defaultdict[tuple[float, str], list[float]] = defaultdict(list)
    for row in (row for summary in summaries for row in summary["trade-off"]):
        for scope in SCOPES:
            scores[row["stubbornness"], scope] += row["by-agent"][scope].values()
    return [
        {"stubbornness": value}
        | {s: float(np.mean(scores[value, s])) if scores[value, s] else None for s in SCOPES}
        for value in sorted({value for value, _ in scores})
    ]


def _variance_of_mean(values: Floats) -> tuple[float, float]:
    """Return the variance of the mean and its degrees of freedom, or (0, inf) for one value."""
    count = len(values)
    return (float(values.var(ddof=1)) / count, count - 1) if count > 1 else (0.0, np.inf)


def _margin(terms: Sequence[tuple[float, float]]) -> float:
    """Return the half-width of a 95% Welch t-interval for a sum of independent estimates.

    `terms` has the (variance, degrees of freedom) of each estimate.
    """
    total = sum(variance for variance, _ in terms)
    spread = sum(variance**2 / freedom for variance, freedom in terms)
    return float(stdtrit(min(total**2 / spread, 1e6) if spread else 1e6, 0.975) * np.sqrt(total))
