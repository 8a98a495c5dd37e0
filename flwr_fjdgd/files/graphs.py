"""A user's graph: an edge list, an adjacency matrix or GraphML."""

import re
import shlex
import unicodedata
import warnings
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

import networkx as nx

from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.files.rows import (
    LOOK_AHEAD,
    WORKBOOKS,
    Row,
    delimited_rows,
    essence,
    find_delimiter,
    fold,
    respell,
    sheet_rows,
)
from flwr_fjdgd.files.text import read_text
from flwr_fjdgd.names import is_number

MAX_GRAPH_BYTES = 256 * 2**20
HEADER_WORDS = re.compile(
    r"source|target|from|to|src|dst|dest(ination)?|neighbou?r|peer|"
    r"(source|target|from|to)[ _-]?(agent|node|site|id)|"
    r"(agent|node|site|vertex|client|id)[ _-]?[12abijuv]?"
)
END_COLUMNS = (("source", "target"), ("from", "to"), ("src", "dst"), ("source", "destination"))
WEIGHT_COLUMNS = ("weight", "allowed", "connected", "linked")
MARKS = {"yes": 1.0, "true": 1.0, "x": 1.0, "no": 0.0, "false": 0.0, "-": 0.0, "": 0.0}
ARROW = re.compile(r"\s*(?:<?-+>|[→↔])\s*|\s+(?:--?|[–—])\s+")


