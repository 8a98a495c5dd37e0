"""An existing app's metrics, for each agent and over all of them."""

from collections import defaultdict
from collections.abc import Callable, Mapping

from flwr.app import MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg

from flwr_fjdgd.flower.records import EARLIER, apps_records

Aggregator = Callable[[list[RecordDict], str], MetricRecord]


class MetricLog:
    def __init__(self, aggregate: Aggregator | None, weight_key: str) -> None:
        self.aggregate = aggregate or FedAvg().train_metrics_aggr_fn
        self.weight_key = weight_key
        self.clear()

    def clear(self) -> None:
        self.by_agent: dict[int, dict[str, MetricRecord]] = {}
        self.overall: dict[int, MetricRecord] = {}

    def add(self, round: int, replies: Mapping[str, RecordDict]) -> MetricRecord | None:
        """File each agent's reply, which may also bring the metrics of earlier rounds."""
        rounds: defaultdict[int, dict[str, RecordDict]] = defaultdict(dict)
        for agent, content in replies.items():
            for key, record in content.metric_records.items():
                if key.startswith(EARLIER):
                    number, _, name = key.removeprefix(EARLIER).partition(".")
                    rounds[int(number)].setdefault(agent, RecordDict())[name] = record
            rounds[round][agent] = apps_records(content)
        for earlier, contents in sorted(rounds.items()):
            self._add_round(earlier, contents)
        return self.overall.get(round)

    def _add_round(self, round: int, contents: Mapping[str, RecordDict]) -> None:
        metrics = {
            agent: next(iter(content.metric_records.values()))
            for agent, content in contents.items()
            if content.metric_records
        }
        if metrics:
            self.by_agent[round] = metrics
        # A node with no examples has no say, and its metrics are often NaN.
        if counted := [contents[a] for a, record in metrics.items() if record.get(self.weight_key)]:
            self.overall[round] = self.aggregate(counted, self.weight_key)
