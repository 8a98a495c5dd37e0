"""A node of the built-in app, which hosts a block of agents and scores them itself."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, cast
from urllib.parse import quote

import numpy as np
from flwr.app import ArrayRecord
from torch import Tensor

from flwr_fjdgd.apps.records import to_record
from flwr_fjdgd.clients.carrier import CatchUpCarrier, play_round
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts.privacy import check_privacy
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.clients.tuning_node import TuningNode
from flwr_fjdgd.core.privacy.secrecy import sealed
from flwr_fjdgd.flower.commands import (
    MODELS,
    SETUP,
    STATE,
    TABLES,
    Collect,
    Command,
    Description,
    Greeting,
    Result,
    Score,
    Setup,
    Trained,
)
from flwr_fjdgd.flower.node.gate import Gate
from flwr_fjdgd.flower.node.host import Host
from flwr_fjdgd.flower.node.ledger import Ledger
from flwr_fjdgd.flower.node.limits import (
    BUDGET_LIMITS,
    DISCLOSURE_LIMITS,
    PrivacyLimits,
    owners_config,
    refuse_budget,
)
from flwr_fjdgd.flower.node.private_table import (
    PrivateTable,
    refuse_other_files,
)
from flwr_fjdgd.flower.node.redaction import hiding_private_errors, without_paths
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.checkpoints import check_same_run, identity_of
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.data import encoding_of, load_dataset, load_table
from flwr_fjdgd.runs.devices import check_device, threads_for
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summarizing import RunFacts, summarize_run
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.private.private_task import PrivateTask

if TYPE_CHECKING:
    from flwr_fjdgd.tasks.data.tabular import TableData


class TaskHost(Host):
    """Serves one Flower message for the built-in task.

    In a simulation one process serves many messages, so data and nodes are cached between them.
    """

    _rows_sent = 0  # How many rows of the history were sent in earlier replies.
    _gate: Gate | None = None  # Under differential privacy, on a node's own table.

    @contextmanager
    def enforcing_owners_limits(self) -> Iterator[None]:
        """Enforce the node owner's limits on file access, error texts and privacy budget.

        Every Flower message is checked, since a server may skip the greeting or change the settings
        after it.
        """
        with ExitStack() as stack:
            if "data" in self.context.node_config:
                stack.enter_context(hiding_private_errors())
                refuse_other_files(self.settings)
            if self.is_simulated:
                refuse_budget(
                    self.context.node_config, self.label, "a simulation's noise is no secret"
                )
            else:
                self._ledger.check()
                check_privacy(self.settings, is_deployed=True)
            if self._private and self.settings.epsilon:
                self._gate = Gate(self.envelope)
                stack.enter_context(self._gate.guarding())
            yield

    def redact(self) -> None:
        reply = self.reply
        if self._gate:
            self.content = self._gate.let_out(reply, self.content)
        if (data := self.context.node_config.get("data")) is not None:
            paths = [str(path) for path in (self.state_dir, data) if os.sep in str(path)]
            reply.failure, reply.problem, *reply.notes = (
                without_paths(text, paths) for text in (reply.failure, reply.problem, *reply.notes)
            )

    def describe_data(self, greeting: Greeting) -> None:
        if self.settings.is_table:
            with self._confidential():
                table = _table(*self._data_identity())
            greeting.agents = table.names
            greeting.profile = table.profile.model_dump() if table.profile else None

    def carry_out(self) -> None:
        """Obey the commands, unless the node's state was made under another setup."""
        if self.envelope.setup and SETUP in self.context.state:
            before = Setup.read(self.context.state, SETUP)
            check_same_run(_state_terms(before), _state_terms(self.envelope.setup))
        super().carry_out()

    @cached_property
    def _private(self) -> PrivateTable | None:
        config = self.context.node_config
        return PrivateTable.of(config, self.name) if self.settings.dataset == "private" else None

    @cached_property
    def _ledger(self) -> Ledger:
        """The privacy ledger: one per private table, whatever the node's name, or else per node."""
        config = self.context.node_config
        limits = PrivacyLimits.of(owners_config(config, has_table="data" in config))
        if self._private:
            table = str(Path(self._private.path).expanduser().resolve())
            name = f"ledger-{hashlib.sha256(table.encode()).hexdigest()[:16]}.json"
        else:
            name = f"ledger-node-{quote(self.label, safe='')}.json"
        return Ledger(self.state_dir / name, limits, self.setup.key, self.settings)

    def _confidential(self) -> AbstractContextManager[None]:
        private = self._private
        return private.confidential(bool(self._gate)) if private else nullcontext()

    def _data_identity(self) -> tuple[str, PrivateTable | None]:
        """Return the settings that shape the data, as JSON, and the private table if in use."""
        flat = self.settings.flat()
        keys = (*keys_with(Trait.SHAPES_DATA), "epsilon")  # ε makes reading strict.
        return json.dumps({key: flat[key] for key in keys}), self._private

    @property
    def _key(self) -> tuple[object, ...]:
        return (
            self.setup.key,
            self.plan.changes,
            self.label,
            _terms(self.settings),
            *self.setup.agents,
        )

    def build(self, state: Mapping[str, Tensor] | None) -> TaskNode:
        setup, settings = self.setup, self.plan.settings
        node = _NODES.get(self._key)
        if node is None or (node.round and not state):
            check_device(settings.device, self.is_simulated)
            encoding = setup.encoding
            if settings.bounds:  # The guarantee must not rest on what the server sends.
                encoding = encoding_of(settings, {}).model_dump()
                self.describe_data(Greeting())
            with self._confidential():
                dataset = _dataset(*self._data_identity(), json.dumps(encoding))
            node = _NODES[self._key] = self.plan.task_node(self.agents, dataset)
            node.warm_up()
        if settings.step_size != "auto":
            node.set_steps(settings.step_size, self.plan.mean_examples)
        if self._private:
            self._private.check_gradients(node, settings)
            if isinstance(node, TuningNode):
                node.least_rows = self._private.min_count
        for task in node.tasks:
            if isinstance(task, PrivateTask) and not self.is_simulated:
                task.deploy(self._ledger)
        if state:
            node.load_state_dict(state)
        self._rows_sent = len(node.history) if STATE in self.context.state else 0
        node.evaluation_seconds = 0.0
        return node

    def ineffective_config_keys(self) -> set[str]:
        config = self.context.node_config
        read = {*DISCLOSURE_LIMITS, *keys_with(Trait.OWNER_MAY_SET)} if "data" in config else set()
        return {*Settings().flat(), *DISCLOSURE_LIMITS} - read - {*BUDGET_LIMITS}

    def computing(self, node: Node) -> AbstractContextManager[None]:
        return threads_for(cast(TaskNode, node).products)

    def data_digest(self) -> str:
        return (_NODES.get(self._key) or self.build(None)).data_digest

    def public_digest(self) -> str:
        if not self._gate:
            return ""
        dataset = (_NODES.get(self._key) or self.build(None)).dataset
        return json.dumps([dataset.names, dataset.sizes("train"), dataset.sizes("test")])

    def keep_models(self, node: Node) -> None:
        assert isinstance(node, TaskNode)
        if not isinstance(node, TuningNode):  # That has no model until its search ends.
            with sealed():
                self._keep(node, node.results(), node.models())

    def obey(self, command: Command, node: Node | None) -> Result | None:
        assert isinstance(node, TaskNode)
        match command:
            case Score() | Collect() if self._gate:
                if isinstance(command, Collect):
                    self._catch_up_alone(node)
                    self.keep_models(node)
                self._gate.release(node, self._may_share_models)
            case Score():
                self.content[TABLES] = self._redacted_tables({"trade-off": node.own_curve()}, node)
            case Collect():
                self._collect(node)
            case _:
                return super().obey(command, node)
        return None

    def describe_training(self, node: Node | None, trained: Trained, last: int) -> None:
        assert isinstance(node, TaskNode)
        trained.is_done = node.is_done
        if isinstance(node, TuningNode):
            trained.progress = node.progress(last)
        if node.evaluation_seconds and not self._gate:
            # Should this node die, the server has its curve so far.
            self.content[TABLES] = self._redacted_tables(
                {"metrics": node.history[self._rows_sent :]}, node
            )
            trained.evaluation_seconds = node.evaluation_seconds

    def description(self) -> Description:
        node = self.build(None)
        order = np.concatenate([client.agents for client in node.clients]).argsort()
        return Description(
            smoothness=node.smoothness(),
            facts=RunFacts.of(node, self.setup.encoding).model_dump(),
            examples=node.examples[order].tolist(),
            checkpoints=super().description().checkpoints,
        )

    @property
    def _may_share_models(self) -> bool:
        return self.settings.collect_models and self.shares_models(by_default=not self._private)

    def _catch_up_alone(self, node: TaskNode) -> None:
        if node.round < (last := self.settings.num_rounds) and not node.is_done:
            with self.computing(node):
                play_round(node, CatchUpCarrier(), last)

    def _collect(self, node: TaskNode) -> None:
        self._catch_up_alone(node)
        tables, models = node.results(), node.models()
        is_private, shares = self._private is not None, self._may_share_models
        kept = ["gains"] if is_private else []  # The tables that stay on the node.
        if not shares:
            kept.append("shared")
        self.content[TABLES] = self._redacted_tables(
            tables | {name: tables[name][:0] for name in kept}, node
        )
        if shares:
            self.content[MODELS] = to_record(models)
        if is_private or MODELS not in self.content:
            self._keep(node, tables, models)

    def _keep(self, node: TaskNode, tables: dict[str, Tensor], models: dict[str, Tensor]) -> None:
        """Write a run folder of this node's own agents."""
        if self.folder and not self.is_simulated:
            facts = RunFacts.of(node, self.setup.encoding)
            with self._confidential():
                plan = self.plan.changed(num_rounds=node.round)
                results = summarize_run(plan, facts, tables, models, None, [], node.agents.tolist())
            with self.trying_to_write():
                write_run(results.to_run(), self.folder, report=plan.settings.tune)
                log.info("The run folder of this node is %s", self.folder)
                place = "its state-dir" if "data" in self.context.node_config else self.folder
                if not self._gate:
                    self.reply.notes.append(f"Node {self.name!r} has saved its models in {place}.")

    def _redacted_tables(self, tables: dict[str, Tensor], node: TaskNode) -> ArrayRecord:
        """Return the tables as a record, without the scores that must not leave the node."""
        return to_record(
            self._private.redact_small_groups(tables, node) if self._private else tables
        )


def _state_terms(setup: Setup) -> dict[str, object]:
    """Return all that a node's state is bound to."""
    settings = Plan.from_json(setup.plan).settings
    bound = {"dataset": settings.dataset, "block": setup.agents, "the run's key": setup.key}
    return identity_of(settings, round=0) | bound


def _terms(settings: Settings) -> str:
    """Return the settings that a node is built from, as JSON. The step size is set later."""
    return json.dumps(settings.replace(step_size="auto").flat())


_NODES: dict[tuple[object, ...], TaskNode] = {}


@lru_cache(1)
def _table(shaping: str, own: PrivateTable | None) -> "TableData":
    settings = Settings.parse(json.loads(shaping))
    if own:
        return load_table(settings, own.path, own.name, own.reading(settings))
    return load_table(settings, settings.dataset)


@lru_cache(1)
def _dataset(shaping: str, own: PrivateTable | None, encoding: str) -> Dataset:
    if not (settings := Settings.parse(json.loads(shaping))).is_table:
        return load_dataset(settings)[0]
    from flwr_fjdgd.tables.encoding import Encoding  # Only tables need pandas.

    return _table(shaping, own).dataset(Encoding.model_validate_json(encoding))
