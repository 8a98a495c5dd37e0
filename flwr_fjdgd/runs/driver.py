"""The loop of rounds, and the carriers that need no Flower."""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.mixing.inbox import Mail, is_sound, norms
from flwr_fjdgd.core.updates.server_rules import FedAvg
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.runs.stopping import deferred_stop


class Interrupted(RunError):
    def __init__(self, round: int) -> None:
        super().__init__(f"Stopped after round {round} and saved. Continue with --resume.")


def run_rounds(
    done: int, until: int, advance: Callable[[int], int], go_on: Callable[[int], object]
) -> int:
    """Advance from round `done` to `until` while `go_on` holds, and return the round reached.

    `advance` does one round or more, on a node or from the server.
    """
    while done < until and go_on(done):
        done = advance(done)
    return done


class Carrier(Protocol):
    """The interface that delivers a node's messages and decides which round it does next."""

    def goes_on(self) -> bool:
        """Return False once the run has been stopped from elsewhere."""
        ...

    def next_round(self, node: Node, last: int) -> int: ...

    def carry(self, node: Node, mail: Sequence[Mail]) -> Sequence[Mail]:
        """Send a node's messages to its neighbors on other nodes, and return theirs."""
        ...


class InProcess:
    """The carrier of a node that hosts all agents, and so has nothing to send."""

    def goes_on(self) -> bool:
        return True

    def next_round(self, node: Node, last: int) -> int:
        return node.round + 1

    def carry(self, node: Node, mail: Sequence[Mail]) -> Sequence[Mail]:
        return ()


class LeftOut(InProcess):
    """The carrier of a node that fell behind a finished run: it skips to the last round, alone."""

    def next_round(self, node: Node, last: int) -> int:
        return last


class InProcessServer(InProcess):
    """The carrier that acts as the FedAvg server for a node that hosts all agents."""

    def __init__(self, rule: FedAvg, examples: Indices, max_norm: float) -> None:
        """Prepare to average the agents' models by `rule`, ignoring any of norm over `max_norm`.

        `examples` are the agents' numbers of samples, in the order in which the node sends.
        """
        self.rule, self.examples, self.max_norm = rule, torch.from_numpy(examples), max_norm

    def carry(self, node: Node, mail: Sequence[Mail]) -> Sequence[Mail]:
        models = torch.cat([each.values for each in mail])
        counted = is_sound(norms(models), self.max_norm)
        if absence := node.absence:
            counted &= ~absence.now[np.concatenate([each.senders for each in mail])]
        if not counted.any():
            return ()
        rows = torch.from_numpy(counted)
        return [Mail(np.empty(0, int), self.rule.aggregate(models[rows], self.examples[rows]))]


def play_round(node: Node, carrier: Carrier, last: int = 0) -> int:
    mail = node.send(carrier.next_round(node, last))
    while node.exchange:
        mail = node.receive(carrier.carry(node, mail))
    return node.round


def train(
    node: Node,
    carrier: Carrier,
    until: int,
    checkpoints: Checkpoints | None = None,
    on_round: Callable[[float], object] = lambda seconds: None,
) -> None:
    """Train a node up to round `until`, and raise `Interrupted` if it is stopped sooner.

    With `checkpoints`, a stop lets the current round finish and then saves the node.
    """

    def advance(_: int) -> int:
        started = time.perf_counter()
        play_round(node, carrier, until)
        on_round(time.perf_counter() - started)
        if checkpoints:
            checkpoints.save_if_due(node)
        return node.round

    with deferred_stop(is_on=checkpoints is not None) as stop:
        run_rounds(
            node.round,
            until,
            advance,
            lambda _: not (stop.is_set() or node.is_done) and carrier.goes_on(),
        )
    if stop.is_set() or (node.round < until and not node.is_done):
        if checkpoints:
            checkpoints.save(node)
        raise Interrupted(node.round)
