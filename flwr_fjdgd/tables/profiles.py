"""Table profiles: column types, categories and moments, from which nodes agree on an encoding."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping

import numpy as np
from pydantic import BaseModel

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.names import in_order
from flwr_fjdgd.tables import doubts
from flwr_fjdgd.tables.dates import DateOrder, ambiguity, dates_in, with_dates
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import canonical, fold_spelling
from flwr_fjdgd.tables.table import NO_NUMBER, Table, spell

MAX_CATEGORIES = 1_000
MAX_NUMBERED_CLASSES = 20  # Whole numbers with more values than this are a quantity.
LEAST_ROWS_FOR_IDS = 20
QUANTITY_PATTERN = re.compile(  # A date, a number with a unit or a bound, money, or a duration.
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}.*|[<>(]?[+-]?\d[\d.,]* ?\D{0,6}|[A-Z]{3} -?\d[\d.,]*"
    r"|-?\d+ days?,? [\d:.+]+"
)
CODED_PATTERN = re.compile(r"\d{1,2}(?:_| ?[=:] ?| ?[-.)] ?)[^\W\d]+.*")  # As in 0_no or 1 = yes.
BAND_PATTERN = re.compile(r"\d+ ?(\+|or more|[-–] ?\d+)|([<>]=?|[≤≥]) ?\d+")  # As in 3+, 1-2 or <5.
MOST_BANDS = 12
SPLITS = {
    **dict.fromkeys(("train", "training"), False),
    **dict.fromkeys(("test", "testing", "val", "valid", "validation", "dev", "holdout"), True),
}


class ColumnProfile(BaseModel):
    """The profile of one column: its type, and its categories or its count, mean and variance.

    A text column has `categories`. A numeric column has them only if it is the label and its values
    could be classes.
    """

    name: str
    is_text: bool
    categories: list[str] | None = None
    dates: DateOrder | None = None  # If set, the column's numbers are days or hours.
    # The count, mean and variance of the column's numbers in the training rows.
    count: int = 0
    mean: float = 0.0
    variance: float = 0.0


class TableProfile(BaseModel):
    features: list[ColumnProfile]
    label: ColumnProfile


def read_dates(
    table: Table, skip: Collection[str], options: TableOptions
) -> tuple[Table, dict[str, DateOrder]]:
    """Convert the date and time columns, except those in `skip`, to numbers.

    Return the new table, and the format of each converted column by name.
    """
    as_text, readings = set(map(fold_spelling, options.category_columns)), {}
    as_text |= {name for name, kind in table.declared.items() if kind == "categories"}
    for name in () if options.dates == "text" else list(table.texts):
        if name in skip or name in as_text or not (dates := dates_in(table, name, options.dates)):
            continue
        if len(dates.readings) > 1:
            cure = ambiguity(table, name, dates)
            check_not_ids(table, name, table.text(name).nunique(), MAX_CATEGORIES, cure)
            warnings.warn(f"{cure} Until then they are categories, with no trend.", stacklevel=1)
        else:
            ((readings[name], values),) = dates.readings.items()
            table = with_dates(table, name, values)
    return table, readings


def profile(
    table: Table,
    label: str,
    skip: Collection[str],
    train: Indices,
    options: TableOptions,
    dates: Mapping[str, DateOrder],
) -> TableProfile:
    as_text = {table.find(name, "category-columns") for name in options.category_columns}
    as_text |= {
        name
        for name in table.titles.keys() - {*skip, *dates} - as_text
        if _holds_codes(table, name)
    }
    features = [
        _text_feature(table, name, name in as_text)
        if name in as_text or holds_text(table, name)
        else _number_column(table, name, train, dates.get(name))
        for name in table.titles
        if name not in skip
    ]
    for feature in features:
        name = fold_spelling(feature.name)
        if feature.dates not in (None, "time"):
            doubts.warn_of_short_years(table, name)
        elif feature.count and not feature.dates and _counts_rows(table, name):
            warnings.warn(
                f"Column {feature.name!r} looks like a row number. "
                "If so, list it in ignore-columns.",
                stacklevel=1,
            )
        elif feature.count and not feature.dates:
            doubts.warn_of_codes(table, name)
    is_declared = options.target == "auto" and table.declared.get(label) == "categories"
    kind = "classes" if is_declared else options.target
    *features, target = (
        _without_rare_values(column, table, options.min_count)
        for column in (*features, _label(table, label, train, kind))
    )
    return TableProfile(features=features, label=target)


def _holds_codes(table: Table, column: str) -> bool:
    """Return whether a column's type or leading zeros make categories of its digits, and say so."""
    kind, title = table.declared.get(column), table.titles[column]
    if kind == "categories" or column not in table.texts or holds_text(table, column):
        return kind == "categories"
    cells = table.text(column)[table.numbers[column].notna()].drop_duplicates()
    is_whole, padded = cells.str.isdecimal().all(), cells[cells.str.fullmatch(r"0\d+")]
    if cells.empty or not (kind or len(padded)):
        return False
    sign = "is stored as text" if kind else f"has leading zeros, as in {padded.iloc[0]!r}"
    are_codes = bool(is_whole) and len(cells) <= min(MAX_CATEGORIES, len(table) / 2)
    reading = (
        "categories. If they are a quantity, store them as plain numbers"
        if are_codes
        else "numbers. If they are codes, list it in category-columns or ignore-columns"
    )
    warnings.warn(f"Column {title!r} {sign}, and its values are read as {reading}.", stacklevel=1)
    return are_codes


