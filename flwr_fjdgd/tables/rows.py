"""Rows of text cells, and the header among them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.spelling import fold

Row = tuple[int, list[str]]  # A line number, and the cells on that line.

DELIMITERS = ",;\t|"
LOOK_AHEAD = 200  # Rows in which to find the delimiter and the header.


def delimited_rows(text: str, delimiter: str, path: Path, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty."""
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
    """A stray quote takes in the rows below it, up to the next quote or the end of the file."""
    lines = io.StringIO(re.sub('" +', '"', row))
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quote is never closed") from None


def find_delimiter(text: str, path: Path, columns: Collection[str] = ()) -> str:
    """Prefer the delimiter that shows a known column, then the one that cuts most evenly."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        rows = list(islice(delimited_rows(text[: 2**22], delimiter, path, False), LOOK_AHEAD))
        widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return any(names_a_column(cells, columns) for _, cells in rows), count, width

    return max(DELIMITERS, key=merit)


def split_header(
    rows: Iterable[Row], columns: Collection[str], path: Path
) -> tuple[Row, Iterator[Row]]:
    """Skip any title. The header is the first row to name the most known columns, or a full one."""
    rows = iter(rows)
    top = list(islice(rows, LOOK_AHEAD))
    if not top:
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    filled = [sum(1 for cell in cells if cell.strip()) for _, cells in top]
    usual = Counter(filled).most_common(1)[0][0]
    merits = [
        (
            names_a_column(cells, columns) and sum(fold(c) in columns for c in set(cells)),
            n >= usual,
        )
        for (_, cells), n in zip(top, filled, strict=True)
    ]
    at = merits.index(max(merits))
    return top[at], chain(top[at + 1 :], rows)


def names_a_column(cells: list[str], columns: Collection[str]) -> bool:
    return len(cells) > 1 and any(fold(cell) in columns for cell in cells)
