"""Reading a graph from an edge list, in which each row names the two ends of an edge."""

import re
import warnings
from difflib import get_close_matches
from pathlib import Path

import networkx as nx

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.rows import LOOK_AHEAD, Row
from flwr_fjdgd.tables.spelling import canonical, fold_spelling

HEADER_WORDS = re.compile(
    r"source|target|from|to|src|dst|dest(ination)?|neighbou?r|peer|"
    r"(source|target|from|to)[ _-]?(agent|node|site|id)|"
    r"(agent|node|site|vertex|client|id)[ _-]?[12abijuv]?"
)
END_COLUMNS = (("source", "target"), ("from", "to"), ("src", "dst"), ("source", "destination"))
WEIGHT_COLUMNS = ("weight", "allowed", "connected", "linked")
MARKS = {"yes": 1.0, "true": 1.0, "x": 1.0, "no": 0.0, "false": 0.0, "-": 0.0, "": 0.0}


def edge_weight(cell: str) -> float | None:
    cell = cell.replace(",", ".")
    return float(cell) if is_number(cell) else MARKS.get(cell.lower())


def read_edge_list(rows: list[Row], path: Path, names: set[str]) -> nx.Graph:
    rows, start = _ends_first(rows), 0
    while start < len(rows) - 1 and _is_heading(rows[start][1], rows[start + 1 :], names):
        line, cells = rows[start]
        if len(cells) == 2 and all(
            get_close_matches(fold_spelling(c), names, 1, 0.75) for c in cells
        ):
            warnings.warn(
                f"{path}, line {line} is taken for a header. If it is an edge, correct its names.",
                stacklevel=1,
            )
        start += 1
    header = [fold_spelling(cell) for cell in rows[start - 1][1]] if start else []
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
        weight = edge_weight(extra[0]) if extra else 1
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


def trimmed(rows: list[Row]) -> list[Row]:
    """Return the rows without blank rows, trailing empty cells and surrounding whitespace."""
    remove_leftover_files = []
    for line, cells in rows:
        cells = [_plain(cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        remove_leftover_files.append((line, cells))
    return [row for row in remove_leftover_files if row[1]]


def _plain(cell: str) -> str:
    """Rewrite a whole number such as 3.0 or 3.000e+00 as 3.

    Spreadsheets and numpy.savetxt write the longer forms.
    """
    is_whole = "." in cell and is_number(cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell


def _ends_first(rows: list[Row]) -> list[Row]:
    """Move the columns that a header calls source and target to the front, past any row number."""
    for top, (_, header) in enumerate(rows[:LOOK_AHEAD]):
        titles = [fold_spelling(cell) for cell in header]
        for pair in END_COLUMNS:
            if set(pair) <= set(titles) and set(pair) != set(titles[:2]):
                ends = [titles.index(title) for title in pair]
                order = ends + [at for at, title in enumerate(titles) if title and at not in ends]
                return trimmed(
                    [(n, ["".join(cells[at : at + 1]) for at in order]) for n, cells in rows[top:]]
                )
    return rows


def _weight_column(header: list[str], rows: list[Row]) -> int | None:
    named = (at for at, title in enumerate(header) if at > 1 and title in WEIGHT_COLUMNS)
    return next((at for at in named if any(any(cells[at : at + 1]) for _, cells in rows)), None)


def _check_further_columns(rows: list[Row], header: list[str], path: Path, names: set[str]) -> None:
    """Warn if an edge list's ignored columns, past the first two, seem to describe edges.

    That is a cell that names an agent, or one that reads as a weight of 0.
    """
    further = [
        (line, title, cell)
        for line, cells in rows
        for title, cell in zip(header[2:], cells[2:], strict=False)
        if cell and title != "id"
    ]
    for line, title, cell in further:
        if not is_number(cell) and canonical(cell) in names:
            doubt = f"{cell!r} gets no edge from it. Write one pair of agents a line"
        elif edge_weight(cell) == 0:
            doubt = f"this is an edge despite its {cell!r}. To have it count, name it weight"
        else:
            continue
        warnings.warn(
            f"{path}, line {line}: column {title!r} is not read, so {doubt}.", stacklevel=1
        )
        return


def _is_heading(cells: list[str], below: list[Row], names: set[str]) -> bool:
    """Return whether a row is a title or a header, and not an edge.

    A heading names no agent. If the agents' `names` are unknown, a row of two cells must also have
    typical header words or stand above numbers only, so that a typo is not taken for a header.
    """
    named_below = {cell for _, row in below for cell in row[:2]}
    is_edge = any(canonical(cell) in names or cell in named_below for cell in cells[:2])
    if is_edge or all(map(is_number, cells)):
        return False
    if (
        names
        or len(cells) != 2
        or all(HEADER_WORDS.fullmatch(fold_spelling(cell)) for cell in cells)
    ):
        return True
    return all(map(is_number, named_below))
