"""How a table's cells become a model's inputs and targets, the same on every node."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pydantic import BaseModel

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.names import in_order
from flwr_fjdgd.tables.dates import SWAPPABLE, DateOrder, ambiguity, dates_in, with_dates
from flwr_fjdgd.tables.formats import check_shape
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.profiles import (
    MAX_CATEGORIES,
    MAX_NUMBERED_CLASSES,
    ColumnProfile,
    TableProfile,
    require_numbers,
)
from flwr_fjdgd.tables.spelling import fold_spelling, respell
from flwr_fjdgd.tables.table import Table, spell

SCALED_LIMIT = 2.0  # A range of ±2 has about the spread of a standardized column.


class ColumnCode(BaseModel):
    """The encoding of one column.

    It is one-hot over `categories`, or else (x − shift) / scale, with `fill` for an empty cell.
    """

    name: str
    categories: list[str] | None = None
    fill: float = 0.0
    shift: float = 0.0
    scale: float = 1.0
    dates: DateOrder | None = None  # If set, x is days since 1970, or hours since midnight.
    # Whether the range was declared. Values are then clipped to ±REACH, and text counts as empty.
    is_clipped: bool = False

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)

    def positions(self, cells: pd.Series) -> Indices:
        """Return each cell's index among the categories, or −1 if it is in none."""
        codes, distinct = pd.factorize(cells)
        spellings = respell(distinct.tolist(), self.categories or [])
        places = pd.Index(self.categories or []).get_indexer(pd.Index(list(spellings.values())))
        return places.astype(np.int64)[codes]

    def with_numbers(self, table: Table, order: str) -> Table:
        """Return `table` with this column parsed as dates, if the column held dates in training.

        `table` holds new rows, and `order` may be "day-first" or "month-first".
        """
        column = table.find(self.name, "a feature in training")
        if not self.dates:
            return table
        dates = dates_in(table, column, order, least=0)
        readings = dates.readings if dates else {}
        if dates and len(readings) > 1 and self.dates not in readings:
            raise InputError(ambiguity(table, column, dates))
        fitting = [v for way, v in readings.items() if (way == "time") == (self.dates == "time")]
        unread = np.full(len(table), np.nan)
        return with_dates(table, column, readings.get(self.dates, next(iter(fitting), unread)))

    def scaled(self, table: Table) -> Floats:
        if not self.is_clipped:
            require_numbers(table, fold_spelling(self.name))
        values = table.numbers[fold_spelling(self.name)].fillna(self.fill).to_numpy(float)
        if self.is_clipped:
            values = values.clip(
                self.shift - SCALED_LIMIT * self.scale, self.shift + SCALED_LIMIT * self.scale
            )
        return (values - self.shift) / self.scale


class Encoding(BaseModel):
    """The encodings of a table's feature columns and label, which all nodes share."""

    features: list[ColumnCode]
    label: ColumnCode

    @property
    def width(self) -> int:
        return sum(code.width for code in self.features)

    @property
    def squared_radius(self) -> float:
        """The largest possible squared norm of an encoded row, if all ranges were declared."""
        return sum(SCALED_LIMIT**2 if code.categories is None else 1.0 for code in self.features)

    def inputs(self, table: Table, dtype: str) -> Floats:
        check_shape(len(table), self.width, table.path)
        inputs, start = np.zeros((len(table), self.width), dtype), 0
        empty = {}
        for code in self.features:
            column = table.find(code.name, "a feature in training")
            if code.categories is None:
                inputs[:, start] = code.scaled(table)
                empty[code.name] = int(table.numbers[column].isna().sum())
            else:
                cells = table.text(column)
                at = code.positions(cells)
                inputs[at >= 0, start + at[at >= 0]] = 1
                empty[code.name] = int((cells == "").sum())
                _warn_of_new_categories(cells[(at < 0) & (cells != "")], code.name)
            start += code.width
        if counts := ", ".join(f"{count:,} in {name!r}" for name, count in empty.items() if count):
            warnings.warn(
                f"Empty cells: {counts}. A number takes its column's training mean or the middle "
                "of its bounds, and empty text is a category of its own.",
                stacklevel=1,
            )
        return inputs

    def targets(self, table: Table, is_text: bool, dtype: str) -> Floats | Indices:
        column = fold_spelling(self.label.name)
        if self.label.categories is None:
            return self.label.scaled(table).astype(dtype)
        cells = table.text(column) if is_text else spell(table.numbers[column].to_numpy())
        return self.label.positions(cells)


def agree_on_encoding(profiles: Mapping[str, TableProfile], options: TableOptions) -> Encoding:
    """Merge the nodes' profiles into one encoding, or raise an error that says how they differ."""
    first_node = next(iter(profiles))
    columns = {
        node: {fold_spelling(column.name): column for column in profile.features}
        for node, profile in profiles.items()
    }
    for node, own in columns.items():
        if odd := set(own) ^ set(columns[first_node]):
            raise InputError(
                f"Only one of the nodes {first_node!r} and {node!r} has the column "
                f"{listing(sorted(odd))}. Give all the same columns, or list it in ignore-columns."
            )
    features = []
    for name, column in columns[first_node].items():
        by_node = {node: own[name] for node, own in columns.items()}
        if any(own.is_text or own.count for own in by_node.values()):
            features.append(_feature_code(by_node, bool(options.standardize)))
        else:
            warnings.warn(
                f"Column {column.name!r} is empty in all training rows and is left out.",
                stacklevel=1,
            )
    if not features:
        raise InputError("The table has no column left to learn from. Add one, or ignore fewer.")
    labels = {node: profile.label for node, profile in profiles.items()}
    return Encoding(features=features, label=_label_code(labels, options))


