"""Rows of text cells, from delimited text and from spreadsheets."""

import csv
import io
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.files.text import MAX_FILE_BYTES, check_size

Row = tuple[int, list[str]]  # A line number, and the cells on that line.

DELIMITERS = ",;\t|"
LOOK_AHEAD = 200  # Rows in which to find the delimiter and the header.


def fold(name: str) -> str:
    """Column names match whatever their letter case and spacing."""
    return " ".join(name.split()).casefold()


def delimited_rows(text: str, delimiter: str, path: Path, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # Only a quote that is never closed takes in the file's last line end.
            if strict and cells and cells[-1].endswith("\n") and text.endswith(cells[-1][-40:]):
                raise csv.Error("a quote is never closed")
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {line}: {error}. Check the quotes there.") from None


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

    def rows_of(sheet: "openpyxl.worksheet._read_only.ReadOnlyWorksheet") -> Iterator[Row]:
        sheet.reset_dimensions()  # Some writers declare too few.
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            cells = ["" if value is None else str(value) for value in values]
            if any(map(str.strip, cells)):
                yield line, cells

    check_archive(path)
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = [
            sheet
            for sheet in book.worksheets
            if any(
                _names_a_column(cells, columns) for _, cells in islice(rows_of(sheet), LOOK_AHEAD)
            )
        ]
        if len(sheets) > 1:
            raise InputError(
                f"{path} has tables on the sheets {sheets[0].title!r} and {sheets[1].title!r}. "
                "Keep one, or save each as its own file in a folder."
            )
        yield from rows_of((sheets or book.worksheets)[0])
