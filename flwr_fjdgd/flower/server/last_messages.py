"""The agents' last messages, which the server holds to pass them along edges."""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
import torch
from flwr.app import Array, ArrayRecord

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.core.messages.copies import Copy, read_updates

# Each array costs Flower time, so small rows are packed into one. Each copy costs the server
# memory, so a large array is passed on as it came.
LARGE_BYTES = 2**18
SERVER = -1  # The sender of a baseline's model.


class LastMessages(dict[int, Floats | Array | Copy]):
    """The last message of each agent, by agent number.

    A value is a row of numbers, a large one-row `Array` as it arrived, or, under compression, the
    decoded copy that sender and receivers share.
    """

    def put(self, agents: Indices, array: Array, width: int) -> None:
        """Store a node's messages: `array` has one row for each of its `agents`, in order."""
        rows = _rows(array, len(agents), width)
        if len(agents) == 1 and rows.nbytes >= LARGE_BYTES and np.isfinite(rows[0, 0]):
            self[int(agents[0])] = array
        else:
            self.update(zip(agents.tolist(), rows, strict=True))

    def put_updates(
        self, agents: Indices, array: Array, codec: Codec, before: Mapping[int, Copy]
    ) -> None:
        """Decode a node's compressed messages against the copies in `before`, and store them.

        A message that does not decode is stored as NaN, so that its receivers count it as invalid.
        """
        copies = read_updates(array.data, agents.tolist(), before, codec)
        for agent in set(agents.tolist()) - copies.keys():
            copies[agent] = Copy.of(torch.full((1, codec.width), torch.nan, dtype=codec.dtype))
        self.update(copies)

    def row(self, agent: int) -> Floats | None:
        held = self.get(agent)
        if isinstance(held, Array | Copy):
            return (held.row if isinstance(held, Copy) else held).numpy()[0]
        return held

    def copies(self) -> dict[int, Copy]:
        """Return each agent's message as a `Copy`, the tagged form that compression works on.

        Plain rows, which a resumed run has, are converted.
        """
        return {
            agent: held if isinstance(held, Copy) else Copy.of(torch.tensor(self.row(agent))[None])
            for agent, held in self.items()
        }

    def sent_by(self, agents: Iterable[int]) -> Self:
        return type(self)({agent: self[agent] for agent in agents if agent in self})

    def packed(self) -> tuple[list[int], ArrayRecord]:
        """Return the senders, and a record whose arrays hold their messages in that order."""
        large = {agent: held for agent, held in self.items() if isinstance(held, Array)}
        small = [agent for agent in self if agent not in large]
        arrays = [Array(np.array(list(map(self.row, small))))] if small else []
        arrays += large.values()
        return [*small, *large], ArrayRecord({str(at): array for at, array in enumerate(arrays)})


def _rows(array: Array, count: int, width: int) -> Floats:
    try:
        rows = array.numpy()
    except (TypeError, ValueError, EOFError, MemoryError):
        rows = None
    has_shape = isinstance(rows, np.ndarray) and rows.shape == (count, width)
    if rows is not None and has_shape and rows.dtype in (np.float32, np.float64):
        return rows
    return np.full((count, width), np.nan, np.float32)  # Receivers count it as invalid.
