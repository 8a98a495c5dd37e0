"""Numbers as people write them: 1234.5, 1,234.5, 1 234,5, 12%, −3 and the like."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from flwr_fjdgd.errors import InputError

_UNITS = r"^[$€£¥]\s?|\s?[$€£¥%]$"
_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE} '’"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # The decimal mark, and the grouping one.


def _pattern(decimal: str) -> str:
    mark, group = _MARKS[decimal]
    whole = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+|[0-9]+"
    return rf"[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def read_numbers(
    cells: pd.DataFrame, decimal: str, likely: str | None, where: Callable[[int], str]
) -> pd.DataFrame:
    """Return each text cell's number, or NaN.

    With `decimal` at auto, a column's own cells settle its mark. If they cannot (1,234), the rest
    of the table does, then the `likely` mark, and failing all that it is an error.
    """
    bare = {name: _without_units(cells[name]) for name in cells}
    fits = {
        name: {mark: column.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in _MARKS}
        for name, column in bare.items()
    }
    own = {name: _evident_mark(fit) for name, fit in fits.items()}
    evident = set(own.values()) - {None}
    overall = evident.pop() if len(evident) == 1 else likely
    numbers = {}
    for name, column in bare.items():
        mark = decimal if decimal != "auto" else own[name] or overall
        if mark is None:
            unclear = fits[name]["point"] & column.str.contains("[.,]").to_numpy(bool)
            if unclear.any():
                row = int(unclear.argmax())
                raise InputError(
                    f"{where(row)}: {cells[name].iloc[row]!r} in column {name!r} could have a "
                    "decimal mark or a thousands mark. Set decimal=point or decimal=comma."
                )
        mark = mark or "point"
        values = _convert(column, fits[name][mark], mark)
        numbers[name] = np.where(cells[name].str.endswith("%"), values / 100, values)
    return pd.DataFrame(numbers, index=cells.index)


def _without_units(column: pd.Series) -> pd.Series:
    return column.str.replace(_UNITS, "", regex=True).str.replace("\N{MINUS SIGN}", "-")


def _evident_mark(fits: dict[str, np.ndarray]) -> str | None:
    point, comma = (int(fits[mark].sum()) for mark in _MARKS)
    return None if point == comma else "point" if point > comma else "comma"


def _convert(column: pd.Series, fits: np.ndarray, decimal: str) -> np.ndarray:
    mark, group = _MARKS[decimal]
    plain = column[fits].str.replace(f"[{group}{_SPACES}+]", "", regex=True).str.replace(mark, ".")
    values = np.full(len(column), np.nan)
    values[fits] = plain.astype("float64[pyarrow]").to_numpy(float)
    return values
