"""Reading a graph from an adjacency matrix."""

from pathlib import Path

import networkx as nx

from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.graphs.edge_lists import edge_weight
from flwr_fjdgd.tables.rows import Row
from flwr_fjdgd.tables.spelling import respell


def read_matrix(rows: list[Row], path: Path) -> nx.Graph | None:
    """Return the graph of an adjacency matrix, or None if the rows do not form one.

    Row and column names are optional. Each nonzero entry is an edge.
    """
    while len(rows) > 1 and len(rows[0][1]) == 1:  # A title.
        rows = rows[1:]
    (_, header), size = rows[0], len(rows) - 1
    beside = [cells[0] for _, cells in rows[1:]]
    above = list(respell(header[-size:], beside).values())
    if size > 1 and len(header) in (size, size + 1) and sorted(above) == sorted(beside):
        across, down, body = above, beside, [cells[1:] for _, cells in rows[1:]]
        # Bare numbers can look like names by chance. A header of names is short or starts blank.
        is_named = len(header) == size or not is_number(header[0])
        is_named &= size > 2 or all(len(cells) == size for cells in body)
    elif not header[0] and len(header) - 1 == len({*beside}) == size > 2 and _alike(above, beside):
        raise InputError(
            f"{path}: the matrix has {listing(sorted({*above} ^ {*beside}))} on one side only. "
            "Give its rows and columns the same names."
        )
    else:
        is_named = False
    if not is_named:
        has_header = size > 2 and len(header) == size == len(set(header))
        body = [cells for _, cells in rows[has_header:]]
        across = down = header if has_header else [str(agent) for agent in range(len(rows))]
        if any(len(cells) != len(body) for cells in body):
            return None
    weights = [[edge_weight(cell) for cell in cells] for cells in body]
    for (line, _), cells, row in zip(rows[-len(body) :], body, weights, strict=True):
        if None in row and (size > 2 if is_named else size > 3 and row.count(None) == 1):
            raise InputError(
                f"{path}, line {line}: {cells[row.index(None)][:40]!r} in the matrix is not a "
                "number. Write 1 for an edge and 0 for none."
            )
        if None in row or len(row) > len(down):
            return None
    if not is_named and len(body) <= 3 and not _is_small_matrix(weights):
        return None
    graph: nx.Graph = nx.Graph()
    graph.add_nodes_from(down, where=str(path))
    for name, row in zip(down, weights, strict=True):
        graph.add_edges_from((name, other) for other, w in zip(across, row, strict=False) if w)
    return graph


def _alike(above: list[str], beside: list[str]) -> bool:
    return 2 * len({*above} & {*beside}) > len(beside)


def _is_small_matrix(weights: list[list[float | None]]) -> bool:
    """Return whether a small square of numbers is symmetric with entries in [0, 1].

    This tells a matrix from an edge list of two pairs or three weighted edges, which is square too.
    """
    is_symmetric = weights == [list(column) for column in zip(*weights, strict=True)]
    return is_symmetric and all(0 <= (weight or 0) <= 1 for row in weights for weight in row)
