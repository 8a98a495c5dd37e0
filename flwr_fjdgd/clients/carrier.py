"""The carrier, which takes a node's messages to other nodes, and a round played through one."""

from collections.abc import Sequence

import numpy as np
import torch

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.mixing.inbox import Messages, is_valid_norm, norms
from flwr_fjdgd.core.updates.rules import Rule


class Carrier:
    """Delivers a node's messages, and decides which round the node does next.

    This base is for a node that hosts all of its agents' neighbors, and so has nothing to send.
    """

    def goes_on(self) -> bool:
        """Return False once the run has been stopped or paused from elsewhere."""
        return True

    def next_round(self, node: Node, last: int) -> int:
        return node.round + 1

    def carry(self, node: Node, messages: Sequence[Messages]) -> Sequence[Messages]:
        """Send a node's messages to its neighbors on other nodes, and return theirs."""
        return ()


class CatchUpCarrier(Carrier):
    """The carrier of a node that fell behind a finished run: it skips to the last round, alone."""

    def next_round(self, node: Node, last: int) -> int:
        return last


class InProcessServer(Carrier):
    """The carrier that acts as the FedAvg server for a node that hosts all agents."""

    def __init__(self, rule: Rule, examples: Indices, max_norm: float) -> None:
        """Prepare to average the agents' models by `rule`, ignoring any of norm over `max_norm`.

        `examples` are the agents' numbers of samples, in the order in which the node sends.
        """
        self.rule, self.examples, self.max_norm = rule, torch.from_numpy(examples), max_norm

    def carry(self, node: Node, messages: Sequence[Messages]) -> Sequence[Messages]:
        models = torch.cat([each.values for each in messages])
        counted = is_valid_norm(norms(models), self.max_norm)
        if absence := node.absence:
            counted &= ~absence.now[np.concatenate([each.senders for each in messages])]
        if not counted.any():
            return ()
        rows = torch.from_numpy(counted)
        return [Messages(np.empty(0, int), self.rule.aggregate(models[rows], self.examples[rows]))]


def play_round(node: Node, carrier: Carrier, last: int = 0) -> int:
    messages = node.send(carrier.next_round(node, last))
    while node.exchange:
        messages = node.receive(carrier.carry(node, messages))
    return node.round