def _without_rare_values(column: ColumnProfile, table: Table, least: int) -> ColumnProfile:
    """Return a column's profile without categories or moments based on under `least` rows.

    A rare category would reveal a cell of the table, and so would the mean of one number.
    """
    if least <= 1:
        return column
    told, name = column.model_copy(), fold_spelling(column.name)
    if column.categories:
        cells = table.text(name) if column.is_text else spell(table.numbers[name].to_numpy())
        counts = cells.value_counts()
        told.categories = [value for value in column.categories if counts[value] >= least]
    if column.count < least:
        told.count, told.mean, told.variance = 0, 0.0, 0.0
    if told != column:
        warnings.warn(
            f"Column {column.name!r} has a category, or all its numbers, in fewer than {least} "
            "rows, which the server is not told of. To tell it, lower min-count.",
            stacklevel=1,
        )
    return told


def holds_text(table: Table, column: str) -> bool:
    """Return whether a column is categorical text, and not numeric.

    A few words among numbers are taken for mistakes, not categories.
    """
    words = table.words(column)
    has_more_words = words.sum() > np.isfinite(table.numbers[column].to_numpy()).sum()
    return bool(has_more_words or (words.any() and _holds_bands(table, column)))


def _holds_bands(table: Table, column: str) -> bool:
    """Return whether a column holds a few mostly numeric codes, such as 0, 1, 2 and 3+.

    A code such as 2a must recur, which tells it from a typo.
    """
    counts = table.text(column).value_counts()
    counts = counts[[str(value).lower() not in NO_NUMBER for value in counts.index]]
    recurs = max(3, len(table) // 100)
    return (
        len(counts) <= MOST_BANDS
        and all(
            value.isdecimal()
            or BAND_PATTERN.fullmatch(value)
            or (re.fullmatch(r"\d+[a-z]", value) and n >= recurs)
            for value, n in zip(map(str, counts.index), counts, strict=True)
        )
        and any(
            str(value).isdecimal() or BAND_PATTERN.fullmatch(str(value)) for value in counts.index
        )
    )


def require_numbers(table: Table, column: str) -> None:
    if (words := table.words(column)).any():
        row, others = int(words.argmax()), table.text(column)[words].str[:40].unique()[1:]
        more = f" Others are {listing(others, 5)}." if len(others) else ""
        raise InputError(
            f"{table.where(row)}: column {table.titles[column]!r} holds numbers, but this cell is "
            f"{table.text(column)[row][:40]!r}. Correct or empty the cell, "
            "name it in missing-values, or list the column in category-columns or ignore-columns."
            f"{more}"
        )
    for row in np.flatnonzero(np.abs(table.numbers[column].to_numpy()) > 1e30)[:1]:
        raise InputError(
            f"{table.where(row)}: column {table.titles[column]!r} has a number over 1e30. "
            "Correct the cell, or rescale the column."
        )


def check_not_ids(table: Table, column: str, distinct: int, limit: int, cure: str) -> None:
    if distinct > limit or (len(table) >= LEAST_ROWS_FOR_IDS and distinct > 0.9 * len(table)):
        raise InputError(
            f"Column {table.titles[column]!r} of {table.path} has {distinct:,} different values in "
            f"{len(table):,} rows, like an ID (the limit is {limit:,}, and 90% of the rows). {cure}"
        )


def warn_of_case_twins(names: Iterable[str], column: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(canonical(name), name)) != name:
            warnings.warn(
                f"Column {column!r} has both {twin!r} and {name!r}, and they are kept apart. "
                "If they are one, spell them alike.",
                stacklevel=1,
            )
            return


def _text_feature(table: Table, column: str, is_declared: bool) -> ColumnProfile:
    sample = [value for value in table.text(column).unique()[:100] if value]
    if not is_declared and {SPLITS.get(fold_spelling(value)) for value in sample} == {False, True}:
        warnings.warn(
            f"Column {table.titles[column]!r} looks like a split into training and test rows, but "
            "is used as a feature. Name it in split-column, or in ignore-columns.",
            stacklevel=1,
        )
    is_declared = is_declared or bool(dates_in(table, column, "auto"))  # `read_dates` has warned.
    odd = [
        value
        for value in sample
        if QUANTITY_PATTERN.fullmatch(value) and not CODED_PATTERN.fullmatch(value)
    ]
    if is_declared or _holds_bands(table, column) or 2 * len(odd) <= len(sample):
        return _text_column(table, column, "List it in ignore-columns.")
    cause = f"Values such as {odd[0][:40]!r} are read as text, not as dates or numbers."
    cure = "Write plain numbers, check decimal, or list the column in"
    if marks := _marks_among_quantities(table, column):
        cause = f"Its cells of {listing(marks)} keep the others from being dates or numbers."
        cure = f"If they mean unknown, set missing-values={','.join(marks)}. Else list it in"
    profile = _text_column(table, column, f"{cause} {cure} ignore-columns.")
    warnings.warn(
        f"Column {profile.name!r} is one-hot encoded. {cause} {cure} category-columns.",
        stacklevel=1,
    )
    return profile


def _marks_among_quantities(table: Table, column: str) -> list[str]:
    """Return the few different cells that alone keep a column from being dates or numbers."""
    is_unread = table.words(column)
    if dates := dates_in(table, column, "auto", least=0):
        is_unread = is_unread & np.isnan(list(dates.readings.values())).all(axis=0)
    marks, rest = (table.text(column)[each].unique() for each in (is_unread, ~is_unread))
    return list(marks) if len(marks) <= doubts.MOST_MARKS < len(rest) else []


def _text_column(table: Table, column: str, cure: str) -> ColumnProfile:
    values = table.text(column).unique()
    check_not_ids(table, column, len(values), MAX_CATEGORIES, cure)
    warn_of_case_twins(values, table.titles[column])
    return ColumnProfile(name=table.titles[column], is_text=True, categories=in_order(values))


def _number_column(
    table: Table, column: str, train: Indices, dates: DateOrder | None = None
) -> ColumnProfile:
    require_numbers(table, column)
    values = table.numbers[column].to_numpy()[train]
    values, name = values[~np.isnan(values)], table.titles[column]
    if not len(values):
        return ColumnProfile(name=name, is_text=False, dates=dates)
    doubts.warn_of_marks(table, column, are_dates=dates not in (None, "time"))
    return ColumnProfile(
        name=name,
        is_text=False,
        dates=dates,
        count=len(values),
        mean=values.mean(),
        variance=values.var(),
    )


def label_is_text(table: Table, column: str, target: str) -> bool:
    if target == "classes" and table.words(column).any():
        return True
    if target == "auto" and holds_text(table, column):
        return True
    require_numbers(table, column)
    return False


def _label(table: Table, column: str, train: Indices, target: str) -> ColumnProfile:
    cure = "Set label-column to the column to predict."
    if label_is_text(table, column, target):
        return _text_column(table, column, cure)
    label, values = _number_column(table, column, train), table.numbers[column].unique()
    if target == "classes" or (target == "auto" and _counts_rows(table, column)):
        check_not_ids(table, column, len(values), MAX_CATEGORIES, f"{cure} Or set target=number.")
    could_be_classes = len(values) <= MAX_NUMBERED_CLASSES and (values % 1 == 0).all()
    if target == "classes" or (target == "auto" and could_be_classes):
        label.categories = in_order(spell(np.asarray(values)))
    if target == "auto" and could_be_classes and len(values) > 2:
        warnings.warn(
            f"The {len(values)} whole numbers in {label.name!r} are taken for classes with no "
            "order. For a score, set target=number, and for a count target=count. Otherwise set "
            "target=classes.",
            stacklevel=1,
        )
    elif target == "count":
        for row in np.flatnonzero(table.numbers[column] < 0)[:1]:
            raise InputError(
                f"{table.where(row)}: the count {table.text(column)[row]} is negative. Correct the "
                "cell, name it in missing-values, or set target=number."
            )
    elif label.categories is None and _looks_counted(table.numbers[column].to_numpy()):
        warnings.warn(
            f"Column {label.name!r} looks like a count, and a linear model may predict negative "
            "ones. If it is, set target=count.",
            stacklevel=1,
        )
    return label


def _looks_counted(values: Floats) -> bool:
    """Return whether values look like counts: non-negative integers, skewed with a long tail."""
    if values.min() < 0 or (values % 1).any() or len(np.unique(values)) < 3:
        return False
    skewness = ((values - values.mean()) ** 3).mean() / values.std() ** 3
    return bool(values.mean() < 2.5 * values.std() and skewness > 0.3)


def _counts_rows(table: Table, column: str) -> bool:
    """Return whether a column looks like row numbers: distinct integers with few gaps."""
    values = table.numbers[column]
    is_dense = len(values) >= LEAST_ROWS_FOR_IDS and values.max() - values.min() < 2 * len(values)
    return bool(is_dense and (values % 1 == 0).all() and values.is_unique)
