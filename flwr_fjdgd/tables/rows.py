"""Splitting delimited text into rows of cells, and finding the delimiter and the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.spelling import fold_spelling

Row = tuple[int, list[str]]  # A line number, and the cells on that line.

DELIMITERS = ",;\t|"
LOOK_AHEAD = 200  # Rows in which to find the delimiter and the header.


def delimited_rows(text: str, delimiter: str, path: Path, strict: bool = True) -> Iterator[Row]:
    """Parse CSV `text`, and yield (line number, cells) for each row that is not empty.

    Broken quoting raises `InputError` if `strict`.
    """
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    source = io.StringIO(text)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line, start = 1, 0
    try:
        for cells in reader:
            if strict and cells and (reader.line_num > line or cells[-1].endswith("\n")):
                _check_quotes(text[start : source.tell()], delimiter)
            if any(map(str.strip, cells)):
                yield line, cells
            line, start = reader.line_num + 1, source.tell()
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {line}: {error}. Check the quotes there.") from None


def _check_quotes(row: str, delimiter: str) -> None:
    """Raise `csv.Error` if a row has an unclosed quote.

    A stray quote swallows the rows below it, up to the next quote or the end of the file.
    """
    lines = io.StringIO(re.sub('" +', '"', row))
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quote is never closed") from None


def find_delimiter(text: str, path: Path, columns: Collection[str] = ()) -> str:
    """Guess the delimiter of CSV `text`.

    Prefer one that yields a cell named in `columns`, then the one with most rows of equal width.
    """

    def score(delimiter: str) -> tuple[bool, int, int]:
        rows = list(islice(delimited_rows(text[: 2**22], delimiter, path, False), LOOK_AHEAD))
        widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return any(names_a_column(cells, columns) for _, cells in rows), count, width

    return max(DELIMITERS, key=score)


def is_spaced(text: str, delimiter: str, path: Path, columns: Collection[str]) -> bool:
    """Return whether the cells of `text` are separated by spaces rather than by `delimiter`."""

    def cut(mark: str) -> list[list[str]]:
        return [
            cells
            for _, cells in islice(delimited_rows(text[: 2**22], mark, path, False), LOOK_AHEAD)
        ]

    rows = cut(delimiter)
    if any(names_a_column(cells, columns) for cells in rows):
        return False
    spaced = cut(" ")
    is_named = (
        bool(spaced)
        and len(rows[0]) == 1
        and sum(fold_spelling(c) in columns for c in spaced[0]) > 1
    )
    return is_named or _share_cut(rows) < 0.5 < _share_cut(spaced)


def _share_cut(rows: list[list[str]]) -> float:
    return sum(len(cells) > 1 for cells in rows) / max(1, len(rows))


def split_header(
    rows: Iterable[Row], columns: Collection[str], path: Path, label: str
) -> tuple[Row, Iterator[Row]]:
    """Return the header and the rows below it, skipping any title above it.

    The header is the first row that names the most known `columns`, or else the first full row. A
    table with no header gets the column names 1, 2, ….
    """
    rows = iter(rows)
    top = list(islice(rows, LOOK_AHEAD))
    if not top:
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    if _has_no_header([cells for _, cells in top], columns, label):
        return (0, [str(at + 1) for at in range(len(top[0][1]))]), chain(top, rows)
    filled = [sum(1 for cell in cells if cell.strip()) for _, cells in top]
    usual = Counter(filled).most_common(1)[0][0]
    scores = [
        (
            names_a_column(cells, columns) and sum(fold_spelling(c) in columns for c in set(cells)),
            n >= usual,
        )
        for (_, cells), n in zip(top, filled, strict=True)
    ]
    at = scores.index(max(scores))
    return top[at], chain(top[at + 1 :], rows)


def _has_no_header(top: list[list[str]], columns: Collection[str], label: str) -> bool:
    """Return whether the first row is data. A header has words above numbers, or a known name."""
    words, first = {name for name in columns if not name.isdecimal()}, [c.strip() for c in top[0]]
    counts_up = first in ([str(at + start) for at in range(len(first))] for start in (0, 1))
    if counts_up or any(names_a_column(cells, words) for cells in top) or len(top) < 2:
        return False
    if len(first) != len(top[1]):
        return False
    numeric = [at for at, cell in enumerate(top[1]) if is_number(cell.strip())]
    is_like_data = bool(numeric) and all(
        is_number(first[at]) or first[at] in ("", "?") for at in numeric
    )
    is_position = label.isdecimal() and int(label) <= len(first)
    return (is_like_data or is_position) and (label not in first or (is_position and is_like_data))


def names_a_column(cells: list[str], columns: Collection[str]) -> bool:
    return len(cells) > 1 and any(fold_spelling(cell) in columns for cell in cells)
