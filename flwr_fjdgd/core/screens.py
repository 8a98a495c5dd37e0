"""Screens judge the messages in an inbox. These leave out what no agent should mix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_fjdgd.core.edge_counts import Fate
from flwr_fjdgd.core.inbox import Inbox, is_sound
from flwr_fjdgd.core.network import Neighborhood
from flwr_fjdgd.core.randomness import generator


class Screen:
    """The base of defenses that judge each message. Weight that it takes stays with the receiver.

    A screen keeps nothing in itself. Its state is an array or a tensor, or a named tuple of them,
    with an entry for each edge or for each agent.
    """

    name = "own"  # Of its state, in a checkpoint.
    fate = Fate.REJECTED  # Of the messages that it leaves out.

    def start(self, edges: Neighborhood) -> Any:
        """Return the state before the first round."""
        return None

    def trust(self, inbox: Inbox, state: Any, round: int) -> tuple[Any, Any]:
        """Return a number in [0, 1] or a boolean for each edge, and the next state."""
        raise NotImplementedError


class CutOff(Screen):
    """Known attackers."""

    name, fate = "cut-off", Fate.UNEXPECTED

    def __init__(self, agents: Sequence[int], from_round: int) -> None:
        self.agents, self.from_round = agents, from_round

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        return ~np.isin(inbox.senders, self.agents) | (round < self.from_round), None


class RandomLoss(Screen):
    """A network that loses messages."""

    name, fate = "random-loss", Fate.MISSED

    def __init__(self, rate: float, seed: int) -> None:
        self.rate, self.seed = rate, seed

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        chances = generator(self.seed, "drop", inbox.exchange - 1, round).random(
            inbox.edges.all_edges
        )
        return chances[inbox.edges.numbers] >= self.rate, None


class Sound(Screen):
    """Misshapen, not finite, or too long."""

    name, fate = "sound", Fate.INVALID

    def __init__(self, max_norm: float = 0) -> None:
        self.max_norm = max_norm

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        return is_sound(inbox.norms, self.max_norm)[inbox.rows], None
