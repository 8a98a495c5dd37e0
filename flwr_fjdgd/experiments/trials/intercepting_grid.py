"""The grid that an app's ServerApp is given. It stands between the strategy and the nodes."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future

from flwr.app import ArrayRecord, Message, MessageType

from flwr_fjdgd.apps.dialects import dialect_of, is_legacy, model_key
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.trials.grids import SynchronousGrid, answer, readdressed
from flwr_fjdgd.experiments.trials.methods import Method, ModelRequest
from flwr_fjdgd.experiments.trials.nodes import with_seed
from flwr_fjdgd.experiments.trials.updates import UpdateWatch
from flwr_fjdgd.flower.strategies.workarounds import CallingLoop, calling_loop, nodes_awaited_by

MOST_POLLS, POLL_SECONDS = 15, 0.05  # More polls than this, this far apart, mean the app is stuck.
LEAST_NODES = (
    *("min_available_nodes", "min_train_nodes", "min_evaluate_nodes"),
    *("min_available_clients", "min_fit_clients", "min_evaluate_clients"),
)


class InterceptingGrid(SynchronousGrid):
    """A `Grid` that is given to an app's ServerApp in place of Flower's, to intercept messages.

    It groups train and evaluate messages into rounds, and has a `Method` answer them. Messages that
    hold no model go straight to the nodes.
    """

    def __init__(
        self,
        grid: SynchronousGrid,
        seed: int | None,
        method_for: Callable[[ModelRequest, CallingLoop], Method],
        give_up: Callable[[Exception], None],
    ) -> None:
        """Prepare to intercept the messages that a ServerApp sends to the real `grid`.

        `method_for` builds the `Method` that answers them, given the first train message. `seed`
        seeds the nodes' calls in a simulation, and is None otherwise. `give_up` is called with an
        error if the ServerApp is stuck waiting for more nodes than exist.
        """
        super().__init__(grid.run)
        self.grid, self.seed, self.method_for, self.give_up = grid, seed, method_for, give_up
        self.method: Method | None = None
        self.loop = CallingLoop()
        self.failure: BaseException | None = None  # The legacy API hides its threads' errors.
        self._thread = threading.get_ident()
        self._lock = threading.Lock()
        self._queue: list[tuple[Sequence[Message], Future[list[Message]]]] = []
        self._phase: tuple[str, object] | None = None  # The message type and the round's label.
        self._asked: set[int] = set()  # The nodes that were asked in the current phase.
        self._round = self._polls = 0
        self._polled = 0.0
        self._updates = UpdateWatch()

    def get_node_ids(self) -> list[int]:
        nodes = list(self.grid.get_node_ids())
        if threading.get_ident() != self._thread:
            # In the older API the app's thread blocks without calling the grid, but this one polls.
            if (least := nodes_awaited_by(self._thread)) > len(nodes):
                self.give_up(_waits_for(f"{least} nodes", len(nodes), str(least)))
            return nodes
        self._look_at_loop()
        now, strategy = time.monotonic(), self.loop.strategy
        self._polls, self._polled = self._polls + (now - self._polled > POLL_SECONDS), now
        for name in LEAST_NODES:
            is_idle = "evaluate" in name and getattr(strategy, "fraction_evaluate", 1) == 0
            least = getattr(strategy, name, 0)
            if isinstance(least, int) and least > len(nodes) and not is_idle:
                raise _waits_for(f"{least} nodes ({name})", len(nodes), str(least))
        if self._polls > MOST_POLLS and not self._round:
            raise _waits_for("more nodes", len(nodes), "with a greater number")
        return nodes

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        self.timeout = timeout or math.inf
        return super().send_and_receive(messages)

    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        """Return a reply for each message, in their order.

        Flower's legacy API calls this from several threads. The thread that holds the lock also
        serves the messages of the threads that are waiting.
        """
        if threading.get_ident() == self._thread:
            self._look_at_loop()
        self._queue.append((messages, replies := Future[list[Message]]()))
        with self._lock:
            waiting = [self._queue.pop(0) for _ in range(len(self._queue))]
            try:
                if self.failure:
                    raise self.failure
                served = iter(self._serve([message for each, _ in waiting for message in each]))
                for each, future in waiting:
                    future.set_result([next(served) for _ in each])
            except BaseException as error:  # No thread may be left waiting.
                self.failure = error
                for _, future in waiting:
                    future.set_exception(error)
        return replies.result()

    def finish(self) -> None:
        """Score the models, once the app has ended."""
        if self.failure:
            raise self.failure
        self._switch_phase(None)
        if self.method:
            self.method.finish(self.loop)

    def _serve(self, messages: list[Message]) -> list[Message]:
        self._polls, replies = 0, dict[int, Message]()
        # The older API gives its timeout as the lifetime of each message.
        self.grid.timeout = min([self.timeout, *(message.metadata.ttl for message in messages)])
        model_requests = {
            at: model_request
            for at, message in enumerate(messages)
            if (model_request := self._as_model_request(message))
        }
        for kind in (MessageType.TRAIN, MessageType.EVALUATE):
            chosen = {
                at: model_request
                for at, model_request in model_requests.items()
                if _kind(model_request.message) == kind
            }
            if chosen and (kind == MessageType.TRAIN or self.method):
                replies |= zip(chosen, self._hand_over(kind, list(chosen.values())), strict=True)
        others = {at: message for at, message in enumerate(messages) if at not in replies}
        outcomes = self.grid.send_and_receive(list(map(self._marked, others.values())))
        for (at, message), outcome in zip(others.items(), outcomes, strict=True):
            replies[at] = answer(message, outcome)
        return [replies[at] for at in range(len(messages))]

    def _hand_over(self, kind: str, model_requests: list[ModelRequest]) -> list[Message]:
        self.method = self.method or self.method_for(model_requests[0], self.loop)
        nodes, label = (
            {model_request.message.metadata.dst_node_id for model_request in model_requests},
            _label(model_requests[0].message),
        )
        if (kind, label) != self._phase or nodes & self._asked:
            self._switch_phase((kind, label))
            if kind == MessageType.TRAIN:
                self._round += 1
                self._check_new_round(model_requests[0], label)
        self._asked |= nodes
        if kind == MessageType.EVALUATE:
            return self.method.evaluate(self._round, model_requests)
        replies = self.method.train(self._round, model_requests)
        self._updates.note(self._round, model_requests, replies)
        return replies

    def _switch_phase(self, phase: tuple[str, object] | None) -> None:
        if self.method and self._phase:
            self.method.end_phase(self._phase[0], self._round)
        self._phase, self._asked = phase, set()

    def _check_new_round(self, model_request: ModelRequest, label: object) -> None:
        assert self.method
        if self._updates.are_returned(model_request.model):
            self.method.on_updates(self._round - 1)
        if self._round > 1 and label == 1:
            warnings.warn(
                "The app starts its rounds more than once. They are taken for one long run.",
                stacklevel=1,
            )

    def _as_model_request(self, message: Message) -> ModelRequest | None:
        """Return a train or evaluate message as a `ModelRequest`, or None if it passes unchanged.

        Messages from our own strategies pass, as do those that hold no model.
        """
        content, kind = message.content, _kind(message)
        usual = getattr(self.loop.strategy, "arrayrecord_key", "arrays")
        if kind not in (MessageType.TRAIN, MessageType.EVALUATE) or dialect_of(content):
            return None
        if key := model_key(content, usual):
            return ModelRequest(message, key)
        if sum(isinstance(record, ArrayRecord) for record in content.values()) > 1:
            raise InputError(
                f"The strategy sends several ArrayRecords, and none is called {usual!r}, so it is "
                "not clear which is the model. Give the model's record that name."
            )
        return None

    def _marked(self, message: Message) -> Message:
        if self.seed is None or dialect_of(message.content):
            return readdressed(message, message.content)
        return readdressed(message, with_seed(message.content, self.seed, self._round))

    def _look_at_loop(self) -> None:
        if self.failure:
            raise self.failure
        if (loop := calling_loop()).strategy:
            self.loop = loop


def _kind(message: Message) -> str:
    return message.metadata.message_type.partition(".")[0]


def _label(message: Message) -> object:
    """Return a message's round as the strategy numbers it, or else the message's group id."""
    group = message.metadata.group_id
    if is_legacy(message.content):
        return int(group) if group.isdecimal() else group
    configs = message.content.config_records.values()
    return next((each["server-round"] for each in configs if "server-round" in each), group)


def _waits_for(what: str, nodes: int, enough: str) -> InputError | RunError:
    return InputError(
        f"The app waits for {what}, and it has {nodes}. Give --supernodes {enough}, or lower what "
        "it waits for with --run-config."
    )
