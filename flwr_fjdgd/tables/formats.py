"""Readers that load typed formats into a DataFrame: JSON, Stata, SPSS, Parquet and npz."""

import io
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.packed import check_archive, read_bytes
from flwr_fjdgd.tables.text import read_text
from flwr_fjdgd.tables.types import as_written

MAX_FEATURES = 20_000
MAX_CELLS = 500_000_000
JSON = (".jsonl", ".ndjson", ".json")


def _read_json(path: Path) -> pd.DataFrame:
    frame = pd.DataFrame([dict(flattened(each)) for each in json_records(path)], dtype=object)
    return frame.apply(_with_exact_integers)


def _with_exact_integers(column: pd.Series) -> pd.Series:
    """Infer a column's type. Beside an empty cell, pandas would make floats of integers."""
    is_whole = column.dtype == object and pd.api.types.infer_dtype(column) == "integer"
    return column.convert_dtypes() if is_whole else column.infer_objects()


def flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's keys and values, with nested keys joined by dots and last."""
    for key, value in sorted(record.items(), key=lambda pair: not prefix and type(pair[1]) is dict):
        yield from (
            flattened(value, f"{prefix}{key}.") if type(value) is dict else [(prefix + key, value)]
        )


def json_records(path: Path, number: Callable[[str], Any] | None = None) -> list[dict[str, Any]]:
    """Read JSON Lines, or one JSON list of records. `number` gets the text of each number."""
    text, line = read_text(path), 1
    load = json.JSONDecoder(parse_float=number, parse_int=number).decode
    try:
        if text.lstrip().startswith("["):
            records = load(text)
        else:
            records = []
            for line, each in enumerate(text.split("\n"), start=1):  # noqa: B007
                records += [load(each)] if each.strip() else []
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {line + error.lineno - 1} is not valid JSON: {error.msg}. "
            "Write one record a line, or one list of records."
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{path} does not hold records. Write each row as {{column: value, …}}.")
    return list(records)


def _read_stata(path: Path) -> pd.DataFrame:
    content = read_bytes(path)
    frame = _with_labels(pd.read_stata(io.BytesIO(content)))
    if partly := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "mixed"]:
        stored = pd.read_stata(io.BytesIO(content), columns=partly, convert_categoricals=False)
        for name in partly:  # The labels have hidden that its numbers may be float32.
            frame[name] = frame[name].where(frame[name].map(type) == str, as_written(stored[name]))  # noqa: E721
    return frame


def _read_spss(path: Path) -> pd.DataFrame:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:  # pyreadstat reads only from a path.
        (copy := Path(folder, "table.sav")).write_bytes(read_bytes(path))
        return _with_labels(pyreadstat.read_sav(str(copy), apply_value_formats=True)[0])


def _with_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep labeled columns as categories, but for those with only some labels, as 99 = unknown."""
    coded = frame.select_dtypes("category")
    partly = [name for name in coded if {*map(type, coded[name].cat.categories)} != {str}]
    return frame.astype(dict.fromkeys(partly, object))


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    with parquet.ParquetFile(io.BytesIO(read_bytes(path))) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns, path)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        frame: pd.DataFrame = file.read(names).to_pandas(
            ignore_metadata=True, integer_object_nulls=True
        )
        columns = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    coded = [each["field_name"] for each in columns if each["pandas_type"] == "categorical"]
    return frame.apply(_with_exact_integers).astype({n: "category" for n in coded if n in names})


def _read_npz(path: Path) -> pd.DataFrame:
    """Read an npz file's arrays as columns. A wider array `x` gives the columns x0, x1, …."""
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
    return pd.concat(frames, axis=1)


def check_shape(rows: int, columns: int, path: Path) -> None:
    if columns > MAX_FEATURES + 2 or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} gives {columns:,} columns on {rows:,} rows. The limits are {MAX_FEATURES:,} "
            f"features and {MAX_CELLS:,} cells. Leave some out."
        )


READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".parquet": _read_parquet,
    ".npz": _read_npz,
    ".dta": _read_stata,
    **dict.fromkeys((".sav", ".zsav"), _read_spss),
    **dict.fromkeys(JSON, _read_json),
}
