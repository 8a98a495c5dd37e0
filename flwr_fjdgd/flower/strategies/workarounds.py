"""Reading from the call stack what the loop that drives a strategy does not send.

No message tells how many rounds there will be, or holds the server's own evaluation or its last
model. They are arguments and attributes of Flower's public `Strategy.start`, `Server` and
`LegacyContext`, so they are read from the callers. An app's own loop may provide none of them.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

from flwr.app import ArrayRecord, MetricRecord, RecordDict
from flwr.server import LegacyContext, Server
from flwr.serverapp.strategy import Result, Strategy

from flwr_fjdgd.apps.metrics import metrics_in
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.flower.strategies.proxies import to_arrays, to_parameters


@dataclass
class Loop:
    strategy: Any = None
    rounds: int | None = None
    evaluate: Callable[[int, ArrayRecord], Metrics] | None = None  # The server's own evaluation.
    last_model: Callable[[], ArrayRecord | None] = lambda: None


def callers(frame: FrameType | None = None) -> Iterator[tuple[FrameType, object]]:
    """Yield each calling frame, from the innermost, with the object whose method it runs."""
    frame = frame or inspect.currentframe()
    while frame:
        yield frame, frame.f_locals.get("self") if "self" in frame.f_code.co_varnames else None
        frame = frame.f_back


def calling_loop() -> Loop:
    """Return what is known of the nearest Flower loop on the call stack, if there is one."""
    for frame, owner in callers():
        name = frame.f_code.co_name
        if isinstance(owner, Strategy) and name == "start":
            return _of_start(owner, frame.f_locals)
        if isinstance(owner, Server) and name == "fit":
            return _of_server(owner, frame.f_locals.get("num_rounds"))
        if "context" in frame.f_code.co_varnames and isinstance(
            context := frame.f_locals.get("context"), LegacyContext
        ):
            return _of_workflow(context)
    return Loop()


def _of_start(strategy: Strategy, names: dict[str, Any]) -> Loop:
    function, rounds = names.get("evaluate_fn"), names.get("num_rounds")
    result = next((value for value in names.values() if isinstance(value, Result)), None)

    def evaluate(round: int, arrays: ArrayRecord) -> Metrics:
        found = function(round, arrays) if function else None
        return metrics_in(RecordDict({"metrics": MetricRecord(dict(found or {}))}))

    return Loop(
        strategy,
        rounds if isinstance(rounds, int) else None,
        evaluate if function else None,
        lambda: result.arrays if result else None,
    )


def _of_server(server: Server, rounds: int | None) -> Loop:
    strategy = server.strategy
    return Loop(strategy, rounds, _evaluator(strategy), lambda: to_arrays(server.parameters))


def _of_workflow(context: LegacyContext) -> Loop:
    return Loop(
        context.strategy,
        context.config.num_rounds,
        _evaluator(context.strategy),
        lambda: context.state.array_records.get("parameters"),
    )


def _evaluator(strategy: Any) -> Callable[[int, ArrayRecord], Metrics]:
    def evaluate(round: int, arrays: ArrayRecord) -> Metrics:
        if not (found := strategy.evaluate(round, to_parameters(arrays))):
            return {}
        values = {"loss": found[0], **found[1]}.items()
        numbers: Any = {k: float(v) for k, v in values if hasattr(v, "__float__")}
        return metrics_in(RecordDict({"metrics": MetricRecord(numbers)}))

    return evaluate
