"""The data set that the settings name."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr_fjdgd.clients.parts import options
from flwr_fjdgd.config import Settings
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tasks.builtin import builtin_dataset
from flwr_fjdgd.tasks.dataset import Dataset
from flwr_fjdgd.tasks.options import DataOptions

if TYPE_CHECKING:
    from flwr_fjdgd.tasks.tabular import TableData


def load_dataset(settings: Settings) -> tuple[Dataset, dict[str, Any] | None]:
    """Return all agents' data, and for a table the encoding of its columns."""
    if not settings.is_table:
        return builtin_dataset(options(DataOptions, settings)), None
    if settings.dataset == "private":
        raise InputError(
            "dataset=private has deployed SuperNodes read their own tables. "
            "Start it with `flwr run`, or set dataset to a table's path."
        )
    from flwr_fjdgd.tables.encoding import agree  # Only tables need pandas, which loads slowly.

    table = load_table(settings, settings.dataset)
    encoding = agree({"": table.profile}, options(TableOptions, settings))
    return table.dataset(encoding), encoding.model_dump()


def load_table(
    settings: Settings, path: str, owner: str | None = None, reading: TableOptions | None = None
) -> "TableData":
    from flwr_fjdgd.tasks.tabular import TableData

    reading, data = reading or options(TableOptions, settings), options(DataOptions, settings)
    return TableData(Path(path).expanduser(), reading, data, owner)
