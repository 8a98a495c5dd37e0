"""What Flower leaves no other way to do. Nothing else in the package does these things.

- It reads the call stack. No message tells how many rounds there will be, holds the server's own
  evaluation or its last model, or names a wrapper around the strategy. They are arguments and
  attributes of Flower's public `Strategy.start`, `Server` and `LegacyContext`. Nor is a mod given
  its `ClientApp`, through which alone a train message can reach the evaluate function.
- It wraps a strategy's methods. Flower has no hook between a strategy and its nodes, and a
  subclass's overrides must see FedAvg's messages, not ours.
- It keeps a global overseer. An app builds its own strategy, where no argument can reach it.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, Protocol

from flwr.app import ArrayRecord, MetricRecord, RecordDict
from flwr.server import ClientManager, LegacyContext, Server
from flwr.serverapp.strategy import Result, Strategy

from flwr_fjdgd.apps.metrics import metrics_in
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.clients.parts.usage import RunKind
from flwr_fjdgd.flower.strategies.proxies import to_arrays, to_parameters
from flwr_fjdgd.settings.model import Settings

if TYPE_CHECKING:
    from flwr_fjdgd.flower.server.app_fleet import AppFleet


@dataclass
class CallingLoop:
    """What is known of the loop that calls a strategy. An app's own loop may tell nothing."""

    strategy: Any = None
    rounds: int | None = None
    evaluate: Callable[[int, ArrayRecord], Metrics] | None = None  # The server's own evaluation.
    last_model: Callable[[], ArrayRecord | None] = lambda: None
    calls_proxies: bool = False  # Whether it reaches the nodes through the strategy's proxies.


def callers(frame: FrameType | None = None) -> Iterator[tuple[FrameType, object]]:
    """Yield each calling frame, from the innermost, with the object whose method it runs."""
    frame = frame or inspect.currentframe()
    while frame:
        yield frame, frame.f_locals.get("self") if "self" in frame.f_code.co_varnames else None
        frame = frame.f_back


def calling_loop() -> CallingLoop:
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
    return CallingLoop()


def _of_start(strategy: Strategy, names: dict[str, Any]) -> CallingLoop:
    function, rounds = names.get("evaluate_fn"), names.get("num_rounds")
    result = next((value for value in names.values() if isinstance(value, Result)), None)

    def evaluate(round: int, arrays: ArrayRecord) -> Metrics:
        found = function(round, arrays) if function else None
        return metrics_in(RecordDict({"metrics": MetricRecord(dict(found or {}))}))

    return CallingLoop(
        strategy,
        rounds if isinstance(rounds, int) else None,
        evaluate if function else None,
        lambda: result.arrays if result else None,
    )


def _of_server(server: Server, rounds: int | None) -> CallingLoop:
    strategy = server.strategy
    return CallingLoop(
        strategy, rounds, _evaluator(strategy), lambda: to_arrays(server.parameters), True
    )


def _of_workflow(context: LegacyContext) -> CallingLoop:
    return CallingLoop(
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


def enclosing(kinds: tuple[type, ...]) -> object | None:
    """Return the nearest object of these kinds whose method is among the callers."""
    return next((owner for _, owner in callers() if isinstance(owner, kinds)), None)


def nodes_awaited_by(thread: int) -> int:
    """Return how many nodes a thread is waiting for in Flower's older API, or else 0."""
    for frame, owner in callers(top) if (top := sys._current_frames().get(thread)) else ():
        if isinstance(owner, ClientManager) and frame.f_code.co_name == "wait_for":
            return int(frame.f_locals["num_clients"])
    return 0


def wrap_methods(strategy: object, *names: str) -> None:
    """Have each call of these methods go through `_around_NAME`, which gets the method first."""
    for name in names:
        around = getattr(strategy, f"_around_{name}")
        setattr(strategy, name, partial(around, getattr(strategy, name)))


class Overseer(Protocol):
    """A trial, as it takes control of an app's own `FJDGD` or `LegacyFJDGD`."""

    def settings_for(self, own: Settings, kind: RunKind) -> Settings:
        """Return the settings to run with, in place of those that the app gave its strategy."""
        ...

    def adopt(self, fleet: "AppFleet") -> None:
        """Take over a run that is about to open. The overseer writes its folder."""
        ...


overseer: Overseer | None = None  # A process runs one ServerApp.
