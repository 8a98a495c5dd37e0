"""An existing app's metrics, for each agent and over all of them."""

from collections.abc import Callable, Mapping

from flwr.app import MetricRecord, RecordDict

from flwr_fjdgd.apps.records import apps_records

MetricAggregator = Callable[[list[RecordDict], str], MetricRecord]


class MetricLog:
    def __init__(self) -> None:
        self.by_agent: dict[int, dict[str, MetricRecord]] = {}
        self.overall: dict[int, MetricRecord] = {}

    def add(self, round: int, contents: Mapping[str, RecordDict]) -> None:
        metrics = {
            agent: next(iter(content.metric_records.values()))
            for agent, content in contents.items()
            if content.metric_records
        }
        if metrics:
            self.by_agent[round] = metrics


def weight_of(content: RecordDict, key: str) -> float:
    value = next((record[key] for record in content.metric_records.values() if key in record), 0)
    return float(value) if isinstance(value, int | float) else 0.0


def for_each_key(aggregate: MetricAggregator) -> MetricAggregator:
    """Return Flower's `aggregate`, applied to each metric over the replies that have it.

    By itself it takes a metric that a reply lacks for 0.
    """

    def combined(contents: list[RecordDict], weight: str) -> MetricRecord:
        merged = [{k: v for r in c.metric_records.values() for k, v in r.items()} for c in contents]
        means = MetricRecord()
        for key in dict.fromkeys(key for each in merged for key in each if key != weight):
            having = [MetricRecord({weight: m[weight], key: m[key]}) for m in merged if key in m]
            means.update(aggregate([RecordDict({"metrics": each}) for each in having], weight))
        return means

    return combined


def aggregated(
    contents: list[RecordDict], aggregate: MetricAggregator, key: str
) -> MetricRecord | None:
    """Aggregate the metrics of the replies that have examples, or return None if none has.

    The metrics of a node with no examples are often NaN.
    """
    counted = [apps_records(content) for content in contents if weight_of(content, key)]
    return aggregate(counted, key) if counted else None
