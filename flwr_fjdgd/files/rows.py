"""Rows of text cells, from delimited text and from spreadsheets."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.files.text import MAX_FILE_BYTES, check_size

Row = tuple[int, list[str]]  # A line number, and the cells on that line.

DELIMITERS = ",;\t|"
LOOK_AHEAD = 200  # Rows in which to find the delimiter and the header.
WORKBOOKS = (".xlsx", ".xlsm")
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


class Stored(str):
    """A spreadsheet's cell that holds a number, and so has a decimal point in any locale."""


def fold(name: str) -> str:
    """Column names match whatever their letter case and spacing."""
    return " ".join(name.split()).casefold()


def essence(name: str) -> str:
    """What two spellings of a name share: Bern and BERN, or 1, 01 and 1.0."""
    name = fold(unicodedata.normalize("NFKC", name)).rstrip(".")
    is_number = re.fullmatch(r"-?[0-9]{1,20}([.,][0-9]{1,2})?", name)
    return str(Decimal(name.replace(",", ".")).normalize()) if is_number else name


def respell(found: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """Map each found name to the one known name that it is a spelling of, or else to itself."""
    spellings = {name: name for name in found}
    if strangers := spellings.keys() - set(known):
        counts = Counter(map(essence, known))
        only = {key: name for name in known if counts[key := essence(name)] == 1}
        spellings |= {name: only.get(essence(name), name) for name in strangers}
    return spellings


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
        return any(_names_a_column(cells, columns) for _, cells in rows), count, width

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
            _names_a_column(cells, columns) and sum(fold(c) in columns for c in set(cells)),
            n >= usual,
        )
        for (_, cells), n in zip(top, filled, strict=True)
    ]
    at = merits.index(max(merits))
    return top[at], chain(top[at + 1 :], rows)


def _names_a_column(cells: list[str], columns: Collection[str]) -> bool:
    return len(cells) > 1 and any(fold(cell) in columns for cell in cells)


def check_archive(path: Path) -> None:
    check_size(path)
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} unpacks to over {MAX_FILE_BYTES // 2**30} GiB. Use less of it."
            )


def sheet_rows(path: Path, columns: Collection[str]) -> Iterator[Row]:
    """Yield the rows of the one sheet that names a known column, or else of the first."""
    import openpyxl

    check_archive(path)
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = [
            sheet
            for sheet in book.worksheets
            if any(
                _names_a_column(cells, columns)
                for _, cells in islice(_cells(sheet, {}), LOOK_AHEAD)
            )
        ]
        if len(sheets) > 1:
            raise InputError(
                f"{path} has tables on the sheets {sheets[0].title!r} and {sheets[1].title!r}. "
                "Keep one, or save each as its own file in a folder."
            )
        sheet = (sheets or book.worksheets)[0]
        with sheet._get_source() as source:  # Read-only sheets tell neither of these two things.
            xml = source.read()
        if formula := _UNCOMPUTED.search(xml):
            raise InputError(
                f"{path}, cell {formula[1].decode()}: the formula has no saved value. "
                "Open the file in a spreadsheet and save it."
            )
        merged: dict[int, list[tuple[int, int]]] = {}
        for area in _MERGED.findall(xml):
            left, top, _, bottom = openpyxl.utils.range_boundaries(area.decode())
            merged.setdefault(top, []).append((left - 1, bottom))
        del xml
        yield from _cells(sheet, merged)


def _cells(sheet: Any, merged: dict[int, list[tuple[int, int]]]) -> Iterator[Row]:
    """`merged` has, by first line, the column and last line of each cell that spans rows."""
    sheet.reset_dimensions()  # Some writers declare too few.
    spans: dict[int, tuple[int, str]] = {}
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_cell(value) for value in values]
        if not any(map(str.strip, cells)):
            continue
        spans = {at: span for at, span in spans.items() if line <= span[0]}
        spans |= {at: (end, cells[at]) for at, end in merged.get(line, ()) if at < len(cells)}
        for at, (_, cell) in spans.items():
            cells += [""] * (at + 1 - len(cells))
            cells[at] = cell
        yield line, cells


def _cell(value: object) -> str:
    if isinstance(value, float):
        return Stored(value)
    return "" if value is None else str(value).removesuffix(" 00:00:00")
