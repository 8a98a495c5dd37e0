"""What a table's owner says about it. The first fields are settings of the same names."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    label_column: str
    agent_column: str
    split_column: str
    missing_values: tuple[str, ...]
    ignore_columns: tuple[str, ...]
    category_columns: tuple[str, ...]
    target: str
    standardize: bool
    text_encoding: str
    decimal: str
    dates: str = "auto"
    bounds: tuple[str, ...] = ()
    is_strict: bool = False  # Under epsilon no row may decide how the others are read.
    # Is told the numbers of agents and columns as soon as they are known, and may refuse them.
    check_size: Callable[[int, int], None] | None = None
    # Only a node's config gives these.
    offered_columns: tuple[str, ...] | None = None
    withheld_columns: tuple[str, ...] = ()  # Those of ignore_columns that the owner named.
    min_count: int = 1  # A category or a statistic of fewer rows is not told.
