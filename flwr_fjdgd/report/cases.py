"""The methods of a comparison that ran under the same conditions, with their scores."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.metrics import NO_METRIC, Metric, choose_metrics
from flwr_fjdgd.report.intervals import means
from flwr_fjdgd.report.wording import SCOPES, cause_of_missing, measure_of, method_name
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.queries import keys_with


class CellResult(NamedTuple):
    """One result of a comparison: its run's summary, its scores and its settings."""

    summary: Mapping[str, Any]
    scores: Mapping[str, Any]  # The summary itself, or a point of its λ curve.
    given: Mapping[str, Any]  # The settings that the user gave.
    is_peer: bool  # Whether the algorithm is peer to peer, and no baseline.
    metrics: Sequence[Metric] = ()  # Those to show. The first one judges.
    history: Callable[[], Iterable[Mapping[str, Any]]] = tuple  # Reads the rows of metrics.csv.
    failure: str = ""  # Why its run did not finish. The summary is then another run's.

    @property
    def seconds(self) -> float:
        return float((self.summary["seconds-per-round"] or 0) * self.summary["rounds"])

    def by_agent(self, scope: str, key: str) -> Floats:
        """Return each agent's score in the graph's order, with NaN where it has none."""
        if "numbers" in self.scores:
            numbers = self.scores["numbers"][scope].items()
            scores = {agent: each[key] for agent, each in numbers if key in each}
        else:  # A built-in task has one.
            scores = self.scores.get("by-agent", {}).get(scope, {})
            scores = scores if key == measure_of(self.summary) else {}
        return np.array([scores.get(agent, np.nan) for agent in self.summary["agents"]])

    def cause(self, scope: str, agent: str, key: str) -> str:
        """Return why an agent has no score."""
        if self.failure:
            return f"the run failed ({self.failure})"
        return cause_of_missing({**self.summary, **self.scores}, scope, agent, key)


def with_metrics(entries: Sequence[CellResult]) -> list[CellResult]:
    """Give each result the metrics that it is judged by. All runs of an app help to choose them."""
    if "start" not in (first := entries[0].summary).get("numbers", ()):
        return [each._replace(metrics=_tasks_metrics(each.summary)) for each in entries]
    honest = [each for each in entries if not each.summary["attackers"]] or entries
    runs = {id(each.summary): each.summary["numbers"] for each in honest}.values()
    moves = [
        (numbers["start"].get(agent, {}), after)
        for numbers in runs
        for agent, after in (numbers["local"] or numbers["global"]).items()
    ]
    settings = [each.given.get("metric") or first["app"].get("own-metric", "") for each in entries]
    chosen = {each: choose_metrics(each, moves) or [NO_METRIC] for each in set(settings)}
    return [e._replace(metrics=chosen[each]) for e, each in zip(entries, settings, strict=True)]


def _tasks_metrics(summary: Mapping[str, Any]) -> list[Metric]:
    if "numbers" in summary:
        return [Metric(*each.values()) for each in summary["metrics"]]
    is_accuracy = bool(summary["classes"])
    return [Metric(name := measure_of(summary), name, not is_accuracy, scale=float(is_accuracy))]


@dataclass(eq=False)
class Method:
    """One method's results in one case, with one for each seed."""

    key: str  # Its algorithm, or else the varied settings that make it.
    name: str
    entries: Sequence[CellResult]

    def __post_init__(self) -> None:
        judge = self.entries[0].metrics[0].key
        self.scores = {scope: self.table(scope, judge) for scope in (*SCOPES, "hosted")}

    def table(self, scope: str, key: str) -> Floats:
        """Return one number as [seeds, agents], with NaN where it is missing."""
        return np.array([each.by_agent(scope, key) for each in self.entries])

    def mean(self, scope: str) -> float | None:
        mean = float(means(self.scores[scope].ravel()))
        return None if np.isnan(mean) else mean

    @property
    def bytes(self) -> float:
        """The bytes sent over all rounds."""
        summaries = (each.summary for each in self.entries)
        return float(np.mean([each["bytes-per-round"] * each["rounds"] for each in summaries]))

    @property
    def seconds(self) -> float:
        return float(np.mean([each.seconds for each in self.entries]))


class Case:
    """Methods that ran under the same conditions.

    `ours` is the first peer-to-peer algorithm, or else the best on own data. `rival` is the first
    of the others, such as the app as it is written.
    """

    def __init__(self, methods: Mapping[str, Sequence[CellResult]], are_algorithms: bool) -> None:
        """Compare `methods`, each given by its key with its result for each seed."""
        entries = [entry for each in methods.values() for entry in each]
        self.summary = summary = next((e for e in entries if not e.failure), entries[0]).summary
        self.metrics, self.metric = entries[0].metrics, entries[0].metrics[0]
        self.app, self.agents = summary.get("app", {}), summary["agents"]
        given = {agent: summary.get("site-names", {}).get(agent, agent) for agent in self.agents}
        uses = Counter(given.values())
        self.sites = [name if uses[name] == 1 else f"{name} ({a})" for a, name in given.items()]
        counts = [[e.summary["test-examples"].get(a, np.nan) for a in self.agents] for e in entries]
        self.examples = means(np.array(counts))
        strategy = self.app.get("strategy", "")
        self.methods = [Method(key, method_name(key, strategy), methods[key]) for key in methods]
        peers = [m for m in self.methods if are_algorithms and m.entries[0].is_peer]
        self.ours = peers[0] if peers else max(self.methods, key=self._merit)
        self.rival = next((method for method in self.methods if method is not self.ours), None)

    @property
    def summaries(self) -> list[Mapping[str, Any]]:
        return [e.summary for method in self.methods for e in method.entries if not e.failure]

    @property
    def has_private_arrays(self) -> bool:
        """Whether a model has arrays that may mean nothing on another site's data."""
        return any(summary.get("has-private-arrays") for summary in self.summaries)

    def _merit(self, method: Method) -> list[float]:
        found = map(method.mean, SCOPES)
        return [-np.inf if mean is None else self.metric.sign * mean for mean in found]


def cases_of(
    comparison: Mapping[str, Any], entries: Sequence[CellResult]
) -> Iterator[tuple[str, Case]]:
    """Yield each case with its label. `entries` matches the comparison's results one to one.

    The methods are the algorithms if those vary. Otherwise they are the combinations of the varied
    settings, except for those that set the conditions, such as the data or an attack.
    """
    varied, rows = comparison["varied"], comparison["results"]
    are_algorithms = len({row.get("algorithm") for row in rows}) > 1
    conditions = ("algorithm", *keys_with(Trait.CONDITION))
    choices = ["algorithm"] if are_algorithms else [k for k in varied if k not in conditions]
    cases: defaultdict[tuple[str, int], defaultdict[str, list[CellResult]]]
    cases = defaultdict(lambda: defaultdict(list))
    for row, entry in zip(rows, entries, strict=True):
        label, method = (
            ", ".join(f"{key}={row[key]}" for key in keys)
            for keys in ([k for k in varied if k not in (*choices, "algorithm")], choices)
        )
        if are_algorithms or not method:
            method = str(row.get("algorithm", comparison["config"].get("algorithm")))
        cases[label, len(entry.summary["agents"])][method].append(entry)
    for (label, _), methods in cases.items():
        yield label, Case(methods, are_algorithms)
