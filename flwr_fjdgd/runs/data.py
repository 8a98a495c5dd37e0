"""The data set that the settings name."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr_fjdgd.clients.parts.catalog import rule_of
from flwr_fjdgd.clients.parts.derived import options
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.model import InMemory, Settings
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tasks.data.builtin import builtin_dataset
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.data.own_samples import GivenSets, users_dataset
from flwr_fjdgd.tasks.options import DataOptions
from flwr_fjdgd.tasks.sites.site_losses import check_size

if TYPE_CHECKING:
    from flwr_fjdgd.tables.encoding import Encoding
    from flwr_fjdgd.tasks.data.tabular import TableData


SPLIT = "(train or test)"


def given_sets(settings: Settings) -> GivenSets:
    return GivenSets(settings.dataset.content, getattr(settings.test_data, "content", None))


def load_dataset(settings: Settings) -> tuple[Dataset, dict[str, Any] | None]:
    """Return all agents' data, and for a table the encoding of its columns."""
    is_given = isinstance(settings.dataset, InMemory)
    if is_given and not settings.is_table:
        return users_dataset(given_sets(settings), options(DataOptions, settings)), None
    if not settings.is_table:
        return builtin_dataset(options(DataOptions, settings)), None
    if settings.dataset == "private":
        raise InputError(
            "dataset=private has deployed SuperNodes read their own tables. "
            "Start it with `flwr run`, or set dataset to a table's path."
        )
    source = settings.dataset.content if is_given else settings.dataset
    if settings.test_data:
        import pandas as pd

        parts = {"train": source, "test": settings.test_data.content}
        source = pd.concat([v.assign(**{SPLIT: k}) for k, v in parts.items()], ignore_index=True)
        settings = settings.replace(split_column=SPLIT)
    table = load_table(settings, source)
    encoding = encoding_of(settings, {"": table.profile and table.profile.model_dump()})
    return table.dataset(encoding), encoding.model_dump()


def encoding_of(settings: Settings, profiles: Mapping[str, Any]) -> "Encoding":
    """Return the encoding of a table's columns as model inputs, common to all nodes.

    It follows the `bounds` setting if given, or else `profiles`, each node's column summary.
    """
    from flwr_fjdgd.tables.bounds import declared_encoding  # Only tables need pandas.
    from flwr_fjdgd.tables.encoding import agree_on_encoding
    from flwr_fjdgd.tables.profiles import TableProfile

    if (reading := options(TableOptions, settings)).bounds:
        return declared_encoding(reading)
    return agree_on_encoding(
        {node: TableProfile.model_validate(each) for node, each in profiles.items()}, reading
    )


def load_table(
    settings: Settings, source: Any, owner: str | None = None, reading: TableOptions | None = None
) -> "TableData":
    from flwr_fjdgd.tasks.data.tabular import TableData

    reading, data = reading or options(TableOptions, settings), options(DataOptions, settings)
    if rule_of(settings).needs_consensus:
        reading = replace(reading, check_size=check_size)
    if settings.epsilon:  # A guess from the cells would let one row change how the others are read.
        decimal = "point" if reading.decimal == "auto" else reading.decimal
        encoding = "utf-8" if reading.text_encoding == "auto" else reading.text_encoding
        reading = replace(reading, decimal=decimal, text_encoding=encoding, is_strict=True)
    return TableData(
        Path(source).expanduser() if isinstance(source, str) else source, reading, data, owner
    )
