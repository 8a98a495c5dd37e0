"""Numbers as people write them: 1234.5, 1,234.5, 1 234,5, 12%, −3, (3), 3- and the like."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from flwr_fjdgd.errors import InputError

_UNITS = r"^([+-]?)[$€£¥]\s?|\s?[$€£¥%]$"
_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE} '’"
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # The decimal mark, and the grouping one.


def _pattern(decimal: str) -> str:
    mark, group = _MARKS[decimal]
    whole = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+|[0-9]+"
    return rf"[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def read_numbers(
    cells: pd.DataFrame,
    decimal: str,
    likely: str | None,
    where: Callable[[int], str],
    is_strict: bool = False,
) -> pd.DataFrame:
    """Parse each text cell as a number, with NaN for a cell that is not one.

    With `decimal` at auto, a column's decimal mark is inferred from its own cells. If those are
    ambiguous, as 1,234 is, the mark comes from the other columns, then from `likely`, or else an
    error is raised. A column that mixes percentages with bare numbers above 1 is an error too,
    unless `is_strict`. With `is_strict` and a fixed `decimal`, no cell affects how another is read.
    `where` gives a row's location for an error.
    """
    if cells.empty:
        return cells.astype(float)
    # Concatenate the columns, so that a wide table pays each string operation's overhead only once.
    written = pd.concat([column for _, column in cells.items()], ignore_index=True)
    bare, shape = _without_units(written), cells.shape[::-1]
    point, comma = (
        bare.str.fullmatch(_pattern(mark)).to_numpy(bool).reshape(shape) for mark in _MARKS
    )
    own = [_evident_mark(*counts) for counts in zip(point.sum(1), comma.sum(1), strict=True)]
    evident = set(own) - {None}
    overall = evident.pop() if len(evident) == 1 else likely
    marks = np.array([[decimal if decimal != "auto" else mark or overall or ""] for mark in own])
    if (marks == "").any():
        unclear = (marks == "") & point & bare.str.contains("[.,]").to_numpy(bool).reshape(shape)
        for column, row in np.argwhere(unclear)[:1]:
            raise InputError(
                f"{where(row)}: {cells.iloc[row, column]!r} in column {cells.columns[column]!r} "
                "could have a decimal mark or a thousands mark. Set decimal=point or decimal=comma."
            )
    values = np.full(len(bare), np.nan)
    for mark, fits in ("point", point & (marks != "comma")), ("comma", comma & (marks == "comma")):
        values[fits.ravel()] = _convert(bare[fits.ravel()], mark)
    numbers = values.reshape(shape)
    is_percent = written.str.contains(r"%[-)]?$").to_numpy(bool).reshape(shape) & ~np.isnan(numbers)
    unmarked = is_percent.any(axis=1, keepdims=True) & ~is_percent & (np.abs(numbers) > 1)
    for column, row in np.argwhere(unmarked)[: int(not is_strict)]:
        raise InputError(
            f"{where(row)}: {cells.iloc[row, column]!r} in column {cells.columns[column]!r} has no "
            "percent sign, but other cells do. Write them alike."
        )
    numbers[is_percent] /= 100
    return pd.DataFrame(numbers.T, cells.index, cells.columns)


def _without_units(cells: pd.Series) -> pd.Series:
    # The replacements are slow, so they run only on the cells that need them.
    has_any = cells.str.contains("[$€£¥%(\N{MINUS SIGN}\N{EN DASH}]|-$")
    signed = cells[has_any].str.replace("[\N{MINUS SIGN}\N{EN DASH}]", "-", regex=True)
    for ledger_style in (r"^([$€£¥]?)\s?\(([^-+()]+)\)$", r"^()([^-+]*[0-9][^-+]*)-$"):
        signed = signed.str.replace(ledger_style, r"-\1\2", regex=True)
    return cells.mask(has_any, signed.str.replace(_UNITS, r"\1", regex=True))


def _evident_mark(point: int, comma: int) -> str | None:
    return None if point == comma else "point" if point > comma else "comma"


def _convert(cells: pd.Series, decimal: str) -> np.ndarray:
    mark, group = _MARKS[decimal]
    plain = cells.str.replace(f"[{group}{_SPACES}+]", "", regex=True).str.replace(mark, ".")
    return plain.astype("float64[pyarrow]").to_numpy(float)
