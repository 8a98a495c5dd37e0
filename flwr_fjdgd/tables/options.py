"""The options for reading a table. The fields up to `bounds` are settings of the same names."""

from collections.abc import Callable
from dataclasses import dataclass

from flwr_fjdgd.errors import Refusal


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
    subject_column: str = ""
    bounds: tuple[str, ...] = ()
    is_strict: bool = False  # Under epsilon no row may decide how the others are read.
    # Called with the numbers of agents and columns as soon as they are known. It may raise.
    check_size: Callable[[int, int], None] | None = None
    # The remaining fields come only from a node's config.
    offered_columns: tuple[str, ...] | None = None  # If set, all other columns are dropped.
    withheld_columns: tuple[str, ...] = ()  # The ignore_columns that the table's owner named.
    min_count: int = 1  # A category or a statistic of fewer rows is not sent to the server.
    may_name_agents: bool = True  # Under epsilon, only if the owner has named the agent column.


def grouping_refusal(key: str) -> Refusal:
    """Under epsilon the agents and their row counts are public, so only the owner may set them."""
    return Refusal(
        f"epsilon cannot cover the run's {key}, whose values and counts the server learns. If they "
        f"may be public, set {key} in the node's config too."
    )