def read_graph(path: Path, names: Collection[str] = (), encoding: str = "auto") -> nx.Graph:
    """Return a graph with text for its nodes, each of which knows where the file names it.

    The agents' `names`, if known, help to tell a header from an edge.
    """
    if path.suffix.lower() in WORKBOOKS:
        rows = _trimmed(_sheet(path))
    else:
        text = _composed(read_text(path, encoding, MAX_GRAPH_BYTES))
        if path.suffix.lower() == ".graphml" or text.lstrip().startswith(("<?xml", "<graphml")):
            return _graphml(text, path, names)
        rows = _trimmed(_rows(text, path))
    if not rows:
        raise InputError(f"{path} holds no edges. Write one pair of agents a line.")
    return _matrix(rows, path) or _edge_list(rows, path, set(map(essence, names)))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _sheet(path: Path) -> list[Row]:
    try:
        return [(line, list(map(_composed, cells))) for line, cells in sheet_rows(path, ())]
    except InputError:
        raise
    except Exception as error:  # The archive, the XML parser and openpyxl each have their own.
        raise InputError(f"Cannot read {path}: {error}. Save it again, or as CSV.") from None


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
    text = re.sub(r"(?m)^[ \t]*(#.*|sep=.)$|[ \t]+#(?!\d).*$|[ \t]+\{.*\}[ \t]*$", "", text)
    rows = list(delimited_rows(text, find_delimiter(text, path), path))
    if 2 * sum(len(cells) > 1 for _, cells in rows) < len(rows):
        rows = [(n, _words(line)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    return rows


def _trimmed(rows: list[Row]) -> list[Row]:
    trimmed = []
    for line, cells in rows:
        cells = [_plain(cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        trimmed.append((line, cells))
    return [row for row in trimmed if row[1]]


def _words(line: str) -> list[str]:
    ends = ARROW.split(line.strip())
    if len(ends) == 2 and all(len(end.split()) == 1 or not _is_numbers(end) for end in ends):
        return [end.strip('"') for end in ends]
    try:
        return shlex.split(line.replace("'", r"\'")) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _is_numbers(text: str) -> bool:
    return all(map(is_number, text.split()))


def _plain(cell: str) -> str:
    """Spreadsheets and numpy.savetxt write 3 as 3.0 or 3.000e+00."""
    is_whole = "." in cell and is_number(cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell


def _weight(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if is_number(cell) else MARKS.get(cell.lower())


def _matrix(rows: list[Row], path: Path) -> nx.Graph | None:
    """Read a square of numbers, with or without names above and beside it. Not zero is an edge."""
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
    weights = [[_weight(cell) for cell in cells] for cells in body]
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
    """Two pairs, or three weighted edges, are square too. A matrix is symmetric, within 0–1."""
    is_symmetric = weights == [list(column) for column in zip(*weights, strict=True)]
    return is_symmetric and all(0 <= (weight or 0) <= 1 for row in weights for weight in row)


def _edge_list(rows: list[Row], path: Path, names: set[str]) -> nx.Graph:
    rows, start = _ends_first(rows), 0
    while start < len(rows) - 1 and _is_heading(rows[start][1], rows[start + 1 :], names):
        line, cells = rows[start]
        if len(cells) == 2 and all(get_close_matches(fold(c), names, 1, 0.75) for c in cells):
            warnings.warn(
                f"{path}, line {line} is taken for a header. If it is an edge, correct its names.",
                stacklevel=1,
            )
        start += 1
    header = [fold(cell) for cell in rows[start - 1][1]] if start else []
    weight_at = _weight_column(header, rows[start:])
    if weight_at is None:
        _check_further_columns(rows[start:], header, path, names)
    graph: nx.Graph = nx.Graph()
    weights = set()
    for line, cells in rows[start:]:
        ends, extra = cells[:2], cells[2:]
        if 2 <= len(cells) <= len(header):
            extra = [] if weight_at is None else ["".join(cells[weight_at : weight_at + 1])]
        if extra == [""] and weight_at is not None:
            raise InputError(f"{path}, line {line}: {header[weight_at]!r} is empty. Write 1 or 0.")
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


def _ends_first(rows: list[Row]) -> list[Row]:
    """Move the columns that a header calls source and target to the front, past any row number."""
    for top, (_, header) in enumerate(rows[:LOOK_AHEAD]):
        titles = [fold(cell) for cell in header]
        for pair in END_COLUMNS:
            if set(pair) <= set(titles) and set(pair) != set(titles[:2]):
                ends = [titles.index(title) for title in pair]
                order = ends + [at for at, title in enumerate(titles) if title and at not in ends]
                return _trimmed(
                    [(n, ["".join(cells[at : at + 1]) for at in order]) for n, cells in rows[top:]]
                )
    return rows


def _weight_column(header: list[str], rows: list[Row]) -> int | None:
    named = (at for at, title in enumerate(header) if at > 1 and title in WEIGHT_COLUMNS)
    return next((at for at in named if any(any(cells[at : at + 1]) for _, cells in rows)), None)


def _check_further_columns(rows: list[Row], header: list[str], path: Path, names: set[str]) -> None:
    """They are not read, so speak up if they seem to add an edge or to rule one out."""
    further = [
        (line, title, cell)
        for line, cells in rows
        for title, cell in zip(header[2:], cells[2:], strict=False)
        if cell and title != "id"
    ]
    for line, title, cell in further:
        if not is_number(cell) and essence(cell) in names:
            doubt = f"{cell!r} gets no edge from it. Write one pair of agents a line"
        elif _weight(cell) == 0:
            doubt = f"this is an edge despite its {cell!r}. To have it count, name it weight"
        else:
            continue
        warnings.warn(
            f"{path}, line {line}: column {title!r} is not read, so {doubt}.", stacklevel=1
        )
        return


def _is_heading(cells: list[str], below: list[Row], names: set[str]) -> bool:
    """A title or a header names no agent. So that a typo is not taken for one, it must show it."""
    named_below = {cell for _, row in below for cell in row[:2]}
    is_edge = any(essence(cell) in names or cell in named_below for cell in cells[:2])
    if is_edge or all(map(is_number, cells)):
        return False
    if names or len(cells) != 2 or all(HEADER_WORDS.fullmatch(fold(cell)) for cell in cells):
        return True
    return all(map(is_number, named_below))
