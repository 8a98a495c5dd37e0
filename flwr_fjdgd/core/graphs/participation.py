"""Who takes part in each round. An absent agent keeps its state, and its last message is reused."""

from typing import NamedTuple

import numpy as np

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.core.randomness import generator


class Absence(NamedTuple):
    """Which agents are absent, as masks over all agents of the graph."""

    now: Mask  # Absent in this round.
    always: Mask  # Absent in every round so far, and thus without a last message.


def draw_order(size: int, seed: int, purpose: str, round: int) -> Indices:
    """Return a random permutation of all agents, whose first ones take part in the round."""
    return generator(seed, f"{purpose}-draw", round=round).permutation(size)


class Participation:
    """Samples `count` of `size` agents for each round.

    The samples follow from the seed, so every node computes them without communication.
    """

    def __init__(self, size: int, count: int, seed: int) -> None:
        self.size, self.count, self.seed = size, count, seed
        self._first_round = np.full(size, np.inf)
        self._looked = 0

    def absence(self, round: int) -> Absence:
        while self._looked < round and np.isinf(self._first_round).any():
            self._looked += 1
            np.minimum.at(self._first_round, self._drawn(self._looked), self._looked)
        now = np.ones(self.size, bool)
        now[self._drawn(round)] = False
        return Absence(now, always=self._first_round > round)

    def _drawn(self, round: int) -> Indices:
        return draw_order(self.size, self.seed, "train", round)[: self.count]
