"""The data set that the settings name."""

from pathlib import Path
from typing import Any

from flwr_fjdgd.config import Settings
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.builtin import builtin_dataset
from flwr_fjdgd.tasks.dataset import Dataset


def load_dataset(settings: Settings) -> tuple[Dataset, dict[str, Any] | None]:
    """Return all agents' data, and for a table the encoding of its columns."""
    if not settings.is_table:
        return builtin_dataset(settings), None
    if settings.dataset == "private":
        raise InputError(
            "dataset=private has deployed SuperNodes read their own tables. "
            "Start it with `flwr run`, or set dataset to a table's path."
        )
    # Only tables need pandas, which is slow to import.
    from flwr_fjdgd.tasks.encoding import agree
    from flwr_fjdgd.tasks.tabular import TableData

    table = TableData(Path(settings.dataset).expanduser(), settings)
    encoding = agree({"": table.profile}, settings)
    return table.dataset(encoding), encoding.model_dump()
