"""Reading a node's private table, and limiting what leaves the node.

The owner's node config overrides the run's settings.
"""

import re
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.parts.derived import options
from flwr_fjdgd.clients.task_node import TABLES, TaskNode
from flwr_fjdgd.errors import InputError, MissingColumn, Refusal, RunError
from flwr_fjdgd.flower.node.limits import owners_config
from flwr_fjdgd.flower.node.redaction import SEE_THE_LOG
from flwr_fjdgd.names import split_list
from flwr_fjdgd.notes import log
from flwr_fjdgd.settings.choices import SYNTHETIC
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, field_name
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.tables.options import TableOptions, grouping_refusal
from flwr_fjdgd.tables.spelling import fold_spelling
from flwr_fjdgd.tables.text import is_harmless

MIN_COUNT = 3


class PrivateTable(NamedTuple):
    """A node's own table, with the limits that its owner has set on its use."""

    path: str
    name: str
    columns: tuple[str, ...] | None  # The columns that runs may use, or None for all.
    min_count: int
    settings: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, config: Mapping[str, Any], name: str | None) -> Self:
        if "data" not in config or name is None:
            raise InputError(
                "dataset=private needs each SuperNode started with "
                "--node-config \"name='NAME' data='PATH'\"."
            )
        config = owners_config(config, has_table=True)
        least = config.get("min-count", MIN_COUNT)
        if type(least) is not int or least < 1:
            raise InputError("min-count in the node's config must be a whole number from 1 up.")
        columns = tuple(split_list(str(config["columns"]))) if "columns" in config else None
        own = tuple((key, config[key]) for key in keys_with(Trait.OWNER_MAY_SET) if key in config)
        return cls(str(config["data"]), name, columns, least, own)

    def reading(self, run: Settings) -> TableOptions:
        """Return the options for reading the table: the run's, overridden by the owner's.

        A run may ignore more columns, but not the owner's agent column or split column.
        """
        own = Settings.parse(dict(self.settings))
        given = {name: getattr(own, name) for name in map(field_name, dict(self.settings))}
        parting = [
            fold_spelling(given[name]) for name in given.keys() & {"agent_column", "split_column"}
        ]
        more = [name for name in run.ignore_columns if fold_spelling(name) not in parting]
        given["ignore_columns"] = (*own.ignore_columns, *more)
        if run.epsilon and run.split_column and "split_column" not in given:
            raise grouping_refusal("split-column")
        if run.epsilon and "text_encoding" not in given and not is_harmless(run.text_encoding):
            raise Refusal(
                f"epsilon cannot cover the run's text-encoding={run.text_encoding}, under which a "
                "cell could change where rows end. Set it in the node's config."
            )
        return replace(
            options(TableOptions, run.replace(**given)),
            offered_columns=self.columns and (*self.columns, *parting),
            withheld_columns=own.ignore_columns,
            min_count=self.min_count,
            may_name_agents=not run.epsilon or "agent_column" in given,
        )

    @contextmanager
    def confidential(self, is_strict: bool) -> Iterator[None]:
        """Log errors and warnings raised in the context, and pass on only generic versions.

        The originals may quote a cell of the table. If `is_strict`, as under differential privacy,
        even line numbers and the fact that there were warnings are withheld.
        """
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                yield
        except Refusal:
            raise
        except MissingColumn as error:
            log.error("%s", error)
            cause = error.without_cells.rpartition(" has no column ")[2]
            raise Refusal(
                f"Its table has no column {cause} For those it offers, {SEE_THE_LOG}"
            ) from None
        except Exception as error:
            is_ours = isinstance(error, InputError | RunError)
            log.error("%s", error if is_ours else traceback.format_exc())
            line = re.match(r".*?(, line \d+):", str(error)) if is_ours and not is_strict else None
            if not isinstance(error, InputError):
                raise RunError(f"Its table cannot be used: {SEE_THE_LOG}") from None
            raise Refusal(
                f"Its table{line[1] if line else ' cannot be used'}: {SEE_THE_LOG}"
            ) from None
        finally:
            for warning in caught:
                log.warning("%s", warning.message)
        if not is_strict and any(warning.category is UserWarning for warning in caught):
            warnings.warn(
                f"Node {self.name!r} has warnings about its table: {SEE_THE_LOG}", stacklevel=1
            )

    def check_gradients(self, node: TaskNode, run: Settings) -> None:
        """Refuse a run in which a message could be the gradient of fewer than `min_count` rows."""
        least, size, rows = self.min_count, run.batch_size, node.examples
        # With strong weight decay a step undoes most of the last, so only the last batch shows.
        forgets = run.step_size != "auto" and run.step_size * run.regularization > 0.25
        is_last_alone = size and run.local_epochs and forgets and (rows - 1) % size + 1 < least
        causes = {
            f"batch-size={size}": 0 < size < least,
            "An agent's number of training rows": rows.min() < least,
            "Under this step-size and regularization, an epoch's last batch": np.any(is_last_alone),
        }
        for cause, applies in causes.items():
            if applies and node.rule.channels and not run.epsilon:
                raise Refusal(
                    f"{cause} would make a message the gradient of fewer than min-count={least} "
                    "rows. Train on more rows at once, or set epsilon."
                )

    def redact_small_groups(
        self, tables: Mapping[str, Tensor], node: TaskNode
    ) -> dict[str, Tensor]:
        """Return a node's result tables, without any score based on fewer than `min_count` rows."""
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
            if count == "rows":
                _blank(told, "sites", is_few, ["auc"], torch.nan)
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


# Each count column of the "sites" table, with the columns that are sums over the counted rows.
SITE_COUNTS = {"rows": ("right", "loss", "sum", "squares"), "trained": ("trained-sum",)}


def refuse_other_files(settings: Settings) -> None:
    """Refuse a dataset that would make a node with a private table read any other file.

    Any other file on such a node may be just as private.
    """
    if settings.dataset not in (*SYNTHETIC, "private"):
        raise Refusal(
            "A node whose config names its own data reads no other file. Set dataset=private."
        )


def _blank(
    tables: dict[str, Tensor], name: str, rows: Tensor, columns: list[str], value: float
) -> None:
    for column in columns:
        tables[name][rows, TABLES[name].index(column)] = value
