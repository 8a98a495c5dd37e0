"""The loop of rounds on one node, with its checkpoints."""

from collections.abc import Callable

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.runs.stopping import deferred_stop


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
