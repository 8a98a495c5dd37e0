"""A user's graph: an edge list, an adjacency matrix or GraphML."""

import re
import shlex
import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path

import networkx as nx

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.files.rows import Row, delimited_rows, find_delimiter, fold
from flwr_fjdgd.files.text import read_text
from flwr_fjdgd.names import is_number

MAX_GRAPH_BYTES = 256 * 2**20
HEADER_WORDS = re.compile(
    r"source|target|from|to|src|dst|dest(ination)?|neighbou?r|peer|"
    r"(source|target|from|to)[ _-]?(agent|node|site|id)|"
    r"(agent|node|site|vertex|client|id)[ _-]?[12abijuv]?"
)


def read_graph(path: Path, names: Collection[str] = (), encoding: str = "auto") -> nx.Graph:
    """Return a graph with text for its nodes, each of which knows where the file names it.

    The agents' `names`, if known, help to tell a header from an edge.
    """
    text = read_text(path, encoding, MAX_GRAPH_BYTES)
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    if path.suffix.lower() == ".graphml" or text.lstrip().startswith(("<?xml", "<graphml")):
        return _graphml(text, path, names)
    rows = _rows(text, path)
    if not rows:
        raise InputError(f"{path} holds no edges. Write one pair of agents a line.")
    return _matrix(rows, path) or _edge_list(rows, path, set(names))


def _graphml(text: str, path: Path, names: Collection[str]) -> nx.Graph:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not read. Export plain GraphML.")
    try:
        graph = nx.Graph(nx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text)))
    except Exception as error:  # The XML parser and networkx each have their own errors.
        raise InputError(f"{path} is not valid GraphML: {error}. Export it again.") from None
    # Editors make up ids such as n0, and keep what the user typed as the label.
    labels = {n: str(a.get("label") or a.get("name") or n).strip() for n, a in graph.nodes.items()}
    if len(set(labels.values())) == len(graph) and not set(graph) <= set(names):
        graph = nx.relabel_nodes(graph, labels)
    nx.set_node_attributes(graph, str(path), "where")
    return graph


def _rows(text: str, path: Path) -> list[Row]:
    text = re.sub(r"(?m)^[ \t]*(#.*|sep=.)$|[ \t]+#.*$|[ \t]+\{.*\}[ \t]*$", "", text)
    rows = list(delimited_rows(text, find_delimiter(text, path), path))
    if 2 * sum(len(cells) > 1 for _, cells in rows) < len(rows):
        rows = [(n, _words(line)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    trimmed = []
    for line, cells in rows:
        cells = [_plain(cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        trimmed.append((line, cells))
    return [row for row in trimmed if row[1]]


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line.replace("'", r"\'")) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _plain(cell: str) -> str:
    """Spreadsheets and numpy.savetxt write 3 as 3.0 or 3.000e+00."""
    is_whole = "." in cell and is_number(cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell


def _weight(cell: str) -> float | None:
    cell = cell.replace(",", ".") or "0"
    return float(cell) if is_number(cell) else None


def _matrix(rows: list[Row], path: Path) -> nx.Graph | None:
    """Read a square of numbers, with or without names above and beside it. Not zero is an edge."""
    while len(rows) > 1 and len(rows[0][1]) == 1:  # A title.
        rows = rows[1:]
    (_, header), size = rows[0], len(rows) - 1
    beside = [cells[0] for _, cells in rows[1:]]
    if size > 1 and len(header) in (size, size + 1) and sorted(header[-size:]) == sorted(beside):
        across, down, body = header[-size:], beside, [cells[1:] for _, cells in rows[1:]]
        # Bare numbers can look like names by chance. A header of names is short or starts blank.
        is_named = len(header) == size or not is_number(header[0])
        is_named &= size > 2 or all(len(cells) == size for cells in body)
    else:
        is_named = False
    if not is_named:
        has_header = size > 2 and len(header) == size == len(set(header))
        body = [cells for _, cells in rows[has_header:]]
        across = down = header if has_header else [str(agent) for agent in range(len(rows))]
        if any(len(cells) != len(body) for cells in body):
            return None
    weights = [[_weight(cell) for cell in cells] for cells in body]
    if any(None in row or len(row) > len(down) for row in weights):
        return None
    if not is_named and len(body) <= 3 and not _is_small_matrix(weights):
        return None
    graph: nx.Graph = nx.Graph()
    graph.add_nodes_from(down, where=str(path))
    for name, row in zip(down, weights, strict=True):
        graph.add_edges_from((name, other) for other, w in zip(across, row, strict=False) if w)
    return graph


def _is_small_matrix(weights: list[list[float | None]]) -> bool:
    """Two pairs, or three weighted edges, are square too. A matrix is symmetric, within 0–1."""
    is_symmetric = weights == [list(column) for column in zip(*weights, strict=True)]
    return is_symmetric and all(0 <= (weight or 0) <= 1 for row in weights for weight in row)


def _edge_list(rows: list[Row], path: Path, names: set[str]) -> nx.Graph:
    start = 0
    while start < len(rows) - 1 and _is_heading(rows[start][1], rows[start + 1 :], names):
        start += 1
    header = [fold(cell) for cell in rows[start - 1][1]] if start else []
    graph: nx.Graph = nx.Graph()
    weights = set()
    for line, cells in rows[start:]:
        ends, extra = cells[:2], cells[2:]
        if 2 < len(cells) <= len(header):
            extra = _weight_cells(cells, header)
        weight = _weight(extra[0]) if extra else 1
        if not all(ends) or len(extra) > 1 or weight is None:
            raise InputError(
                f"{path}, line {line}: expected two agents and at most a weight, but found "
                f"{' | '.join(cells)[:60]!r}. Write one edge a line, with commas if names "
                "have spaces, and a header if there are more columns."
            )
        new = (end for end in ends if end not in graph)
        graph.add_nodes_from(new, where=f"{path}, line {line}")
        weights.add(weight)
        if len(ends) == 2 and weight:
            graph.add_edge(*ends)
    if weights - {0, 1}:
        warnings.warn(f"The weights in {path} are not used: weights are Metropolis.", stacklevel=1)
    return graph


def _weight_cells(cells: list[str], header: list[str]) -> list[str]:
    """Of a header's further columns only the weight matters: so named, or the only one."""
    if "weight" in header:
        return cells[header.index("weight") :][:1]
    return cells[2:] if len(header) == 3 and _weight(cells[2]) is not None else []


def _is_heading(cells: list[str], below: list[Row], names: set[str]) -> bool:
    """A title or a header names no agent. So that a typo is not taken for one, it must show it."""
    named_below = {cell for _, row in below for cell in row[:2]}
    if any(cell in names or cell in named_below for cell in cells[:2]) or all(
        map(is_number, cells)
    ):
        return False
    if names or len(cells) != 2 or all(HEADER_WORDS.fullmatch(fold(cell)) for cell in cells):
        return True
    return all(map(is_number, named_below))
