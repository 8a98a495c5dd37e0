"""Dates as days since 1970, and times of day as hours since midnight."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.table import NO_NUMBER, Table

# How a column is parsed. "date" means that no cell's day and month could be swapped.
DateOrder = Literal["date", "day-first", "month-first", "time"]
SWAPPABLE: tuple[DateOrder, DateOrder] = ("day-first", "month-first")

LEAST_SHARE = 0.9  # The share of filled cells that makes a date column. The rest are errors.
SAMPLED_CELLS = 50
LAST_SHORT_YEAR = 68  # As in POSIX, 68 is 2068 and 69 is 1969.
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
MONTH_NUMBERS = {"sept": 9} | {
    n: at + 1 for at, full in enumerate(MONTHS) for n in (full, full[:3])
}
MONTH_NAME = rf"(?P<name>{'|'.join(MONTH_NUMBERS)})\.?"
YEAR, ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
TIME = (
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt))?(?: ?(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)
DATES = (
    rf"{YEAR}[-/.](?P<month>\d\d?)[-/.]{DAY}",
    rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{ANY_YEAR}",
    rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{YEAR}",
    r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
    rf"{DAY}[-/ ]?{MONTH_NAME}[-/, ]*{ANY_YEAR}",
    rf"{MONTH_NAME}[-/ ]{DAY}[-/, ]+{ANY_YEAR}",
    rf"{YEAR}[-/ ]{MONTH_NAME}(?:[-/ ]{DAY})?",
    rf"{MONTH_NAME}[-/, ]*{YEAR}",
    rf"{YEAR}[-/m](?P<month>\d\d)",
    rf"(?P<month>\d\d?)/{YEAR}",
    rf"{YEAR}[- ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[- /]?{YEAR}",
)
PATTERNS = [
    *(re.compile(rf"^{WEEKDAY}{date}(?:(?:t|:|,? +){TIME})?$") for date in DATES),
    re.compile(rf"^{TIME}$"),
]
FIELDS = list(dict.fromkeys(name for pattern in PATTERNS for name in pattern.groupindex))


class DateColumn(NamedTuple):
    """A column parsed as dates: its values under each best-fitting format, and an example cell."""

    readings: dict[DateOrder, Floats]  # Two are left if day and month could be swapped.
    example: str


def dates_in(
    table: Table, column: str, order: str, least: float = LEAST_SHARE
) -> DateColumn | None:
    """Parse a column as dates or times, or return None if too few of its filled cells are such.

    `least` is the share of cells required. `order` may be "day-first" or "month-first".
    """
    if column not in table.texts or not (is_word := table.words(column)).any():
        return None
    codes, distinct = pd.factorize(table.text(column))
    cells = pd.Series(distinct, dtype=object).str.lower()
    sample = cells[~cells.isin(NO_NUMBER)][:SAMPLED_CELLS]
    if not any(pattern.match(cell) for cell in sample for pattern in PATTERNS):
        return None
    fields = _fields(cells)
    is_swappable = fields["first"].notna() & (fields["first"] != fields["other"])
    ways: tuple[DateOrder, ...] = ("time",) if fields["year"].isna().all() else ("date",)
    if is_swappable.any():
        ways = tuple(way for way in SWAPPABLE if order not in SWAPPABLE or way == order)
    readings = {way: _values(fields, way)[codes] for way in ways}
    counts = {way: np.isfinite(values).sum() for way, values in readings.items()}
    filled = (is_word | table.numbers[column].notna().to_numpy()).sum()
    fitting = {way: readings[way] for way in ways if counts[way] == max(counts.values())}
    is_dated = (
        np.isfinite(readings["date" if "date" in ways else ways[0]])
        | is_swappable.to_numpy()[codes]
    )
    example = str(distinct[int(is_swappable.argmax())])
    return DateColumn(fitting, example) if is_dated.sum() >= least * filled else None


def with_dates(table: Table, column: str, values: Floats) -> Table:
    """Return the table with the parsed dates `values` as a column's numbers.

    A filled cell that has no parsed value is an error.
    """
    is_filled = table.words(column) | table.numbers[column].notna().to_numpy()
    for row in np.flatnonzero(is_filled & np.isnan(values))[:1]:
        raise InputError(
            f"{table.where(row)}: column {table.titles[column]!r} holds dates or times, but this "
            f"cell is {table.text(column)[row][:40]!r}. Correct or empty the cell, name it in "
            "missing-values, or list the column in category-columns or ignore-columns."
        )
    return replace(table, numbers=table.numbers.assign(**{column: values}))


def ambiguity(table: Table, column: str, dates: DateColumn) -> str:
    """Return the error text for a column whose day and month could be swapped."""
    return (
        f"In column {table.titles[column]!r}, dates such as {dates.example!r} could have the day "
        "or the month first. Set dates=day-first or dates=month-first."
    )


def _fields(cells: pd.Series) -> pd.DataFrame:
    """Return each cell's date and time fields, as numbers, from the first pattern it matches."""
    found = []
    for pattern in PATTERNS:
        parts = cells.str.extract(pattern).dropna(how="all")
        found.append(parts)
        cells = cells.drop(parts.index)
    texts = pd.concat(found).reindex(range(sum(map(len, found)) + len(cells)), columns=FIELDS)
    words = {
        "name": MONTH_NUMBERS,
        "half": "ap".index,
        "sign": lambda sign: int(f"{sign}1"),
    }
    numbers = {name: texts[name].map(read, na_action="ignore") for name, read in words.items()}
    return texts.assign(**numbers).astype(float)


def _values(fields: pd.DataFrame, reading: DateOrder) -> Floats:
    hour = fields["hour"].where(fields["half"].isna(), fields["hour"] % 12 + 12 * fields["half"])
    zone = fields["sign"] * (fields["zone_hour"] + fields["zone_minute"].fillna(0) / 60)
    hours = hour + fields["minute"] / 60 + fields["second"].fillna(0) / 3600 - zone.fillna(0)
    if reading == "time":
        return np.asarray(hours)
    day, month = ("other", "first") if reading == "month-first" else ("first", "other")
    months = (
        fields["month"]
        .fillna(fields[month])
        .fillna(fields["name"])
        .fillna(3 * fields["quarter"] - 2)
    )
    year = fields["year"].mask(fields["year"] <= LAST_SHORT_YEAR, fields["year"] + 2000)
    year = year.mask(year < 100, year + 1900)
    days = fields["day"].fillna(fields[day]).fillna(1)
    # numpy's months reach further than pandas' timestamps, and tell each month's length.
    start = (12 * (year - 1970) + months - 1).fillna(0).to_numpy(int).astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(float) for each in (start, start + 1))
    is_valid = year.notna() & months.between(1, 12) & days.between(1, following - first)
    return np.asarray((first + days - 1 + hours.fillna(0) / 24).where(is_valid))
