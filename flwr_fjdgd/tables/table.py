"""A user's table: one file, or a folder with a file for each agent."""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask
from flwr_fjdgd.errors import InputError, MissingColumn, listing, refusing_if_damaged, suggestion
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.formats import READERS
from flwr_fjdgd.tables.frames import TEXT, read_frame
from flwr_fjdgd.tables.numbers import read_numbers
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.packed import ending, without_packing
from flwr_fjdgd.tables.sheets import WORKBOOKS, StoredCell
from flwr_fjdgd.tables.spelling import fold_spelling
from flwr_fjdgd.tables.types import as_written, declared_kinds

ENDINGS = (".csv", ".tsv", ".txt", *WORKBOOKS, ".parquet", ".npz")
# A folder's files with these endings are read only if it has none with `ENDINGS`.
MORE_ENDINGS = (*READERS, ".dat", ".data")
DATAFRAME = Path("the DataFrame")  # Stands in for a file's path in errors and warnings.
NO_VALUE = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".")
NO_NUMBER = (*NO_VALUE, "none", "-", "\N{EN DASH}", "\N{EM DASH}")


@dataclass(frozen=True)
class Table:
    """A parsed table, with each cell as a number, and also as text where the file holds text.

    Columns are keyed by `fold(name)`.
    """

    path: Path
    titles: dict[str, str]  # Each column's name as the file has it.
    numbers: pd.DataFrame
    texts: pd.DataFrame
    files: pd.Categorical
    lines: Indices
    ignored: set[str]  # The names in ignore-columns that the file has.
    declared: dict[str, str]  # "categories" or "text", for the columns whose type says so.
    left_out: pd.DataFrame  # The ignored columns, as text, in case one tells of repeated subjects.

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """Return a row's file and line, for an error or a warning."""
        return f"{self.files[row]}, line {self.lines[row]}"

    def find(self, name: str, setting: str) -> str:
        """Return a column's key, or raise an error that cites the `setting` that named it."""
        if fold_spelling(name) not in self.titles:
            hint = suggestion(name, self.titles.values())
            if "1" in self.titles and all(t.isdecimal() or t == "agent" for t in self.titles):
                hint = "It has no header, so its columns are called 1, 2, …. Give that number."
            raise MissingColumn(f"{self.path} has no column {name!r} ({setting}).", hint)
        return fold_spelling(name)

    def text(self, column: str) -> pd.Series:
        """Return a column as text, with "" for an empty cell."""
        if column in self.texts and not self.texts[column].hasnans:
            return self.texts[column]
        spelled = spell(self.numbers[column].to_numpy())
        return self.texts[column].fillna(spelled) if column in self.texts else spelled

    def words(self, column: str) -> Mask:
        """Return a mask of the cells that hold neither a finite number nor a missing-value mark."""
        numbers = self.numbers[column].to_numpy()
        words = np.isinf(numbers)
        if column in self.texts and (unread := np.isnan(numbers)).any():
            words[unread] = ~self.texts[column][unread].fillna("").str.lower().isin(NO_NUMBER)
        return np.asarray(words)

    def take(self, rows: Mask) -> Self:
        names = ("numbers", "texts", "left_out")
        frames: Any = {name: getattr(self, name)[rows].reset_index(drop=True) for name in names}
        return replace(self, files=self.files[rows], lines=self.lines[rows], **frames)


def spell(numbers: Floats) -> pd.Series:
    """Return numbers as text in one form, so that 1 and 1.0 match. NaN becomes ""."""
    codes, distinct = pd.factorize(numbers)
    names = [repr(float(number) + 0.0).removesuffix(".0") for number in distinct]
    return pd.Series(pd.array([*names, ""], dtype=TEXT)[codes])


