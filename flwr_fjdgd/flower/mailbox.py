"""One round's messages, held by the server just long enough to pass them along edges."""

import numpy as np
from flwr.app import Array, ArrayRecord

from flwr_fjdgd.core.network import Floats, Indices

# Each array costs Flower time, so small rows are packed into one. Each copy costs the server
# memory, so a large array is passed on as it came.
LARGE_BYTES = 2**18


class Mailbox:
    def __init__(self, round: int, width: int, for_all: Array | None = None) -> None:
        """`for_all` is a baseline's server model, which takes the place of neighbors' mail."""
        self.round = round
        self.width = width
        self._for_all = for_all
        self._small: dict[int, Floats] = {}
        self._large: dict[int, Array] = {}

    def put(self, agents: Indices, array: Array | None) -> None:
        """File a node's mail. Rows belong to the agents that the node was given, in order."""
        rows = self._rows(array, len(agents))
        if len(agents) == 1 and array and rows.nbytes >= LARGE_BYTES and np.isfinite(rows[0, 0]):
            self._large[int(agents[0])] = array
        else:
            self._small |= dict(zip(agents.tolist(), rows, strict=True))

    def _rows(self, array: Array | None, count: int) -> Floats:
        try:
            rows = array.numpy() if array else None
        except (TypeError, ValueError, EOFError, MemoryError):
            rows = None
        has_shape = isinstance(rows, np.ndarray) and rows.shape == (count, self.width)
        if rows is not None and has_shape and rows.dtype in (np.float32, np.float64):
            return rows
        return np.full((count, self.width), np.nan, np.float32)  # Receivers count it as invalid.

    def row(self, agent: int) -> Floats | None:
        return self._large[agent].numpy()[0] if agent in self._large else self._small.get(agent)

    def parcel(self, senders: Indices) -> tuple[list[int], ArrayRecord]:
        """Return those of some agents that have sent something, and their rows."""
        if self._for_all:
            return [], ArrayRecord({"0": self._for_all})
        small = [agent for agent in senders.tolist() if agent in self._small]
        large = [agent for agent in senders.tolist() if agent in self._large]
        arrays = [Array(np.stack([self._small[agent] for agent in small]))] if small else []
        arrays += [self._large[agent] for agent in large]
        return small + large, ArrayRecord({str(at): array for at, array in enumerate(arrays)})
