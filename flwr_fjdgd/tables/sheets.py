"""Rows of text cells from a workbook."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.packed import check_archive
from flwr_fjdgd.tables.rows import LOOK_AHEAD, Row, names_a_column

WORKBOOKS = (".xlsx", ".xlsm")
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


class StoredCell(str):
    """The text of a numeric spreadsheet cell, which has a decimal point in any locale."""


def sheet_rows(path: Path, columns: Collection[str]) -> Iterator[Row]:
    """Yield (line number, cells) for each non-empty row of an Excel workbook's table.

    The table is on the one sheet that names any of `columns`, or else on the first sheet.
    """
    import openpyxl

    check_archive(path)
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = [
            sheet
            for sheet in book.worksheets
            if any(
                names_a_column(cells, columns) for _, cells in islice(_cells(sheet, {}), LOOK_AHEAD)
            )
        ]
        if len(sheets) > 1:
            raise InputError(
                f"{path} has tables on the sheets {sheets[0].title!r} and {sheets[1].title!r}. "
                "Keep one, or save each as its own file in a folder."
            )
        sheet = (sheets or book.worksheets)[0]
        with sheet._get_source() as source:  # Read-only mode hides formulas and merged cells.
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
    """Yield a sheet's non-empty rows as text, repeating a merged cell in each row that it spans.

    `merged` maps a first line to the (column, last line) of each merged cell that starts there.
    """
    sheet.reset_dimensions()  # Some programs declare too small a sheet size.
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
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredCell(value)
    if isinstance(value, timedelta):
        return StoredCell(value / timedelta(days=1))
    return "" if value is None else str(value).removesuffix(" 00:00:00")
