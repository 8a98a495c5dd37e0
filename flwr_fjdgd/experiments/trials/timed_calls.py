"""Holding a ClientApp's calls in this process to the timeouts that they would have under Flower."""

import ctypes
import math
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from time import monotonic

from flwr.app import Context, Message

from flwr_fjdgd.apps.calls import App

# A node is named once its call has taken this long, and so many times the slowest before it.
NAMING_SECONDS, NAMING_FACTOR = 15.0, 3
MOST_HANGING = 2  # While so many of a node's calls hang, no further one of their kind is made.


class TimedCalls:
    """Calls a ClientApp in a thread of its own, and gives up on a call that takes too long.

    The nodes take turns here, so each call gets the time that all of them share under Flower.
    """

    timeout = math.inf  # The app's own.
    patience = math.inf  # How much longer than the slowest call of its kind another may take.

    def __init__(self, app: App, announce: Callable[[str], object]) -> None:
        self.app, self.announce = app, announce
        self._pool: ThreadPoolExecutor | None = None
        self._slowest: dict[str, float] = {}  # By the type of message.
        self._abandoned = defaultdict[tuple[object, str], list[Future[Message]]](list)

    def __call__(self, message: Message, context: Context) -> Message:
        node, kind = context.node_config["partition-id"], message.metadata.message_type
        if sum(not call.done() for call in self._abandoned[node, kind]) >= MOST_HANGING:
            raise TimeoutError(f"its {kind} function still hangs in calls that have timed out")
        if not self._pool:
            self._pool = ThreadPoolExecutor(1)
            self._thread = self._pool.submit(threading.get_ident).result()
        started, slowest = monotonic(), self._slowest.get(kind)
        call = self._pool.submit(self.app, message, context)
        limit = min(self.timeout, math.inf if slowest is None else slowest + self.patience)
        usual = max(NAMING_SECONDS, NAMING_FACTOR * (slowest or 0))
        if usual < limit and not _ends_within(call, usual):
            self.announce(f"Waiting for node '{node}', whose {kind} function is taking long.")
        if not _ends_within(call, started + limit - monotonic()):
            self._abandon(call)
            self._abandoned[node, kind].append(call)
            raise TimeoutError(f"its {kind} function ran past the timeout of {limit:.3g} s")
        self._slowest[kind] = max(slowest or 0, monotonic() - started)
        return call.result()

    def _abandon(self, call: Future[Message]) -> None:
        """Have the call end as soon as it runs Python code again, and leave it its thread."""
        assert self._pool
        thread, error = ctypes.c_ulong(self._thread), ctypes.py_object(KeyboardInterrupt)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)
        wait([call], timeout=0.1)
        self._pool.shutdown(wait=False)
        self._pool = None


def _ends_within(call: Future[Message], seconds: float) -> bool:
    return bool(wait([call], min(max(seconds, 0), threading.TIMEOUT_MAX)).done)