def read_table(
    path: Path | pd.DataFrame, options: TableOptions, expected: Collection[str] = ()
) -> Table:
    """Read a file, a folder or a DataFrame. `expected` columns help to find the header."""
    names = (options.label_column, options.agent_column, options.subject_column, *expected)
    known = set(map(fold_spelling, names)) - {""}
    if isinstance(path, pd.DataFrame):
        frame = path.reset_index(
            level=[
                name
                for name in path.index.names
                if name and fold_spelling(str(name)) in known and name not in path
            ]
        )
        return _table_of(
            frame.set_axis(range(1, len(frame) + 1)), "point", DATAFRAME, options, known
        )
    if not path.is_dir():
        return _read_file(path, options, known)
    visible = sorted(file for file in path.iterdir() if not file.name.startswith((".", "~$")))
    files = [file for file in visible if file.suffix.lower() in ENDINGS] or [
        file for file in visible if file.is_file() and ending(file) in ENDINGS + MORE_ENDINGS
    ]
    if not files:
        raise InputError(
            f"{path} holds no table. Put a {listing(ENDINGS)} file there for each agent."
        )
    if twins := _repeated([_agent_name(file) for file in files]):
        raise InputError(f"{path} has two files for the agent {twins!r}. Keep one.")
    return _join(path, [_read_file(file, options, known) for file in files], options.agent_column)


def _agent_name(file: Path) -> str:
    return str(_tidy_table(pd.Series([without_packing(file).stem]))[0])


def _join(path: Path, tables: Sequence[Table], agent_column: str) -> Table:
    first, agent = tables[0], fold_spelling(agent_column)
    texts = []
    for table in tables:
        if odd := (set(table.titles) ^ set(first.titles)) - {agent}:
            raise InputError(
                f"Only one of {first.path} and {table.path} has the column {listing(sorted(odd))}. "
                "Give all files the same columns, or list it in ignore-columns."
            )
        names = table.text(agent) if agent in table.titles else _agent_name(table.path)
        texts.append(table.texts.assign(**{agent: pd.Series(names, table.texts.index, TEXT)}))
    return Table(
        path,
        {agent: agent_column} | first.titles,
        pd.concat([t.numbers.assign(**{agent: np.nan}) for t in tables], ignore_index=True),
        pd.concat(texts, ignore_index=True),
        pd.api.types.union_categoricals([table.files for table in tables]),
        np.concatenate([table.lines for table in tables]),
        set().union(*(table.ignored for table in tables)),
        {name: kind for table in tables for name, kind in table.declared.items()},
        pd.concat([table.left_out for table in tables], ignore_index=True),
    )


def _read_file(path: Path, options: TableOptions, known: set[str]) -> Table:
    with refusing_if_damaged(path):
        frame, likely_decimal = read_frame(path, options, known)
    return _table_of(frame, likely_decimal, path, options, known)


