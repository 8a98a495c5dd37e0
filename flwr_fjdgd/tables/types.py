"""What a column's declared type, or the spelling of its digits, says that it holds."""

import numpy as np
import pandas as pd
from pandas.api import types

from flwr_fjdgd.tables.sheets import StoredCell

EXACT_INTEGERS = 2**53  # A float holds whole numbers up to this.


def as_written(column: pd.Series) -> pd.Series:
    """Return a typed column with the values that a CSV file of it would show.

    A float32 of 0.1 is then 0.1, a huge integer keeps its digits, and a duration is in days.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = as_written(column.cat.categories.to_series()).to_numpy(object)
        return pd.Series(
            np.append(codes, np.array([None]))[column.cat.codes], column.index
        ).infer_objects()
    if types.is_timedelta64_dtype(column):
        return column / pd.Timedelta(days=1)
    if types.is_float_dtype(column) and (size := column.dtype.itemsize) < 8:
        places, distinct = pd.factorize(column.to_numpy(f"f{size}", na_value=np.nan))
        return pd.Series(
            np.append(distinct.astype(str).astype(float), np.nan)[places], column.index
        )
    if types.is_integer_dtype(column) and (abs(column.astype(float)) >= EXACT_INTEGERS).any():
        return column.astype(object)
    return column


def declared_kinds(frame: pd.DataFrame) -> dict[str, str]:
    """Return "categories" or "text" for each column whose type says that it is no quantity.

    Text says so only beside typed numbers. In a file that holds nothing else, it says nothing.
    """
    kinds, has_numbers = {}, False
    for name, column in frame.items():
        held = set(map(type, column.dropna())) if types.is_object_dtype(column) else set()
        if isinstance(column.dtype, pd.CategoricalDtype):
            kinds[str(name)] = "categories"
        elif held == {str} or (not held and types.is_string_dtype(column)):
            kinds[str(name)] = "text"
        else:
            has_numbers |= types.is_numeric_dtype(column) or bool(held & {StoredCell, int, float})
    return {name: kind for name, kind in kinds.items() if has_numbers or kind != "text"}
