"""The cells of one file, whatever its format."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.rows import Row, delimited_rows, find_delimiter, split_header
from flwr_fjdgd.tables.sheets import WORKBOOKS, sheet_rows
from flwr_fjdgd.tables.text import check_archive, check_size, read_text

MAX_FEATURES = 20_000
MAX_CELLS = 500_000_000
CELLS_AT_ONCE = 500_000
TEXT = pd.StringDtype("pyarrow")


def read_frame(
    path: Path, options: TableOptions, known: set[str]
) -> tuple[pd.DataFrame, str | None]:
    """Return the cells, indexed by line, and the decimal mark that the format implies."""
    match path.suffix.lower():
        case ".parquet":
            return _parquet(path), "point"
        case ".npz":
            return _npz(path), "point"
        case ending if ending in WORKBOOKS:
            return _from_rows(sheet_rows(path, known), known, path, is_sheet=True), None
        case ".xls" | ".ods" | ".numbers":
            raise InputError(f"{path} is in a format that is not read. Save it as xlsx or CSV.")
    text = read_text(path, options.text_encoding)
    delimiter = find_delimiter(text, path, known)
    frame = _from_rows(delimited_rows(text, delimiter, path), known, path, is_sheet=False)
    return frame, "point" if delimiter == "," else None


def _from_rows(rows: Iterator[Row], known: set[str], path: Path, is_sheet: bool) -> pd.DataFrame:
    (_, header), body = split_header(rows, known, path)
    width = 1 + max(at for at, cell in enumerate(header) if cell.strip())
    body = (row for row in body if row[1] != header)  # Joined exports repeat it.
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
        if is_sheet:  # As objects, its cells stay `Stored`.
            chunks.append(pd.DataFrame(list(table), list(lines), dtype=object))
        else:
            columns = (pd.array(column, dtype=TEXT) for column in zip(*table, strict=True))
            chunks.append(pd.DataFrame(dict(enumerate(columns)), index=list(lines)))
    return pd.concat(chunks).set_axis(header[:width], axis=1) if chunks else pd.DataFrame()


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    check_size(path)
    with parquet.ParquetFile(path) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns, path)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        frame: pd.DataFrame = file.read(names).to_pandas(ignore_metadata=True)
    return frame.set_axis(frame.index + 1)


def _npz(path: Path) -> pd.DataFrame:
    """A vector is a column. Any larger array `x` gives the columns x0, x1, …."""
    check_archive(path)
    frames = []
    with np.load(path, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                array = arrays[name]
            except ValueError as error:
                raise InputError(
                    f"Cannot read {name!r} in {path}: {error}. Save text with .astype(str)."
                ) from None
            array = np.atleast_1d(array.astype(str) if array.dtype.kind == "S" else array)
            cells = array.reshape(len(array), -1)
            check_shape(*cells.shape, path)
            titles = (
                [name] if cells.shape[1] == 1 else [f"{name}{i}" for i in range(cells.shape[1])]
            )
            frames.append(pd.DataFrame(cells, columns=titles))
    if len({len(frame) for frame in frames}) != 1:
        raise InputError(f"The arrays in {path} differ in length. Give each a row for each sample.")
    frame = pd.concat(frames, axis=1)
    return frame.set_axis(frame.index + 1)


def check_shape(rows: int, columns: int, path: Path) -> None:
    if columns > MAX_FEATURES + 2 or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} gives {columns:,} columns on {rows:,} rows. The limits are {MAX_FEATURES:,} "
            f"features and {MAX_CELLS:,} cells. Leave some out."
        )
