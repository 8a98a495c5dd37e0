"""Reading one file of any supported format into a DataFrame of raw cells."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.formats import JSON, READERS, check_shape, flattened, json_records
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.packed import ending
from flwr_fjdgd.tables.rows import Row, delimited_rows, find_delimiter, is_spaced, split_header
from flwr_fjdgd.tables.sheets import WORKBOOKS, StoredCell, sheet_rows
from flwr_fjdgd.tables.spelling import fold_spelling
from flwr_fjdgd.tables.text import read_text

CELLS_AT_ONCE = 500_000
TEXT = pd.StringDtype("pyarrow")


def read_frame(
    path: Path, options: TableOptions, known: set[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return a file's cells, indexed by line, and the decimal mark that its format implies.

    `known` column names help to find the header.
    """
    kind, known = ending(path), set() if options.is_strict else known
    if kind in READERS:
        is_by_cell = options.is_strict and kind in JSON
        frame = _declared_cells(path, options) if is_by_cell else READERS[kind](path)
        check_shape(len(frame), len(frame.columns), path)
        return frame.set_axis(range(1, len(frame) + 1)), "point"
    if kind in (".xls", ".ods", ".numbers", ".rds", ".rdata", ".sas7bdat", ".pkl", ".pickle"):
        raise InputError(f"{path} is in a format that is not read. Save it as xlsx or CSV.")
    if path.suffix.lower() in WORKBOOKS:
        return _from_rows(sheet_rows(path, known), known, path, options, is_sheet=True), None
    # Under epsilon, an error for one encoding and not for another would tell of a cell.
    text = read_text(
        path, options.text_encoding, errors="replace" if options.is_strict else "strict"
    )
    sample = text.lstrip().partition("\n")[0] if options.is_strict else text
    delimiter = find_delimiter(sample, path, known)
    if is_spaced(sample, delimiter, path, known):
        text, delimiter = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ")), " "
    frame = _from_rows(delimited_rows(text, delimiter, path), known, path, options, is_sheet=False)
    return frame, "point" if delimiter == "," else None


def _declared_cells(path: Path, options: TableOptions) -> pd.DataFrame:
    """Read JSON's records one by one, as the columns that the settings name.

    A record may lack any key and give it any type, so neither columns nor types may be inferred.
    """
    names = [*(bound.partition("=")[0] for bound in options.bounds), options.split_column]
    names = list(filter(None, dict.fromkeys(map(fold_spelling, names))))
    records = [
        {fold_spelling(key): cell for key, cell in flattened(record)}
        for record in json_records(path, StoredCell)
    ]
    agent = fold_spelling(options.agent_column)
    if options.may_name_agents and any(agent in record for record in records):
        names = list(dict.fromkeys([*names, agent]))
    for name in names:
        if not any(name in record for record in records):
            warnings.warn(f"No record of {path} has {name!r}, so it is empty.", stacklevel=1)
    names += [n for n in map(fold_spelling, options.withheld_columns) if n not in names]
    return pd.DataFrame([list(map(r.get, names)) for r in records], columns=names, dtype=object)


def _from_rows(
    rows: Iterator[Row], known: set[str], path: Path, options: TableOptions, is_sheet: bool
) -> pd.DataFrame:
    top = islice(rows, 1) if options.is_strict else rows
    (_, header), body = split_header(top, known, path, options.label_column)
    body = chain(body, rows)
    width = 1 + max(at for at, cell in enumerate(header) if cell.strip())
    body = (row for row in body if row[1] != header)  # Concatenated exports repeat the header.
    chunks, count = [], 0
    while chunk := list(islice(body, max(1, CELLS_AT_ONCE // width))):
        check_shape(count := count + len(chunk), width, path)
        for line, cells in chunk:
            if len(cells) == width:
                continue
            if any(map(str.strip, cells[width:])) or (len(cells) < width and not is_sheet):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells, but the header has {width}. "
                    "Give each row a cell for each column, and quote cells that hold the delimiter."
                )
            cells[:] = (cells + [""] * width)[:width]
        lines, table = zip(*chunk, strict=True)
        if is_sheet:  # The object dtype keeps the cells' `Stored` type.
            chunks.append(pd.DataFrame(list(table), list(lines), dtype=object))
        else:
            columns = (pd.array(column, dtype=TEXT) for column in zip(*table, strict=True))
            chunks.append(pd.DataFrame(dict(enumerate(columns)), index=list(lines)))
    return pd.concat(chunks).set_axis(header[:width], axis=1) if chunks else pd.DataFrame()
