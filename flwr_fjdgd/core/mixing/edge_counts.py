"""Per-edge counts of expected, rejected, invalid and missed messages."""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from flwr_fjdgd.core.graphs.graph import Indices, Neighborhood

COLUMNS = ("agent", "neighbor", "expected", "rejected", "invalid", "missed", "first", "last")


class MessageStatus(IntEnum):
    """The outcome of a message. If several apply, the lowest value wins."""

    UNEXPECTED = 0
    MISSED = 1
    INVALID = 2
    REJECTED = 3
    USED = 4


class EdgeCounts(NamedTuple):
    """Each edge's numbers of expected, rejected, invalid and missed messages.

    It also holds the first and the last round in which the edge missed a message.
    """

    expected: Indices
    rejected: Indices
    invalid: Indices
    missed: Indices
    first_missed: Indices
    last_missed: Indices

    @classmethod
    def zeros(cls, edges: Neighborhood) -> Self:
        return cls(*np.zeros((len(cls._fields), len(edges.senders)), np.int64))

    def add(self, statuses: Indices, round: int) -> None:
        self.expected[:] += statuses != MessageStatus.UNEXPECTED
        self.rejected[:] += statuses == MessageStatus.REJECTED
        self.invalid[:] += statuses == MessageStatus.INVALID
        if (missed := statuses == MessageStatus.MISSED).any():
            self.first_missed[missed & (self.missed == 0)] = round
            self.last_missed[missed] = round
            self.missed[:] += missed

    def table(self, edges: Neighborhood) -> Indices:
        """Return a row of `COLUMNS` for each edge between two agents."""
        table = np.stack([edges.agents[edges.receivers], edges.senders, *self], axis=1)
        return table[edges.is_neighbor]
