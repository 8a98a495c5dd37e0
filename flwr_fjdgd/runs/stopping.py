"""Stopping a run between two rounds."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def deferred_stop(
    is_on: bool = True, on_stop: Callable[[], object] = lambda: None
) -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C or SIGTERM sets, so the current round can finish.

    That signal also calls `on_stop`. A second one raises `KeyboardInterrupt`.
    """
    requested = threading.Event()
    if not is_on or threading.current_thread() is not threading.main_thread():
        yield requested
        return

    def request(*_: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()
        on_stop()

    # Under nohup a closed terminal is ignored, and stays so.
    heeded = (
        n for n in STOP_SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN
    )
    handlers = {number: signal.signal(number, request) for number in heeded}
    try:
        yield requested
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
