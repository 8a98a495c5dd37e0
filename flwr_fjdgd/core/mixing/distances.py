"""Distances along many edges in one pass, without gathering a copy of each edge's message."""

import numpy as np

from flwr_fjdgd.core.compiling import compiled
from flwr_fjdgd.core.graphs.graph import Floats, Indices


@compiled(fastmath={"reassoc", "contract"})
def row_distances(left: Floats, left_rows: Indices, right: Floats, right_rows: Indices) -> Floats:
    """Return the Euclidean distance from each `left[left_rows[k]]` to `right[right_rows[k]]`."""
    squares = np.empty(len(left_rows), left.dtype)
    for pair in range(len(squares)):
        one, other = left[left_rows[pair]], right[right_rows[pair]]
        total = left.dtype.type(0)
        for at in range(len(one)):
            total += (one[at] - other[at]) ** 2
        squares[pair] = total
    return np.sqrt(squares)
