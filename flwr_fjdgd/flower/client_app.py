"""The built-in ClientApp, which trains the task that the settings describe."""

import atexit
import gc
import json
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch import Tensor

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.config import DATA_SETTINGS, Settings
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.protocol.host import STATE, Host, is_simulated
from flwr_fjdgd.flower.protocol.records import MODELS, TABLES, to_record
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.data import load_dataset, load_table
from flwr_fjdgd.runs.planning import check_device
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
            table = _table(*self._source(settings))
            self.reply.agents, self.reply.profile = table.names, table.profile.model_dump()

    def _source(self, settings: Settings) -> tuple[str, str, str | None]:
        """Return the settings that shape the data, a table's path, and who owns that table."""
        config, flat = self.context.node_config, settings.flat()
        shaping = json.dumps({key: flat[key] for key in DATA_SETTINGS})
        if settings.dataset != "private":
            return shaping, settings.dataset, None
        if "data" not in config or self.name is None:
            raise InputError(
                "dataset=private needs each SuperNode started with "
                "--node-config \"name='NAME' data='PATH'\"."
            )
        return shaping, str(config["data"]), self.name

    def build(self, state: Mapping[str, Tensor] | None) -> Node:
        setup, settings = self.setup, self.plan.settings
        key = (setup.key, tuple(setup.agents))
        node = _NODES.get(key)
        if node is None or (node.round and not state):
            check_device(settings)
            dataset = _dataset(*self._source(settings), json.dumps(setup.encoding))
            node = _NODES[key] = self.plan.task_node(self.agents, dataset)
            node.warm_up()
        if settings.step_size != "auto":
            node.set_steps(settings.step_size, self.plan.mean_examples)
        if state:
            node.load_state_dict(state)
        self._rows_told = len(node.history) if STATE in self.context.state else 0
        node.evaluation_seconds = 0.0
        return node

    def data_digest(self) -> str:
        node = _NODES.get((self.setup.key, tuple(self.setup.agents))) or self.build(None)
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
        elif self.instruction.collect:
            self._finish(node)
        elif node.evaluation_seconds:  # Should this node die, the server has its curve so far.
            self.content[TABLES] = to_record({"metrics": node.history[self._rows_told :]})
        self.reply.evaluation_seconds = node.evaluation_seconds

    def _finish(self, node: TaskNode) -> None:
        settings = self.plan.settings
        if node.round < settings.num_rounds:  # Stopped early, to be resumed.
            return
        tables, models = node.results(), node.models()
        self.content[TABLES] = to_record(tables)
        is_private = settings.dataset == "private"
        if settings.collect_models and self.shares_models(by_default=not is_private):
            self.content[MODELS] = to_record(models)
        if is_private or MODELS not in self.content:
            self._keep(node, tables, models)

    def _keep(self, node: TaskNode, tables: dict[str, Tensor], models: dict[str, Tensor]) -> None:
        """Write a run folder of this node's own agents."""
        if self.folder and not is_simulated():
            facts = Facts.of(node, self.setup.encoding)
            run = make_run(self.plan, facts, tables, models, None, [], node.agents.tolist())
            write_run(run, self.folder, report=False)
            self.reply.notes.append(f"Node {self.name!r} has saved its models in {self.folder}.")

    def redact(self, text: str) -> str:
        if "data" not in self.context.node_config:
            return text
        # What follows a line number may quote a cell of the private table.
        return re.sub(r"(\bline \d+)\b.+", r"\1: see the node's log.", text)


_NODES: dict[tuple[str, tuple[int, ...]], TaskNode] = {}


@lru_cache(1)
def _table(settings: str, path: str, owner: str | None) -> "TableData":
    return load_table(Settings.parse(json.loads(settings)), path, owner)


@lru_cache(1)
def _dataset(settings: str, path: str, owner: str | None, encoding: str) -> Dataset:
    if not (parsed := Settings.parse(json.loads(settings))).is_table:
        return load_dataset(parsed)[0]
    from flwr_fjdgd.tables.encoding import Encoding  # Only tables need pandas.

    return _table(settings, path, owner).dataset(Encoding.model_validate_json(encoding))
