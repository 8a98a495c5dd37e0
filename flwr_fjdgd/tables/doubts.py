"""Warnings about columns that may not mean what they are read as. None changes the reading."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import combinations

import numpy as np
import pandas as pd

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.tables.table import Table, spell

# What people write for "unknown".
MISSING_MARK_PATTERN = re.compile(r"-9|-?9{2,}(\.9+)?|-?9{2,}[78]|-?8{3,}")
# The days that programs count from, or that people type for "unknown" and "not yet".
PLACEHOLDER_DATE = re.compile(r"(1753|1800|190[014]|19[67]0|2100)-01-01|(1899|[12][09]99)-12-3[01]")
CODE_NAME = re.compile(
    r"\b(code|id|zip|postcode|type|category|ward|region|race|ethnicity|icd\d*)\b"
)
SUBJECT_NAME = re.compile(
    r"\b(patient|pat|subject|subj|participant|person|mrn|pid|id)( ?(id|no|nr|number))?$"
)
LEAST_SUBJECTS, MOST_SUBJECT_SHARE = 20, 0.7  # Of the rows, if subjects repeat.
SAMPLED_ROWS, SAMPLED_COLUMNS = 20_000, 8


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*\d*", name)).lower()


def warn_of_marks(table: Table, column: str, are_dates: bool) -> None:
    """Warn of a likely mark for a missing value, such as −999 or 1900-01-01, far from the rest."""
    cells = table.numbers[column]
    values = np.unique(cells.dropna().to_numpy())
    if len(values) < 3:
        return
    is_mark, ends = np.zeros(len(values), bool), sorted({0, 1, len(values) - 2, len(values) - 1})
    pattern = PLACEHOLDER_DATE if are_dates else MISSING_MARK_PATTERN
    written = values[ends].astype(int).astype("datetime64[D]") if are_dates else spell(values[ends])
    is_mark[ends] = [bool(pattern.fullmatch(str(each))) for each in written]
    is_suspect = is_mark.copy()
    if are_dates and not is_mark.any() and len(values) > 10:  # Any date may stand alone.
        is_suspect[[0, -1][int(values[-1] - values[-2] > values[1] - values[0])]] = True
    rest = values[~is_suspect]
    for value, is_known in zip(values[is_suspect], is_mark[is_suspect], strict=True):
        gap, span = (
            max(rest[0] - value, value - rest[-1]) if len(rest) > 1 else 0,
            np.ptp(rest) if len(rest) else 0,
        )
        if are_dates:
            is_far = gap > (span / 10 if is_known else max(2 * span, 365))
        else:
            is_far = gap > span or (len(rest) > 1 and value < -9 and rest[0] >= 0)
        if is_far:
            mark = table.text(column)[(cells == value).argmax()] if are_dates else f"{value:.15g}"
            warnings.warn(
                f"Column {table.titles[column]!r} has {mark} in {(cells == value).sum():,} rows, "
                f"far from its other values, and it is taken as it stands. If that means unknown, "
                f"set missing-values={mark}.",
                stacklevel=1,
            )


def warn_of_short_years(table: Table, column: str) -> None:
    days, today = table.numbers[column], (date.today() - date(1970, 1, 1)).days
    latest = table.text(column)[days.argmax()]
    if days.max() > today + 365 and not re.search(r"\d{4}", latest):
        warnings.warn(
            f"In column {table.titles[column]!r}, {latest!r} is read as in the year "
            f"{1970 + int(days.max() / 365.25)}. If that is wrong, write the years in full.",
            stacklevel=1,
        )


def warn_of_codes(table: Table, column: str) -> None:
    """Warn of a few whole numbers that are read as a quantity, if they or their name look coded."""
    values, name = np.unique(table.numbers[column].dropna()), table.titles[column]
    if not 3 <= len(values) <= len(table) / 5 or (values % 1).any():
        return
    is_round = not (values % 5).any()  # As doses are.
    is_scattered = len(values) <= 12 and values[0] >= 100 and np.diff(values).max() > 50
    if CODE_NAME.search(_words(name)) or (is_scattered and not is_round):
        warnings.warn(
            f"Column {name!r} may hold codes, but is read as a quantity with a trend. If they are "
            "codes, list it in category-columns.",
            stacklevel=1,
        )


def warn_of_rounded_names(names: pd.Series, column: str) -> None:
    for name in names[names.str.fullmatch(r"\d[.,]\d+[eE]\+\d+")][:1]:
        warnings.warn(
            f"Column {column!r} has {name!r}, as a spreadsheet writes a long number that it has "
            "rounded. Several may have become one. Save them as text.",
            stacklevel=1,
        )


def warn_of_repeated_subjects(table: Table, features: Sequence[str], sites: Indices) -> None:
    """Warn if several rows seem to be of one subject, such as a patient's visits."""
    top = slice(SAMPLED_ROWS)
    columns = {table.titles[name]: table.numbers[name].to_numpy()[top] for name in features[:200]}
    named = {
        table.titles[n]: table.text(n)[top]
        for n in features
        if SUBJECT_NAME.search(_words(table.titles[n]))
    }
    ignored = {str(name): cells[top] for name, cells in table.left_out.items()}
    for sign in _signs_of_subjects(named | ignored, columns, sites[top]):
        warnings.warn(
            f"Rows seem to repeat a subject, such as a patient: {sign}. They are split as if they "
            "were independent, so held-out scores will be too good. Name the column that "
            "identifies the subject in subject-column.",
            stacklevel=1,
        )
        return


def _signs_of_subjects(
    candidates: Mapping[str, pd.Series], columns: Mapping[str, Floats], sites: Indices
) -> Iterator[str]:
    def count(*keys: object) -> int:
        return len(pd.DataFrame(dict(enumerate((sites, *keys)))).drop_duplicates())

    def repeats(groups: int) -> bool:  # More groups than two a site, and several rows in each.
        return max(LEAST_SUBJECTS, 2 * count()) <= groups <= MOST_SUBJECT_SHARE * len(sites)

    varied = {
        k: v
        for k, v in columns.items()
        if len(np.unique(v)) >= LEAST_SUBJECTS and not np.isnan(v).mean() > 0.1
    }
    fixed = {name: groups for name, values in varied.items() if repeats(groups := count(values))}
    for name, cells in candidates.items():
        if repeats(groups := count(keys := pd.factorize(cells)[0])):
            is_fixed = any(count(keys, columns[other]) <= 1.1 * groups for other in fixed)
            is_nested = count() > 1 and keys.max() + 1 >= 0.95 * groups
            if SUBJECT_NAME.search(_words(name)) or is_fixed or is_nested:
                yield f"{name!r} has {groups:,} values in {len(sites):,} rows"
    shuffled = np.random.default_rng(0).permutation(len(sites))
    for one, other in combinations(sorted(fixed, key=lambda k: -fixed[k])[:SAMPLED_COLUMNS], 2):
        a, b = columns[one], columns[other]
        is_derived = abs(pd.Series(a).rank().corr(pd.Series(b).rank())) > 0.9
        if repeats(pairs := count(a, b)) and pairs < 0.7 * count(a, b[shuffled]) and not is_derived:
            yield f"{one!r} and {other!r} recur together, in {pairs:,} pairs on {len(sites):,} rows"
