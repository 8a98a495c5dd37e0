"""Reading the numbers in an app's replies."""

import math
from collections.abc import Iterator, Mapping

from flwr.app import RecordDict

from flwr_fjdgd.apps.records import Metrics, apps_records
from flwr_fjdgd.core.learning.metric_names import hint_of
from flwr_fjdgd.core.learning.metrics import EXAMPLES

DISTANCES_ONLY_NOTE = (
    "defense=auto cannot test models on the nodes' data, so it goes by distances alone."
)
LONGEST_LIST = 100  # A longer list holds predictions, and no score for each class.
SITE_KEY = "site"  # Under this key a reply may give its site's name, for reports.


def metrics_in(reply: RecordDict, weight_key: str = EXAMPLES) -> Metrics:
    """Return the numbers in an app's reply, with its example count under `EXAMPLES`.

    The entries of a list are named as in recall[0].
    """
    numbers: Metrics = {}
    for key, value in _entries(apps_records(reply)):
        name = EXAMPLES if key in (weight_key, "num_examples") else key
        found = {name: value}
        if isinstance(value, list) and len(value) <= LONGEST_LIST:
            found = {f"{name}[{at}]": each for at, each in enumerate(value)}
        for name, number in found.items():
            if isinstance(number, int | float) and not isinstance(number, bool):
                numbers.setdefault(name, float(number))
    return numbers


def _entries(reply: RecordDict) -> Iterator[tuple[str, object]]:
    if not reply.config_records.get("evaluateres.status", {"code": 0})["code"]:
        for record in reply.metric_records.values():
            yield from record.items()
        for name, config in reply.config_records.items():
            yield from config.items() if name.endswith("res.metrics") else ()


def site_in(reply: RecordDict) -> str:
    """Return the name that a reply gives its site, or ""."""
    names = (record.get(SITE_KEY) for record in reply.config_records.values())
    return next((name.strip() for name in names if isinstance(name, str)), "")


def finite(metrics: Mapping[str, float]) -> Metrics:
    return {key: value for key, value in metrics.items() if math.isfinite(value)}


def quality_metrics(metrics: Metrics) -> Metrics:
    """Return the metrics that tell how good a model is, and not, say, how long the test took."""
    return finite({k: v for k, v in metrics.items() if hint_of(k).is_score} or metrics)


def sampling_margin(metrics: Metrics) -> float:
    """Return the sampling margin of an error rate, on as many examples as a reply had."""
    return 1.5 / math.sqrt(max(metrics.get(EXAMPLES, 100), 1))
