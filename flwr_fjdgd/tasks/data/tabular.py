"""A user's table as a data set."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.names import in_order
from flwr_fjdgd.settings.choices import MAX_AGENTS
from flwr_fjdgd.tables import doubts, profiles
from flwr_fjdgd.tables.bounds import declared_encoding
from flwr_fjdgd.tables.disclosure import check_header
from flwr_fjdgd.tables.encoding import Encoding
from flwr_fjdgd.tables.options import TableOptions, grouping_refusal
from flwr_fjdgd.tables.spelling import canonical, fold_spelling
from flwr_fjdgd.tables.table import NO_VALUE, Table, read_table
from flwr_fjdgd.tasks.data import partitions
from flwr_fjdgd.tasks.data.dataset import Dataset, DeclaredFacts
from flwr_fjdgd.tasks.options import DataOptions

EMPTY_AGENT = ("", "?", ".")  # As UCI's files, and SAS and Stata, write a missing value.
NO_AGENT = (*NO_VALUE, "total", "totals", "grand total", "sum", "mean", "average")


class TableData:
    """A table with its rows split by agent and into training and test sets, and its profile.

    `dataset` turns it into a data set, given the encoding that the nodes agreed on. `owner` is the
    agent that holds the whole table if it has no agent column.
    """

    def __init__(
        self,
        source: Path | pd.DataFrame,
        options: TableOptions,
        data: DataOptions,
        owner: str | None = None,
    ) -> None:
        self.dtype = data.dtype
        table = read_table(source, options)
        path = table.path
        label = table.find(options.label_column, "label-column")
        self.is_declared, self.is_strict = bool(options.bounds), options.is_strict
        for code in declared_encoding(options).features if self.is_declared else ():
            table.find(code.name, "bounds")
        if owner is not None:
            check_header(table, options)
        agent = fold_spelling(options.agent_column)
        if agent in table.titles and not options.may_name_agents:
            raise grouping_refusal("agent-column")
        if agent == label:
            raise InputError("label-column and agent-column are the same. Change one.")
        for name in options.ignore_columns:
            if (
                fold_spelling(name) not in table.ignored
            ):  # No error, since another node may have it.
                hint = suggestion(name, table.titles.values())
                warnings.warn(f"{path} has no column {name!r} to ignore. {hint}", stacklevel=1)
        subject = options.subject_column and table.find(options.subject_column, "subject-column")
        if subject and options.is_strict:
            raise InputError("epsilon protects a row, not a subject. Remove subject-column.")
        if subject and subject in (agent, label):
            raise InputError("subject-column is the agent's or the label's column. Change it.")
        self.label_is_text = self.is_declared or profiles.label_is_text(
            table, label, options.target
        )
        if self.is_declared:  # Rows are counted and split blind to their labels.
            has_label = pd.Series(True, table.numbers.index)
        elif self.label_is_text:
            has_label = ~table.text(label).str.lower().isin(NO_VALUE)
        else:
            has_label = table.numbers[label].notna()
        if owner is not None and agent not in table.titles:
            agents = pd.Series(owner, table.numbers.index)
        elif agent or path.is_dir():
            agents = table.text(table.find(options.agent_column, "agent-column"))
            cure = "Set agent-column to the column that names the site."
            profiles.check_not_ids(table, agent, agents.nunique(), MAX_AGENTS, cure)
        else:
            agents = _dealt_agents(table, label, subject, data)
            is_dealt = (agents != "").to_numpy(bool)  # An even share leaves a few rows over.
            table, agents, has_label = table.take(is_dealt), agents[is_dealt], has_label[is_dealt]
        agents = agents.mask(agents.isin(EMPTY_AGENT), "")
        if agent in table.titles and options.min_count > 1:  # A rare name would reveal a cell.
            agents = agents.mask(agents.map(agents.value_counts()) < options.min_count, "")
        split = table.find(options.split_column, "split-column") if options.split_column else ""
        self.names = in_order(name for name in agents.unique() if name)
        profiles.warn_of_case_twins(self.names, options.agent_column)
        for name in self.names:
            if fold_spelling(name) in NO_AGENT:
                where = table.where(int((agents == name).argmax()))
                warnings.warn(
                    f"{where}: {name!r} is taken for an agent. If it is none, delete its rows.",
                    stacklevel=1,
                )
        usable = (has_label & (agents != "")).to_numpy(bool)
        if not usable.any():
            raise InputError(f"No row of {path} has both a label and an agent. Fill them in.")
        if not usable.all():
            warnings.warn(
                f"{np.sum(~usable):,} rows with no label or no agent are left out, "
                f"the first at {table.where(int(usable.argmin()))}.",
                stacklevel=1,
            )
            table = table.take(usable)
        self.table = table
        shards = rows_by_agent(agents[usable], self.names)
        sites = pd.factorize(agents[usable])[0]
        self.subjects = _subjects(table, subject, sites) if subject else None
        if split:
            is_test = _test_rows(table, split)
            if self.subjects is not None:
                _check_unsplit(table, subject, self.subjects, sites, is_test)
            self.train, self.test = (
                [rows[is_test[rows] == side] for rows in shards] for side in (False, True)
            )
            partitions.require_data(self.train, self.names)
        else:
            self.train, self.test = partitions.split(
                shards, self.names, data.test_fraction, data.seed, "test", self.subjects
            )
        train = np.sort(np.concatenate(self.train))
        self.profile = None
        if not self.is_declared:
            self.table, dates = profiles.read_dates(
                table, skip := (label, agent, split, subject), options
            )
            self.profile = profiles.profile(self.table, label, skip, train, options, dates)
            doubts.warn_of_rounded_names(pd.Series(self.names), options.agent_column)
            if not (subject or split):
                features = [name for name in table.titles if name not in skip]
                doubts.warn_of_repeated_subjects(self.table, features, sites)

    def dataset(self, encoding: Encoding) -> Dataset:
        targets = encoding.targets(self.table, self.label_is_text, self.dtype)
        train, test = self.train, self.test
        declared, is_untold = None, targets < 0
        if not encoding.label.categories:
            is_untold = self.table.numbers[fold_spelling(encoding.label.name)].isna().to_numpy()
        is_blank = [self.is_strict and bool(is_untold[rows].all()) for rows in train]
        if self.is_declared:
            sizes = [list(map(len, split)) for split in (train, test)]
            declared = DeclaredFacts(sizes[0], sizes[1], encoding.squared_radius, is_blank)
        if is_untold.any():
            cause = (
                "their label is not in bounds" if declared else "no node has told of their class"
            )
            warnings.warn(f"{is_untold.sum():,} rows are left out, since {cause}.", stacklevel=1)
            train, test = ([rows[~is_untold[rows]] for rows in split] for split in (train, test))
            targets = np.where(is_untold, 0, targets)
            for agent in np.flatnonzero(is_blank):  # An error would reveal that it has no labels.
                train[agent] = self.train[agent][:1]
                warnings.warn(
                    f"Agent {self.names[agent]!r} has no label to learn from.", stacklevel=1
                )
            partitions.require_data(train, self.names)
        return Dataset(
            features=torch.from_numpy(encoding.inputs(self.table, self.dtype)),
            targets=torch.from_numpy(targets),
            classes=encoding.label.categories or [],
            names=self.names,
            train=train,
            test=test,
            declared=declared,
            subjects=self.subjects,
        )


def rows_by_agent(agents: pd.Series, names: list[str]) -> list[Indices]:
    positions = pd.Index(names).get_indexer(pd.Index(agents))
    ends = np.bincount(positions, minlength=len(names)).cumsum()
    return np.split(np.argsort(positions, kind="stable"), ends[:-1])


def _subjects(table: Table, column: str, sites: Indices) -> Indices:
    """Return a code for each row's subject, which is negative if that is at several sites."""
    cells, title = table.text(column), table.titles[column]
    doubts.warn_of_rounded_names(cells, title)
    is_empty = cells.str.lower().isin(NO_VALUE).to_numpy(bool)
    if is_empty.any():
        warnings.warn(
            f"{is_empty.sum():,} rows have no {title!r}, so each counts as a subject of its own. "
            f"The first is at {table.where(int(is_empty.argmax()))}.",
            stacklevel=1,
        )
    owners, names = pd.factorize(cells)
    codes = 1 + pd.factorize(names.map(canonical), sort=True)[0][owners]
    codes[is_empty] = 1 + len(names) + np.arange(is_empty.sum())
    is_roaming = pd.Series(sites).groupby(codes).transform("nunique") > 1
    return np.where(is_roaming, -codes, codes)