def _table_of(
    frame: pd.DataFrame,
    likely_decimal: str | None,
    path: Path,
    options: TableOptions,
    known: set[str],
) -> Table:
    """Build a `Table` from a frame of raw cells that is indexed by line number."""
    if frame.empty:
        raise InputError(f"{path} has no rows under its header. Add some.")
    lines, frame = frame.index.to_numpy(np.int64), frame.reset_index(drop=True)
    frame = frame.set_axis(_tidy_table(pd.Series(frame.columns.map(str))).tolist(), axis=1)
    ignored = set(map(fold_spelling, options.ignore_columns)) & set(
        map(fold_spelling, frame.columns)
    )
    withheld = set(map(fold_spelling, frame.columns)) - set(
        map(fold_spelling, options.offered_columns or ())
    )
    hidden = set(map(fold_spelling, options.withheld_columns))
    hidden |= set() if options.offered_columns is None else withheld
    dropped = ignored - {fold_spelling(options.subject_column)} | hidden
    is_told = [fold_spelling(title) in dropped - hidden for title in frame.columns]
    told = frame.loc[:, np.array(is_told) & ~frame.columns.duplicated()]
    left_out = pd.DataFrame({title: told[title].map(str) for title in told}, frame.index)
    frame = _named_columns(frame, path, dropped)
    titles = {fold_spelling(title): title for title in frame.columns}
    frame.columns = pd.Index(list(titles))
    declared = declared_kinds(frame)
    frame = pd.DataFrame({name: as_written(frame[name]) for name in titles}, frame.index)
    agent = fold_spelling(options.agent_column)
    if options.check_size and agent in titles:
        options.check_size(frame[agent].astype(TEXT).nunique(), len(titles) - len(known))
    if options.is_strict:  # pandas writes all times of a column alike, by the most precise.
        times = frame.select_dtypes(["datetime", "datetimetz", "timedelta"])
        frame = frame.assign(**{name: times[name].map(_time_as_text) for name in times})
    is_typed = [pd.api.types.is_any_real_numeric_dtype(dtype) for dtype in frame.dtypes]
    texts = pd.DataFrame(
        {
            name: _tidy_table(frame[name])
            for name, typed in zip(titles, is_typed, strict=True)
            if not typed
        },
        index=frame.index,
    )
    marks = {fold_spelling(mark) for mark in options.missing_values}
    # Under epsilon the server, which chooses the marks, must not move rows from agent to agent.
    kept = [agent] if options.is_strict and agent in titles else []
    if marks:
        texts = texts.apply(
            lambda cells: cells.mask(
                cells.str.casefold().isin(marks) & (cells.name not in kept), ""
            )
        )
    stored = _stored_numbers(frame, path, options.is_strict)
    written = texts.assign(**{name: texts[name].where(stored[name].isna(), "") for name in stored})
    numbers = read_numbers(
        written,
        options.decimal,
        likely_decimal,
        lambda r: f"{path}, line {lines[r]}",
        options.is_strict,
    )
    numbers = numbers.assign(**{name: stored[name].fillna(numbers[name]) for name in stored})
    numbers = pd.concat([numbers, frame.loc[:, is_typed].astype(float)], axis=1)
    if marked := [float(mark) for mark in marks if is_number(mark)]:  # −999.0 is −999 too.
        is_marked = numbers.isin(marked).assign(**dict.fromkeys(kept, False))
        numbers, texts = numbers.mask(is_marked), texts.mask(is_marked[texts.columns], "")
    files = pd.Categorical.from_codes(np.zeros(len(lines), int), pd.Index([str(path)]))
    return Table(path, titles, numbers, texts, files, lines, ignored, declared, left_out)


def _time_as_text(time: object) -> str:
    return "" if time is pd.NaT else str(time).removesuffix(" 00:00:00")


def _stored_numbers(frame: pd.DataFrame, path: Path, is_strict: bool) -> dict[str, pd.Series]:
    """Return the cells stored as numbers in each mixed-type column, with NaN for the others.

    No decimal mark applies to such cells.
    """

    def number(cell: object, name: str) -> float:
        if isinstance(cell, np.ndarray | list | dict) and not is_strict:
            raise InputError(
                f"Column {name!r} of {path} holds several values in a cell. "
                "Give each its own column, or list it in ignore-columns."
            )
        is_stored = isinstance(cell, StoredCell | Decimal | float | int) and type(cell) is not bool
        return float(str(cell)) if is_stored else np.nan

    return {
        str(name): pd.Series([number(cell, str(name)) for cell in column], dtype=float)
        for name, column in frame.items()
        if pd.api.types.is_object_dtype(column)
    }


def _tidy_table(column: pd.Series) -> pd.Series:
    column = column.astype(TEXT).fillna("").str.strip()
    if not column.str.contains(r"[^\x00-\x7f]").any():
        return column
    # Some characters cannot be seen, and one accented letter can be stored in two ways.
    column = column.str.replace("[\N{ZERO WIDTH SPACE}\N{SOFT HYPHEN}\ufeff]", "", regex=True)
    column = column.str.replace("\N{NO-BREAK SPACE}", " ").str.strip()
    return column.str.normalize("NFC").astype(TEXT)


def _named_columns(frame: pd.DataFrame, path: Path, ignored: set[str]) -> pd.DataFrame:
    titles = frame.columns.tolist()
    for at, title in enumerate(titles):
        if not title and (_tidy_table(frame.iloc[:, at]) != "").any():
            warnings.warn(f"Column {at + 1} of {path} has no name and is left out.", stacklevel=1)
    kept = [bool(title) and fold_spelling(title) not in ignored for title in titles]
    frame = frame.loc[:, kept]
    if twin := _repeated([fold_spelling(title) for title in frame.columns]):
        raise InputError(f"{path} has two columns named {twin!r}. Rename one.")
    return frame


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)
