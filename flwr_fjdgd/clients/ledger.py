"""A count, for each edge, of what became of its messages."""

import numpy as np

from flwr_fjdgd.core.network import Indices, Mask, Neighborhood
from flwr_fjdgd.core.stateful import Stateful

COLUMNS = ("agent", "neighbor", "expected", "rejected", "invalid", "missed", "first", "last")


class Ledger(Stateful):
    saved = ("expected", "rejected", "invalid", "missed", "first_missed", "last_missed")

    def __init__(self, edges: Neighborhood) -> None:
        self.edges = edges
        counts = np.zeros((len(self.saved), len(edges.senders)), np.int64)
        self.expected, self.rejected, self.invalid, self.missed = counts[:4]
        self.first_missed, self.last_missed = counts[4:]

    def expect(self, expected: Mask, arrived: Mask, round: int) -> None:
        self.expected += expected
        if (missed := expected & ~arrived).any():
            self.first_missed[missed & (self.missed == 0)] = round
            self.last_missed[missed] = round
            self.missed += missed

    def table(self) -> Indices:
        """Return a row of `COLUMNS` for each edge between two agents."""
        edges, counts = self.edges, (getattr(self, name) for name in self.saved)
        table = np.stack([edges.agents[edges.receivers], edges.senders, *counts], axis=1)
        return table[edges.is_neighbor]
