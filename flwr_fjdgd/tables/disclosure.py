"""Checks that a private table's column names, which go to the server, are not a row of data."""

from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.names import is_number
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import fold_spelling
from flwr_fjdgd.tables.table import NO_NUMBER, Table


def check_header(table: Table, options: TableOptions) -> None:
    """Refuse a table whose header looks like data, or lacks a column listed as withheld.

    The header is found with the help of the run's label-column, so a wrong label-column could make
    a row of data the header and disclose its cells.
    """
    if lacking := [
        name for name in options.withheld_columns if fold_spelling(name) not in table.ignored
    ]:
        raise InputError(
            f"{table.path} has no column {listing(lacking)}. Correct ignore-columns in the node's "
            "config, or the run's label-column."
        )
    # A declared table sends no column names.
    if options.offered_columns is None and not options.bounds and _is_headed_by_cells(table):
        raise InputError(
            f"The header of {table.path} looks like a row of data: {listing(table.titles)}. Check "
            "the run's label-column. If those are the names, list them as the node's `columns`."
        )


def _is_headed_by_cells(table: Table) -> bool:
    names = set(table.titles) - {"agent"} | table.ignored
    if any(names == {str(first + at) for at in range(len(names))} for first in (0, 1)):
        return False
    if numeric := [name for name in table.titles if table.numbers[name].notna().mean() > 0.5]:
        return all(is_number(name.replace(",", ".")) or name in NO_NUMBER for name in numeric)
    return any((table.text(name) == title).any() for name, title in table.titles.items())
