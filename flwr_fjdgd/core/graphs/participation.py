"""Who takes part in a round. An absent agent stands still, and counts with its last message."""

from typing import NamedTuple

import numpy as np

from flwr_fjdgd.core.graphs.network import Indices, Mask
from flwr_fjdgd.core.randomness import generator


class Absence(NamedTuple):
    """Masks over all agents of the network."""

    now: Mask  # In this round.
    always: Mask  # In every round so far, so they have no last message.


def draw_order(size: int, seed: int, purpose: str, round: int) -> Indices:
    """Return all agents, in the order in which a round draws them."""
    return generator(seed, f"{purpose}-draw", round=round).permutation(size)


class Participation:
    """Every node can work out every draw, so nobody has to be told."""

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
