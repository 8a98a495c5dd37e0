"""What a node lets out of its own table. Its owner's config has the last word over the run's."""

import re
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from flwr_fjdgd.clients.parts import options
from flwr_fjdgd.clients.task_node import TABLES, TaskNode
from flwr_fjdgd.config import Settings, field_name, key_name
from flwr_fjdgd.errors import InputError, MissingColumn, RunError
from flwr_fjdgd.flower.protocol.host import log
from flwr_fjdgd.names import split_list
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import fold

MIN_COUNT = 3
# The settings that a node's config may give for its own table.
OWNERS_SETTINGS = (
    *("agent-column", "split-column", "ignore-columns", "category-columns"),
    *("missing-values", "text-encoding", "decimal"),
)
GUARDS = ("columns", "ignore-columns", "min-count")  # A slip in these would let more out.
SEE_THE_LOG = "see the node's log."


class PrivateTable(NamedTuple):
    path: str
    name: str
    columns: tuple[str, ...] | None  # Those that it offers, if not all.
    min_count: int
    settings: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, config: Mapping[str, Any], name: str | None) -> Self:
        if "data" not in config or name is None:
            raise InputError(
                "dataset=private needs each SuperNode started with "
                "--node-config \"name='NAME' data='PATH'\"."
            )
        config = {key_name(field_name(key)): value for key, value in config.items()}
        for key in config.keys() - {*GUARDS, *OWNERS_SETTINGS}:
            for meant in get_close_matches(key, GUARDS, n=1, cutoff=0.85):
                raise InputError(f"The node's config has {key!r}. Did you mean {meant!r}?")
        least = config.get("min-count", MIN_COUNT)
        if type(least) is not int or least < 1:
            raise InputError("min-count in the node's config must be a whole number from 1 up.")
        columns = tuple(split_list(str(config["columns"]))) if "columns" in config else None
        own = tuple((key, config[key]) for key in OWNERS_SETTINGS if key in config)
        return cls(str(config["data"]), name, columns, least, own)

    def reading(self, run: Settings) -> TableOptions:
        """A run may ignore more columns, but not those by which the owner parts the rows."""
        own = Settings.parse(dict(self.settings))
        given = {name: getattr(own, name) for name in map(field_name, dict(self.settings))}
        parting = [fold(given[name]) for name in given.keys() & {"agent_column", "split_column"}]
        more = [name for name in run.ignore_columns if fold(name) not in parting]
        given["ignore_columns"] = (*own.ignore_columns, *more)
        return replace(
            options(TableOptions, run.replace(**given)),
            offered_columns=self.columns and (*self.columns, *parting),
            withheld_columns=own.ignore_columns,
            min_count=self.min_count,
        )

    @contextmanager
    def confidential(self) -> Iterator[None]:
        """Whatever is raised or warned of in here may quote a cell, so only the log gets it."""
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                yield
        except MissingColumn as error:
            log.error("%s", error)
            raise InputError(f"{error.without_cells} For those it offers, {SEE_THE_LOG}") from None
        except Exception as error:
            is_ours = isinstance(error, InputError | RunError)
            log.error("%s", error if is_ours else traceback.format_exc())
            line = re.match(rf"{re.escape(self.path)}[^\s,]*(, line \d+):", str(error))
            kind = InputError if isinstance(error, InputError) else RunError
            where = line[1] if line else " cannot be used"
            raise kind(f"{self.path}{where}: {SEE_THE_LOG}") from None
        finally:
            for warning in caught:
                log.warning("%s", warning.message)
        if any(warning.category is UserWarning for warning in caught):
            warnings.warn(
                f"Node {self.name!r} has warnings about its table: {SEE_THE_LOG}", stacklevel=1
            )

    def fit_to_tell(self, tables: Mapping[str, Tensor], node: TaskNode) -> dict[str, Tensor]:
        """Return a node's results, without any score that stands on too few rows."""
        told, was_withheld = {name: table.clone() for name, table in tables.items()}, False
        for name in told.keys() & {"metrics", "trade-off"}:
            for split in ("train", "test"):
                sizes = torch.tensor(list(map(len, getattr(node.dataset, split))))
                few = torch.from_numpy(node.agents)[sizes < self.min_count]
                columns = [column for column in TABLES[name] if f"-{split}-" in column]
                _blank(told, name, torch.isin(told[name][:, 1], few), columns, torch.nan)
        for count, others in SITE_COUNTS.items() if "sites" in told else ():
            counts = told["sites"][:, TABLES["sites"].index(count)]
            is_few = (counts > 0) & (counts < self.min_count)
            if count == "rows":  # Without its rare classes, a site's scores would be too good.
                is_few = torch.isin(told["sites"][:, 0], told["sites"][is_few, 0])
            _blank(told, "sites", is_few, [count, *others], 0)
            _blank(told, "sites", is_few, ["auc"] * (count == "rows"), torch.nan)
            was_withheld |= bool(is_few.any())
        if was_withheld:
            counts = told["sites"][:, [TABLES["sites"].index(count) for count in SITE_COUNTS]]
            told["sites"] = told["sites"][counts.any(dim=1)]
            warnings.warn(
                f"Node {self.name!r} withholds scores that would tell of fewer than "
                f"{self.min_count} rows.",
                stacklevel=1,
            )
        return told


# Each count in a site's tally, and the sums over those rows.
SITE_COUNTS = {"rows": ("right", "loss", "sum", "squares"), "trained": ("trained-sum",)}


def refuse_as_shared(path: str, config: Mapping[str, Any]) -> None:
    """A run that named the node's table by its path would get around the owner's config."""
    if "data" in config:
        asked, own = (Path(str(each)).expanduser().resolve() for each in (path, config["data"]))
        if _is_within(asked, own) or _is_within(own, asked):
            raise InputError("That dataset is a node's own table. Set dataset=private.")


def _is_within(path: Path, other: Path) -> bool:
    """A file may have several names: by hard links, or on macOS and Windows by letter case."""
    places = (place for place in (path, *path.parents) if place.exists() and other.exists())
    return path.is_relative_to(other) or any(place.samefile(other) for place in places)


def _blank(
    tables: dict[str, Tensor], name: str, rows: Tensor, columns: list[str], value: float
) -> None:
    for column in columns:
        tables[name][rows, TABLES[name].index(column)] = value
