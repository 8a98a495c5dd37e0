"""Warnings about columns that may not mean what they are read as. None changes the reading."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import combinations, product, takewhile

import numpy as np
import pandas as pd

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.tables.table import Table, spell

# What people write for "unknown", "refused" and "not asked".
MISSING_MARK_PATTERN = re.compile(r"-[1-9]|[789]|-?(9{2,}(\.9+)?|9+[5-8]|6{2,}|7{2,}|8{2,})")
MOST_MARKS = 5  # At each end of a column's values.
# The days that programs count from, or that people type for "unknown" and "not yet".
PLACEHOLDER_DATE = re.compile(r"(1753|1800|190[014]|19[67]0|2100)-01-01|(1899|[12][09]99)-12-3[01]")
CODE_NAME = re.compile(
    r"\b(code|id|zip|postcode|type|category|ward|region|race|ethnicity|icd\d*)\b"
)
SUBJECT_NAME = re.compile(
    r"\b(patient|pat|subject|u?subj|participant|person|mrn|pid)( ?(id|no|nr|number))?$"
)
ID_NAME = re.compile(rf"{SUBJECT_NAME.pattern}|\bid$")
LEAST_SUBJECTS, MOST_SUBJECT_SHARE = 20, 0.7  # Of the rows, if subjects repeat.
SAMPLED_ROWS, SAMPLED_COLUMNS = 20_000, 8


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*\d*", name)).lower()


def warn_of_marks(table: Table, column: str, are_dates: bool) -> None:
    """Warn of likely marks for a missing value, such as −999 or 1900-01-01, far from the rest."""
    cells = table.numbers[column]
    values = np.unique(cells.dropna().to_numpy())
    if len(values) < 3 or not (found := (_far_dates if are_dates else _far_marks)(values)):
        return
    marks = [table.text(column)[(cells == v).argmax()] if are_dates else f"{v:.15g}" for v in found]
    warnings.warn(
        f"Column {table.titles[column]!r} has {' or '.join(marks)} in {cells.isin(found).sum():,} "
        "rows, far from its other values, and it is taken as it stands. If that means unknown, "
        f"set missing-values={','.join(marks)}.",
        stacklevel=1,
    )


def _far_marks(values: Floats) -> list[float]:
    """Return the marks at the ends of sorted `values` that a wide gap parts from the others."""

    def leading_marks(ends: Floats) -> int:
        return len([*takewhile(MISSING_MARK_PATTERN.fullmatch, spell(ends[:MOST_MARKS]))])

    low = leading_marks(values[values < 0])
    high = leading_marks(values[values > 0][::-1]) if values[-1] not in (7, 8) else 0
    for below, above in sorted(product(range(low + 1), range(high + 1)), key=sum)[:0:-1]:
        rest = values[below : len(values) - above]
        if len(rest) < 2:
            continue
        span, gap_below = np.ptp(rest), rest[0] - values[below - 1]
        is_impossible = rest[0] >= 0 and gap_below > 2 * np.median(np.diff(rest))
        if (not below or gap_below > span or is_impossible) and (
            not above or values[-above] - rest[-1] >= span
        ):
            return [*values[:below], *values[len(values) - above :]]
    return []


def _far_dates(days: Floats) -> list[float]:
    """Return the placeholders among sorted `days`, or else one day that is far from all others."""
    ends = np.unique(days[[0, 1, -2, -1]])
    known = [day for day in ends if PLACEHOLDER_DATE.fullmatch(str(np.datetime64(int(day), "D")))]
    outermost = days[-1] if days[-1] - days[-2] > days[1] - days[0] else days[0]
    suspects = known or [outermost] * (len(days) > 10)
    if len(rest := np.setdiff1d(days, suspects)) < 2:
        return []
    far = np.ptp(rest) / 10 if known else max(2 * np.ptp(rest), 365)
    return [day for day in suspects if max(rest[0] - day, day - rest[-1]) > far]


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
    """Warn of numbers that are read as a quantity, if they or their name look like a code."""
    values, name = np.unique(table.numbers[column].dropna()), table.titles[column]
    is_whole = not (values % 1).any()
    if is_whole and len(values) >= 3 and values[0] >= 1800_00_00 and values[-1] < 2200_00_00:
        if pd.to_datetime(spell(values), format="%Y%m%d", errors="coerce").notna().all():
            warnings.warn(
                f"Column {name!r} may hold dates, as in {values[0]:.0f}, but is read as a "
                "quantity. If they are dates, write them as 2020-04-03.",
                stacklevel=1,
            )
        return
    if not 3 <= len(values) <= len(table) / 5:
        return
    is_round = not (values % 5).any()  # As doses are.
    is_scattered = len(values) <= 12 and values[0] >= 100 and np.diff(values).max() > 50
    if CODE_NAME.search(_words(name)) or (is_whole and is_scattered and not is_round):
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
        if ID_NAME.search(_words(table.titles[n]))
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
        groups = count(keys := pd.factorize(cells)[0])
        if repeats(groups):
            numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            is_fixed = any(
                count(keys, columns[other]) <= 1.1 * groups
                and not _is_derived(numbers, columns[other])
                for other in fixed
            )
            is_nested = count() > 1 and keys.max() + 1 >= 0.95 * groups
            is_subject = bool(ID_NAME.search(_words(name))) or is_fixed or is_nested
        else:  # Its name is enough, if it is neither a flag nor nearly unique.
            is_subject = bool(SUBJECT_NAME.search(_words(name))) and keys.max() > 3
        if is_subject and groups <= 0.95 * len(sites):
            yield f"{name!r} has {groups:,} values in {len(sites):,} rows"
    shuffled = np.random.default_rng(0).permutation(len(sites))
    for one, other in combinations(sorted(fixed, key=lambda k: -fixed[k])[:SAMPLED_COLUMNS], 2):
        a, b = columns[one], columns[other]
        is_paired = repeats(pairs := count(a, b)) and pairs < 0.7 * count(a, b[shuffled])
        if is_paired and not _is_derived(a, b):
            yield f"{one!r} and {other!r} recur together, in {pairs:,} pairs on {len(sites):,} rows"


def _is_derived(one: Floats, other: Floats) -> bool:
    """Return whether one column follows smoothly from the other, as age² does from age."""
    ranks = pd.DataFrame({0: one, 1: other}).dropna().drop_duplicates().rank()
    if len(ranks) < LEAST_SUBJECTS or (ranks.nunique() < 2).any():
        return False
    mixed = ranks.sample(frac=1, random_state=0)  # Ties stay in no order.
    return any(mixed.sort_values(by, kind="stable")[1 - by].autocorr() > 0.8 for by in (0, 1))
