"""The answer to an app's owner: which method does better on the app, by how much, and how surely."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from flwr_fjdgd.choices import SERVER_ALGORITHMS
from flwr_fjdgd.core.network import Floats
from flwr_fjdgd.report.wording import (
    CANNOT_TELL,
    GAINS,
    LOSES,
    label_of,
    method_name,
    shown,
    size_of,
)

SCOPES = {"local": "own data", "global": "everyone's data"}
NOT_FOR_THE_APP = (
    "attack",
    "num_attackers",
    "drop_rate",
    "update_noise",
    "algorithm",
    "seed",
    "trade_off",
)
MOST_CASES = 12

Entry = tuple[
    Mapping[str, Any], Mapping[str, Any], Mapping[str, Any]
]  # A summary, scores, settings.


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


@dataclass
class Method:
    """One method's results in one case. `scores` are [seeds, agents], with NaN for none."""

    algorithm: str
    name: str
    scores: dict[str, Floats]
    bytes: float  # In all rounds.
    seconds: float
    entries: Sequence[Entry]

    def mean(self, scope: str) -> float | None:
        known = self.scores[scope][np.isfinite(self.scores[scope])]
        return float(known.mean()) if known.size else None


class Case:
    """The methods that ran under one combination of the other varied settings."""

    def __init__(self, rows: Sequence[tuple[Mapping[str, Any], Entry]], algorithm: str) -> None:
        summary = next((e[0] for _, e in rows if e[0]["metric"]["key"]), rows[0][1][0])
        self.metric, self.app = summary["metric"], summary["app"]
        self.sign = -1 if self.metric["is-loss"] else 1
        self.agents = summary["agents"]
        self.examples = np.array([summary["test-examples"].get(a, np.nan) for a in self.agents])
        groups = defaultdict(list)
        for row, entry in rows:
            groups[str(row.get("algorithm", algorithm))].append((row, entry))
        self.methods = [self._method(name, group) for name, group in groups.items()]
        is_peer = [m for m in self.methods if m.algorithm not in (*SERVER_ALGORITHMS, "local")]
        self.ours = next(iter(is_peer), None)
        self.rivals = [method for method in self.methods if method is not self.ours]

    def _method(self, algorithm: str, group: Sequence[tuple[Mapping[str, Any], Entry]]) -> Method:
        entries = [entry for _, entry in group]
        by_agent = [scores.get("by-agent", {}) for _, scores, _ in entries]
        scores = {
            scope: np.array(
                [[each.get(scope, {}).get(a, np.nan) for a in self.agents] for each in by_agent]
            )
            for scope in SCOPES
        }
        sent = np.mean([row["bytes-per-round"] * entry[0]["rounds"] for row, entry in group])
        seconds = np.mean([row["seconds"] for row, _ in group])
        name = method_name(algorithm, self.app["strategy"])
        return Method(algorithm, name, scores, float(sent), float(seconds), entries)

    def difference(self, one: Method, other: Method, scope: str) -> Difference | None:
        """Pair the methods by node and seed. The margin counts the spread over both, and for an
        accuracy on everyone's data, which all nodes share, the sampling of the test rows too."""
        gains = np.ma.masked_invalid(self.sign * (one.scores[scope] - other.scores[scope]))
        if not gains.count():
            return None
        terms = [_variance_of_mean(gains.mean(axis=axis).compressed()) for axis in (0, 1)]
        if scope == "global" and (rows := np.nansum(self.examples)):
            terms.append((self._sampling(one.mean(scope), other.mean(scope), rows), np.inf))
        return Difference(float(gains.mean()), _margin(terms))

    def gains(self) -> list[dict[str, Any]]:
        """Return each node's gain on its own data over the first rival, as a rule the app itself."""
        if not (self.ours and self.rivals):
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
            row |= {rival.algorithm: float(theirs.mean()), self.ours.algorithm: float(ours.mean())}
            row |= {"gain": found.gain, "low": None, "high": None, "verdict": CANNOT_TELL}
            if sampling or len(gain) > 1:
                verdict = GAINS if found.is_better else LOSES if found.is_worse else CANNOT_TELL
                row |= {"low": found.gain - found.margin, "high": found.gain + found.margin}
                row |= {"verdict": verdict}
            rows.append(row)
        return rows

    def _sampling(self, one: float | None, other: float | None, rows: float) -> float:
        """Return the variance of the difference of two accuracies, each on so many rows."""
        if self.metric["measure"] != "accuracy" or one is None or other is None or not rows > 0:
            return 0.0
        scale = 100 if max(one, other) > 1 else 1
        shares = (np.clip([one / scale, other / scale], 0, 1) * rows + 1) / (
            rows + 2
        )  # Agresti, Caffo.
        return float(scale**2 * (shares * (1 - shares)).sum() / (rows + 2))

    def sentences(self) -> Iterator[str]:
        yield self.choice()
        for scope in SCOPES:
            if line := self._winner(scope):
                yield line
        if self.ours and self.rivals:
            yield self._against(self.ours, self.rivals[0])

    def choice(self) -> str:
        """Say what to do. A rival is the better choice unless ours clearly beats it on some score."""
        ours = self.ours
        if not any(m.mean(scope) is not None for m in self.methods for scope in SCOPES):
            return (
                "There is no verdict, since the app gives no score, on its nodes or on its server."
            )
        if not (ours and self.rivals):
            return "There is no verdict, since it takes a peer-to-peer method and a rival."
        found = [
            (rival, {s: d for s in SCOPES if (d := self.difference(ours, rival, s))})
            for rival in self.rivals
        ]
        if not any(differences for _, differences in found):
            return "There is no verdict, since no two methods both have finite scores."
        unbeaten = [(r, ds) for r, ds in found if ds and not any(d.is_better for d in ds.values())]
        if unbeaten:
            # Of several, the one with the clearest lead is named, and else the first.
            rival, differences = max(unbeaten, key=lambda p: sum(d.is_worse for d in p[1].values()))
            opening = (
                "Keep the app as it is" if rival.algorithm == "app" else f"Choose {rival.name}"
            )
            if leads := [SCOPES[scope] for scope, d in differences.items() if d.is_worse]:
                return f"{opening}: it is better than {ours.name} on {' and on '.join(leads)}."
            return f"{opening}, or compare with more --seeds: {ours.name} is not clearly better."
        line = f"{ours.name} is a good choice: it clearly beats each rival on one score at least."
        for scope, purpose in {
            "local": "own data counts",
            "global": "everyone's data counts",
        }.items():
            ahead = [(d[scope].gain, r.name) for r, d in found if scope in d and d[scope].is_worse]
            if ahead:
                line += f" If only {purpose}, {min(ahead)[1]} is the better choice."
        return line

    def _winner(self, scope: str) -> str | None:
        means = {
            at: mean for at, m in enumerate(self.methods) if (mean := m.mean(scope)) is not None
        }
        ranked = [self.methods[at] for at in sorted(means, key=lambda at: -self.sign * means[at])]
        if len(ranked) < 2 or not (lead := self.difference(ranked[0], ranked[1], scope)):
            return None
        first, second = (f"{m.name} ({self._shown(m.mean(scope) or 0)})" for m in ranked[:2])
        by = f"{self._shown(lead.gain)} ± {self._shown(lead.margin)}"
        measure = label_of(self.metric["measure"])
        if lead.is_better:
            return f"On {SCOPES[scope]}, {first} has the best {measure}, ahead of {second} by {by}."
        return f"On {SCOPES[scope]}, {first} and {second} have the best {measure}, too close to call: {by}."

    def _against(self, ours: Method, rival: Method) -> str:
        changes = [
            f"{self._shown(abs(d.gain))} ± {self._shown(d.margin)} {'better' if d.gain >= 0 else 'worse'} on {place}"
            for scope, place in SCOPES.items()
            if (d := self.difference(ours, rival, scope))
        ]
        scores = f"is {', and '.join(changes)}. It " if changes else ""
        return (
            f"Against {rival.name}, {ours.name} {scores}sends {size_of(ours.bytes)} instead of "
            f"{size_of(rival.bytes)}, and trains for {ours.seconds:.1f} s instead of {rival.seconds:.1f} s."
        )

    def _shown(self, value: float) -> str:
        return shown(value, self.metric["measure"])

    def points(self) -> list[dict[str, Any]]:
        """Return what the plot shows: each method's two means, and the λ curve of ours."""
        points = []
        for method in self.methods:
            point = {"name": method.name, "is-ours": method is self.ours, "curve": []}
            if method is self.ours:
                point["curve"] = self._curve([summary for summary, _, _ in method.entries])
                chosen = [g.get("stubbornness", s["stubbornness"]) for s, _, g in method.entries]
                values = [
                    s["stubbornness"] if isinstance(c, str) else c
                    for c, (s, _, _) in zip(chosen, method.entries, strict=True)
                ]
                point["stubbornness"] = float(np.median(np.hstack(values)))
            points.append(point | {scope: method.mean(scope) for scope in SCOPES})
        return points

    def _curve(self, summaries: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        scores = defaultdict(list)
        for row in (row for summary in summaries for row in summary["trade-off"]):
            for scope in SCOPES:
                scores[row["stubbornness"], scope] += row["by-agent"][scope].values()
        return [
            {"stubbornness": value}
            | {s: float(np.mean(scores[value, s])) if scores[value, s] else None for s in SCOPES}
            for value in sorted({value for value, _ in scores})
        ]

    def lines_to_paste(self) -> str:
        if not self.ours:
            return ""
        given = self.ours.entries[0][2]
        chosen = {k: v for k, v in given.items() if not k.startswith(NOT_FOR_THE_APP)}
        arguments = {"preset": "recommended"} | chosen
        arguments |= {} if self.ours.algorithm == "fj-dgd-2" else {"algorithm": self.ours.algorithm}
        arguments |= {"proximal_mu": self.app["proximal-mu"]} if "proximal-mu" in self.app else {}
        kind = "LegacyFJDGD" if self.app["is-legacy"] else "FJDGD"
        written = ", ".join(
            f"{k}={json.dumps(v) if isinstance(v, str) else v}" for k, v in arguments.items()
        )
        return (
            "# In the ClientApp's module, first among its mods:\n"
            "from flwr_fjdgd import fjdgd_mod\n"
            f"app = ClientApp({'client_fn=client_fn, ' * self.app['is-legacy']}mods=[fjdgd_mod])\n\n"
            f"# In the ServerApp's, for {self.app['strategy']}. Keep the arguments that FedAvg takes too:\n"
            f"from flwr_fjdgd import {kind}\n"
            f"strategy = {kind}({written})"
        )


def answer_of(comparison: Mapping[str, Any], entries: Sequence[Entry]) -> dict[str, Any]:
    """Return the parts of an app's comparison.json that its report shows. There is an entry for
    each result. The first case is told in full, and each other one in a line."""
    others = [key for key in comparison["varied"] if key != "algorithm"]
    grouped = defaultdict(list)
    for row, entry in zip(comparison["results"], entries, strict=True):
        grouped[", ".join(f"{key}={row[key]}" for key in others)].append((row, entry))
    cases = {
        label: Case(rows, comparison["config"].get("algorithm", ""))
        for label, rows in grouped.items()
    }
    (label, case), *rest = cases.items()
    lines = list(case.sentences())
    lines[0] = f"With {label}: {lines[0]}" if label else lines[0]
    lines += [f"With {label}: {other.choice()}" for label, other in rest[:MOST_CASES]]
    summary = entries[0][0]
    return {
        "app": case.app | {"nodes": len(case.agents), "rounds": summary["rounds"], "case": label},
        "metric": case.metric,
        "answer": lines,
        "points": case.points(),
        "gains": case.gains(),
        "lines-to-paste": case.lines_to_paste(),
    }


def _variance_of_mean(values: Floats) -> tuple[float, float]:
    """Return it with its degrees of freedom. One value tells nothing of it."""
    count = len(values)
    return (float(values.var(ddof=1)) / count, count - 1) if count > 1 else (0.0, np.inf)


def _margin(terms: Sequence[tuple[float, float]]) -> float:
    """Return the half-width of a 95% interval for a sum of variances (Welch and Satterthwaite)."""
    total = sum(variance for variance, _ in terms)
    spread = sum(variance**2 / freedom for variance, freedom in terms)
    return float(stdtrit(min(total**2 / spread, 1e6) if spread else 1e6, 0.975) * np.sqrt(total))
