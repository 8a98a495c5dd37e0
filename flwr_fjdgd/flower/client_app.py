"""The built-in ClientApp, which trains the task that the settings describe."""

import atexit
import gc
import json
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from flwr.app import ArrayRecord, Context, Message
from flwr.clientapp import ClientApp
from torch import Tensor

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.config import DATA_SETTINGS, Settings
from flwr_fjdgd.flower.private_table import PrivateTable, refuse_as_shared
from flwr_fjdgd.flower.protocol.host import Host, is_simulated
from flwr_fjdgd.flower.protocol.records import MODELS, STATE, TABLES, to_record
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.data import load_dataset, load_table
from flwr_fjdgd.runs.devices import check_device, threads_for
from flwr_fjdgd.runs.rounds import LeftOut, play_round
from flwr_fjdgd.runs.summary import Facts, make_run
from flwr_fjdgd.tasks.dataset import Dataset

if TYPE_CHECKING:
    from flwr_fjdgd.tasks.tabular import TableData

app = ClientApp()

# A deployed message has a process of its own, which would spend a second sweeping torch at exit.
atexit.register(gc.freeze)


@app.train()
def train(message: Message, context: Context) -> Message:
    return Message(TaskHost(message.content, context).serve(), reply_to=message)


class TaskHost(Host):
    """In a simulation one process serves many messages, so it keeps the data and the nodes."""

    _rows_told = 0  # Of the history, in earlier replies.

    def introduce(self, settings: Settings) -> None:
        if settings.is_table:
            with self._confidential():
                table = _table(*self._source(settings))
            self.reply.agents, self.reply.profile = table.names, table.profile.model_dump()

    @cached_property
    def _private(self) -> PrivateTable | None:
        dataset = self.setup.settings.get("dataset") or self.plan.settings.dataset
        config = self.context.node_config
        return PrivateTable.of(config, self.name) if dataset == "private" else None

    def _confidential(self) -> AbstractContextManager[None]:
        return self._private.confidential() if self._private else nullcontext()

    def _source(self, settings: Settings) -> tuple[str, PrivateTable | None]:
        """Return the settings that shape the data, and the node's table if that is the data."""
        if settings.is_table and not self._private:
            refuse_as_shared(settings.dataset, self.context.node_config)
        flat = settings.flat()
        return json.dumps({key: flat[key] for key in DATA_SETTINGS}), self._private

    @property
    def _key(self) -> tuple[object, ...]:
        return self.setup.key, self.plan.changes, *self.setup.agents

    def build(self, state: Mapping[str, Tensor] | None) -> Node:
        setup, settings = self.setup, self.plan.settings
        node = _NODES.get(self._key)
        if node is None or (node.round and not state):
            check_device(settings.device, is_simulated())
            with self._confidential():
                dataset = _dataset(*self._source(settings), json.dumps(setup.encoding))
            node = _NODES[self._key] = self.plan.task_node(self.agents, dataset)
            node.warm_up()
        if settings.step_size != "auto":
            node.set_steps(settings.step_size, self.plan.mean_examples)
        if state:
            node.load_state_dict(state)
        self._rows_told = len(node.history) if STATE in self.context.state else 0
        node.evaluation_seconds = 0.0
        return node

    def advance(self, node: Node) -> None:
        assert isinstance(node, TaskNode)
        with threads_for(node.products):
            super().advance(node)
            if self.instruction.collect and node.round < (last := self.plan.settings.num_rounds):
                play_round(node, LeftOut(), last)

    def data_digest(self) -> str:
        node = _NODES.get(self._key) or self.build(None)
        assert isinstance(node, TaskNode)
        return node.data_digest

    def conclude(self, node: Node | None) -> None:
        assert isinstance(node, TaskNode)
        if self.instruction.survey:
            self.reply.smoothness = node.smoothness()
            self.reply.facts = Facts.of(node, self.setup.encoding).model_dump()
            self.reply.examples = node.examples[
                np.concatenate([c.agents for c in node.clients]).argsort()
            ].tolist()
            settings = self.plan.settings
            if self.checkpoints and settings.resume and settings.step_size != "auto":
                self.reply.checkpoints = self.checkpoints.rounds()
        elif self.instruction.score is not None:
            self.content[TABLES] = self._told({"trade-off": node.own_curve()}, node)
        elif self.instruction.collect:
            self._finish(node)
        elif node.evaluation_seconds:  # Should this node die, the server has its curve so far.
            self.content[TABLES] = self._told({"metrics": node.history[self._rows_told :]}, node)
        self.reply.evaluation_seconds = node.evaluation_seconds

    def _finish(self, node: TaskNode) -> None:
        settings = self.plan.settings
        if self.instruction.stubbornness:
            node.set_stubbornness(self.instruction.stubbornness)
        tables, models = node.results(), node.models()
        self.content[TABLES] = self._told(tables, node)
        is_private = self._private is not None
        if settings.collect_models and self.shares_models(by_default=not is_private):
            self.content[MODELS] = to_record(models)
        if is_private or MODELS not in self.content:
            self._keep(node, tables, models)

    def _keep(self, node: TaskNode, tables: dict[str, Tensor], models: dict[str, Tensor]) -> None:
        """Write a run folder of this node's own agents."""
        if self.folder and not is_simulated():
            facts = Facts.of(node, self.setup.encoding)
            with self._confidential():
                run = make_run(self.plan, facts, tables, models, None, [], node.agents.tolist())
            with self.trying_to_write():
                write_run(run, self.folder, report=False)
                self.reply.notes.append(
                    f"Node {self.name!r} has saved its models in {self.folder}."
                )

    def _told(self, tables: dict[str, Tensor], node: TaskNode) -> ArrayRecord:
        return to_record(self._private.fit_to_tell(tables, node) if self._private else tables)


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