def _check_unsplit(
    table: Table, column: str, subjects: Indices, sites: Indices, is_test: Mask
) -> None:
    sides = pd.Series(is_test).groupby([sites, subjects]).transform("nunique")
    for row in np.flatnonzero(sides > 1)[:1]:
        raise InputError(
            f"{table.where(row)}: the subject {table.text(column)[row][:40]!r} has both training "
            "and test rows. Put them on one side, or remove split-column."
        )


def _test_rows(table: Table, column: str) -> Mask:
    sides = table.text(column).str.lower().map(profiles.SPLITS)
    for row in np.flatnonzero(sides.isna())[:1]:
        raise InputError(
            f"{table.where(row)}: the split is {table.text(column)[row][:40]!r}. "
            "Write train or test in each row of split-column."
        )
    return sides.to_numpy(bool)


def _dealt_agents(table: Table, label: str, subject: str, options: DataOptions) -> pd.Series:
    """Return an agent's name for each row of a table with no agent column, or "" if left over.

    They are partitioned as a built-in data set's samples are. A subject goes with its first row.
    """
    labels = pd.factorize(table.text(label), sort=True)[0]
    shards = partitions.deal_to_agents(
        labels,
        options.num_agents,
        options.samples_per_agent,
        options.dirichlet_alpha,
        options.seed,
    )
    agents = np.full(len(table), "", object)
    for agent, rows in enumerate(
        partitions.drop_classes(shards, labels, options.drop_classes, options.seed)
    ):
        agents[rows] = str(agent)
    if not subject:
        return pd.Series(agents)
    names = table.text(subject)
    together = pd.Series(agents).groupby(names.map(canonical)).transform("first")
    return together.mask(names.str.lower().isin(NO_VALUE), agents)
