"""Reading the metrics in an app's replies, and choosing the one to judge models by."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from flwr.app import RecordDict

from flwr_fjdgd.apps.records import Metrics, apps_records
from flwr_fjdgd.errors import InputError, suggestion

DISTANCES_ONLY_NOTE = (
    "defense=auto cannot test models on the nodes' data, so it goes by distances alone."
)
EXAMPLES = "num-examples"  # The key of a reply's weight among its metrics, whatever the app's is.

# An accuracy comes first: a loss is dominated by the classes that an honest neighbor lacks.
ACCURACY = re.compile(r"(^|[^a-z])acc", re.IGNORECASE)
LOSS = re.compile(r"loss|err|mse|mae", re.IGNORECASE)
LOWER_IS_BETTER = re.compile(
    r"perplex|entropy|brier|(^|[^a-z])(ppl|wer|cer|nll|mape)", re.IGNORECASE
)
HIGHER_IS_BETTER = re.compile(
    r"acc|auc|f1|precision|recall|dice|iou|bleu|rouge|ndcg|psnr|ssim|reward|(^|[^a-z])(r2|map)",
    re.IGNORECASE,
)


class Metric(NamedTuple):
    """The app's evaluation metric by which models are compared, such as its accuracy."""

    key: str  # The metric's key in the app's reply.
    measure: str  # Its name in summaries, such as "accuracy" in local-test-accuracy.
    is_loss: bool  # Whether lower is better.


def metrics_in(reply: RecordDict, weight_key: str = EXAMPLES) -> Metrics:
    """Return the finite metrics in an app's reply, with its example count under `EXAMPLES`."""
    reply = apps_records(reply)
    status = reply.config_records.get("evaluateres.status", {"code": 0})
    records: list[Mapping[str, object]] = [
        *reply.metric_records.values(),
        *(record for name, record in reply.config_records.items() if name.endswith("res.metrics")),
    ]
    numbers: Metrics = {}
    for record in () if status["code"] else records:
        for key, value in record.items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                numbers.setdefault(EXAMPLES if key in (weight_key, "num_examples") else key, value)
    return {key: float(value) for key, value in numbers.items() if math.isfinite(value)}


def first_key(metrics: Metrics, pattern: re.Pattern[str]) -> str | None:
    return next((key for key in metrics if pattern.search(key)), None)


def quality_metrics(metrics: Metrics) -> Metrics:
    """Return the metrics that tell how good a model is, and not, say, how long the test took."""
    patterns = (HIGHER_IS_BETTER, LOSS, LOWER_IS_BETTER)
    return {k: v for k, v in metrics.items() if any(p.search(k) for p in patterns)} or metrics


def choose_metric(metrics: Metrics, setting: str) -> Metric | None:
    """Return the metric that the setting names, or else the first accuracy, loss or number."""
    keys, key = [key for key in metrics if key != EXAMPLES], setting.lstrip("+-")
    if key and key not in keys:
        raise InputError(
            f"metric={setting} is not a number that the app's evaluation returns. "
            f"{suggestion(key, keys)}"
        )
    # The older API demands a loss, for which an app with another metric may return 0.
    informative = {name: metrics[name] for name in keys if metrics[name] or not LOSS.search(name)}
    found = (first_key(informative, pattern) for pattern in (ACCURACY, LOSS, HIGHER_IS_BETTER))
    key = key or next(filter(None, [*found, *informative, *keys]), "")
    if not key:
        return None
    is_accuracy = bool(ACCURACY.search(key))
    is_loss = not is_accuracy and bool(LOSS.search(key) or LOWER_IS_BETTER.search(key))
    if setting.startswith(("+", "-")):
        is_loss = setting.startswith("-")
    elif not (is_loss or HIGHER_IS_BETTER.search(key)):
        warnings.warn(
            f"A higher {key!r} is taken to be better. Set metric=-{key} if a lower one is, or "
            f"metric=+{key} to confirm it.",
            stacklevel=1,
        )
    plain = "loss" if "loss" in key.lower() else re.sub(r"\W+|_", "-", key.lower())
    return Metric(key, "accuracy" if is_accuracy else plain, is_loss)


def error_in(reply: RecordDict) -> tuple[float, bool] | None:
    """Return the error in an evaluation reply and whether it is a rate, or None if it has none.

    The error is one minus the first accuracy, or else the first loss.
    """
    records: list[Mapping[str, object]] = [
        *reply.metric_records.values(),
        *reply.config_records.values(),
    ]
    numbers = [(k, float(v)) for r in records for k, v in r.items() if isinstance(v, int | float)]
    for key, value in numbers:
        if ACCURACY.search(key) and not value < 0 and not value > 100:
            return 1 - value / (100 if value > 1 else 1), True
    return next(((value, False) for key, value in numbers if LOSS.search(key)), None)


def sampling_margin(reply: RecordDict, weight_key: str) -> float:
    """Return the sampling margin of an error rate, on as many examples as the reply has."""
    return float(1.5 / np.sqrt(max(metrics_in(reply, weight_key).get(EXAMPLES, 100), 1)))
