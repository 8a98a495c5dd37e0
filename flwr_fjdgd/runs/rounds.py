"""The loop of rounds on one node, with its checkpoints and its way of being interrupted."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.results.checkpoints import Checkpoints

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_stop() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into an event, so that a round can end before the run."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return

    def request(*_: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    handlers = {number: signal.signal(number, request) for number in STOP_SIGNALS}
    try:
        yield requested
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class Interrupted(RunError):
    def __init__(self, round: int) -> None:
        super().__init__(f"Stopped after round {round} and saved. Continue with --resume.")


def run_rounds(
    node: Node, until: int, play: Callable[[], None], checkpoints: Checkpoints | None
) -> None:
    """Call `play`, which does one round, until the node has done round `until`."""
    if checkpoints is None:
        while node.round < until:
            play()
        return
    with deferred_stop() as stop:
        while node.round < until:
            play()
            if stop.is_set():
                checkpoints.save(node)
                raise Interrupted(node.round)
            checkpoints.save_if_due(node)