def _feature_code(columns: Mapping[str, ColumnProfile], standardize: bool) -> ColumnCode:
    name = next(iter(columns.values())).name
    if not _agree_on_text(columns):
        code = _scaling(name, list(columns.values()), standardize)
        return code.model_copy(update={"dates": _agree_on_dates(columns)})
    # On a node where the column is all empty, it looks like numbers.
    categories = in_order(value for c in columns.values() for value in c.categories or [""])
    return ColumnCode(name=name, categories=categories)


def _label_code(columns: Mapping[str, ColumnProfile], options: TableOptions) -> ColumnCode:
    name, is_text = next(iter(columns.values())).name, _agree_on_text(columns)
    classes = in_order(value for column in columns.values() for value in column.categories or ())
    is_quantity = any(column.categories is None for column in columns.values()) or (
        options.target == "auto"
        and not is_text
        and len(classes) > MAX_NUMBERED_CLASSES
        and all(len(column.categories or ()) <= MAX_NUMBERED_CLASSES for column in columns.values())
    )
    if options.target == "count":  # Scaled by the mean count, a model of zeros predicts the mean.
        mean = _scaling(name, list(columns.values()), standardize=False).fill
        return ColumnCode(name=name, fill=mean, scale=mean if mean and options.standardize else 1.0)
    if is_quantity:
        return _scaling(name, list(columns.values()), bool(options.standardize))
    if not 2 <= len(classes) <= MAX_CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(classes):,} class(es): {listing(classes)}. "
            f"It needs 2 to {MAX_CATEGORIES:,}. Check label-column."
        )
    _check_shared_classes(columns)
    return ColumnCode(name=name, categories=classes)


def _check_shared_classes(columns: Mapping[str, ColumnProfile]) -> None:
    """Refuse a class that two nodes spell with different case or spacing.

    A node may lack some classes.
    """
    spellings: dict[str, tuple[str, str]] = {}
    for node, column in columns.items():
        for value in column.categories or ():
            other, spelling = spellings.setdefault(fold_spelling(value), (node, value))
            if other != node and spelling not in (column.categories or ()):
                raise InputError(
                    f"Node {other!r} has the class {spelling!r} where node {node!r} has {value!r}. "
                    "Spell them alike."
                )


def _agree_on_text(columns: Mapping[str, ColumnProfile]) -> bool:
    """Return whether a column holds text, given its profile on each node.

    Raise `InputError` if it holds text on one node and numbers on another.
    """
    text = [node for node, column in columns.items() if column.is_text]
    numbers = [node for node, column in columns.items() if column.count]
    if text and numbers:
        raise InputError(
            f"Column {columns[text[0]].name!r} holds text on node {text[0]!r} but numbers on node "
            f"{numbers[0]!r}. Make them alike, or list it in category-columns or ignore-columns. "
            "If it holds dates, set dates=day-first or dates=month-first."
        )
    return bool(text)


def _agree_on_dates(columns: Mapping[str, ColumnProfile]) -> DateOrder | None:
    """Merge the nodes' date formats for one column, given the column's profile on each node.

    Return the format that all nodes share, "date" (no fixed day-month order) if their orders
    differ, or None for plain numbers. Raise `InputError` if nodes disagree on whether the column
    holds dates, times or numbers.
    """
    readings = {node: column.dates for node, column in columns.items() if column.count}
    kinds = {"date" if way in SWAPPABLE else way: node for node, way in readings.items()}
    if len(kinds) > 1:
        (one, node), (other, other_node), *_ = kinds.items()
        raise InputError(
            f"Column {columns[node].name!r} holds a {one or 'number'} on node {node!r} but a "
            f"{other or 'number'} on node {other_node!r}. Make them alike, or list it in "
            "ignore-columns."
        )
    ways = set(readings.values())
    return ways.pop() if len(ways) == 1 else "date"


def _scaling(name: str, columns: Sequence[ColumnProfile], standardize: bool) -> ColumnCode:
    count = sum(column.count for column in columns)
    if not count:
        raise InputError(
            f"Column {name!r} is empty in all training rows. List it in ignore-columns."
        )
    mean = sum(c.count * c.mean for c in columns) / count
    deviation = math.sqrt(
        sum(c.count * (c.variance + (c.mean - mean) ** 2) for c in columns) / count
    )
    if not standardize:
        return ColumnCode(name=name, fill=mean)
    is_constant = deviation <= 1e-12 * abs(mean)
    return ColumnCode(name=name, fill=mean, shift=mean, scale=1.0 if is_constant else deviation)


def _warn_of_new_categories(cells: pd.Series, column: str) -> None:
    if len(cells):
        warnings.warn(
            f"{len(cells):,} cells in {column!r} hold a value not seen in training "
            f"({listing(cells.unique(), 5)}), and count as none of its categories.",
            stacklevel=1,
        )
