"""An app's evaluate function as the test of neighbors' models."""

import re
from collections.abc import Callable, Mapping

import numpy as np
from flwr.app import ArrayRecord, Context, RecordDict

Evaluate = Callable[[ArrayRecord, Context], RecordDict]

BY_DISTANCE = "defense=auto cannot test models on the nodes' data, so it goes by distances alone."

# An accuracy comes first: a loss is dominated by the classes that an honest neighbor lacks.
ACCURACY = re.compile(r"(^|[^a-z])acc", re.IGNORECASE)
LOSS = re.compile(r"loss|err|mse|mae", re.IGNORECASE)


def error_in(reply: RecordDict) -> tuple[float, bool] | None:
    """Return the first accuracy's complement or else the first loss, and whether it is a rate."""
    records: list[Mapping[str, object]] = [
        *reply.metric_records.values(),
        *reply.config_records.values(),
    ]
    numbers = [(k, float(v)) for r in records for k, v in r.items() if isinstance(v, int | float)]
    for key, value in numbers:
        if ACCURACY.search(key) and not value < 0 and not value > 100:
            return 1 - value / (100 if value > 1 else 1), True
    return next(((value, False) for key, value in numbers if LOSS.search(key)), None)


def chance(reply: RecordDict) -> float:
    """Return what chance alone can make of an error rate, on as many examples as the reply has."""
    counts = (v for r in reply.metric_records.values() for k, v in r.items() if "examples" in k)
    count = next((each for each in counts if isinstance(each, int | float)), 100)
    return float(1.5 / np.sqrt(max(count, 1)))
