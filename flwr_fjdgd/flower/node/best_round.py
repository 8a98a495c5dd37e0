"""`keep-best` on an app's node: the model of the round with the best score stays in its state."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from flwr_fjdgd.apps.records import PREFIX, Metrics
from flwr_fjdgd.core.learning.metrics import Metric

BEST_MODEL, BEST_FACTS = f"{PREFIX}.app.best", f"{PREFIX}.app.best-round"


class Best(NamedTuple):
    model: ArrayRecord
    round: int
    stubbornness: float


def best_in(state: RecordDict) -> Best | None:
    if BEST_MODEL not in state:
        return None
    facts = cast(dict[str, float], state.config_records[BEST_FACTS])
    return Best(state.array_records[BEST_MODEL], int(facts["round"]), facts["stubbornness"])


def offer(
    state: RecordDict, metric: Metric | None, numbers: Metrics, now: Callable[[], Best]
) -> None:
    """Keep the present model if its `numbers` beat those of the best one so far."""
    if not metric or math.isnan(score := metric.sign * numbers.get(metric.key, math.nan)):
        return
    known = state.config_records.get(BEST_FACTS, ConfigRecord())
    judge = f"{metric.direction} {metric.key}"  # Scores by another metric do not compare.
    if known.get("judge") != judge or score > cast(float, known["score"]):
        state[BEST_MODEL], round, stubbornness = now()
        state[BEST_FACTS] = ConfigRecord(
            {"judge": judge, "score": score, "round": round, "stubbornness": stubbornness}
        )
