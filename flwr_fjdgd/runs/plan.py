"""Everything that is decided before the first round, and the same on every node."""

import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import mode
from typing import Any, Self

import numpy as np

from flwr_fjdgd.clients.loop_node import LoopNode
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts import assembly, catalog, derived
from flwr_fjdgd.clients.task_node import Scoring, TaskNode
from flwr_fjdgd.clients.tuning_node import TuningNode
from flwr_fjdgd.core.graphs.graph import Floats, Graph, Indices
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.errors import listing
from flwr_fjdgd.runs.graphs import edges_among
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.loop.learner import PlainLoop
from flwr_fjdgd.tasks.loop.samples import LoopData
from flwr_fjdgd.tasks.modeling.modules import build_model
from flwr_fjdgd.tasks.options import PrivacyOptions
from flwr_fjdgd.tasks.private.private_task import PrivateTask
from flwr_fjdgd.tasks.scoring.own_metrics import OwnMetrics
from flwr_fjdgd.tasks.task import Task


@dataclass(frozen=True)
class Plan:
    """A run's resolved settings, agents, graph and attackers, from which its nodes are built."""

    settings: Settings
    names: list[str]
    graph: Graph
    attackers: list[int]
    mean_examples: float = 0.0  # Mean training samples per agent. 0 unless it scales the gradients.
    changes: int = 0  # How often the graph has been drawn anew.
    unread: Sequence[str] = ()  # The keys of the settings that have no effect on this run.
    groups: Sequence[str] = ()  # Each agent's group, once the graph is drawn within them.

    @cached_property
    def rule(self) -> Rule:
        return catalog.rule_of(self.settings)

    @cached_property
    def stubbornness(self) -> Floats:
        usual = derived.first_stubbornness(self.settings, len(self.names))
        return np.where(np.isnan(own := self.stubbornness_by_name), usual, own)

    @cached_property
    def stubbornness_by_name(self) -> Floats:
        return derived.stubbornness_by_name(self.settings, self.names)

    @cached_property
    def graph_digest(self) -> str:
        """A hash of the graph that the run began with, and of its agents' names."""
        first = self.graph.first or self.graph
        stages = [edges.tolist() for edges in first.stages]
        return hashlib.sha256(json.dumps([self.names[: first.size], stages]).encode()).hexdigest()

    def with_graph(self, names: list[str], stages: list[Indices]) -> Self:
        """Return the plan with a new graph. `names` has the current agents, then any new ones."""
        graph = Graph(len(names), stages, self.graph.first or self.graph)
        named = dict(self.settings.groups) if isinstance(self.settings.groups, tuple) else {}
        # A newcomer that was given no group joins the largest.
        later = (
            named.get(n) or mode(self.groups) for n in names[len(self.groups) :] if self.groups
        )
        groups = [*self.groups, *later]
        return replace(self, names=names, graph=graph, changes=self.changes + 1, groups=groups)

    def in_groups(self, groups: Sequence[str], present: Indices | None = None) -> Self:
        """Return the plan with its graph drawn within each group of the agents that are present."""
        if len(set(groups)) == 1:
            return replace(self, groups=groups)
        present = np.arange(len(groups)) if present is None else present
        edges = edges_among(self, present, groups)
        linked = np.concatenate(edges).ravel()
        if alone := [self.names[agent] for agent in np.setdiff1d(present, linked)]:
            warnings.warn(
                f"No neighbor of {listing(alone)} is in the same group, so they train alone. Give "
                "a built-in topology, which is drawn anew within each group, or other groups.",
                stacklevel=1,
            )
        return replace(self.with_graph(self.names, edges), groups=groups)

    def honest_among(self, agents: Indices) -> Indices:
        return agents[~np.isin(agents, self.attackers)]

    def changed(self, **settings: object) -> Self:
        return replace(self, settings=self.settings.replace(**settings))

    def node(self, agents: Indices, learner_for: Callable[[Indices], Learner]) -> Node:
        return Node(*self._node_parts(agents, learner_for))

    def task_node(
        self, agents: Indices, dataset: Dataset, metrics: OwnMetrics | None = None
    ) -> TaskNode:
        """Build the node that trains these agents on a built-in task.

        `dataset` has all agents' samples, or only these agents'.
        """
        settings, training = self.settings, derived.training_options(self.settings)
        shape, classes = dataset.features.shape[1:], len(dataset.classes)
        is_loop = isinstance(dataset, LoopData)
        model = (
            dataset.model
            if isinstance(dataset, LoopData)
            else build_model(derived.model_options(settings), shape, classes)
        )
        members = agents if len(dataset.names) == len(self.names) else np.arange(len(agents))

        def task_for(block: Indices) -> Task:
            task = model, dataset, block, members[np.searchsorted(agents, block)], training
            if settings.epsilon:
                return PrivateTask(derived.options(PrivacyOptions, settings), *task)
            return PlainLoop(*task) if is_loop else Task(*task)

        has_trade_off = derived.one_run_gives_every_stubbornness(settings)
        scoring = Scoring(
            every=settings.eval_every,
            trade_off=settings.trade_off if has_trade_off else (),
            is_global=settings.dataset != "private",  # A private node lacks the others' rows.
            has_test_rows=any(map(len, dataset.test))
            if settings.dataset != "private"
            else bool(settings.test_fraction or settings.split_column),
            tries_backdoor=bool(self.attackers) and catalog.attack_of(settings).plants_backdoor,
            keeps_shared_model=settings.is_table and settings.model == "logistic",
            keeps_unblended=self.rule.blends_afterwards,
            is_attacked=bool(self.attackers),
            keeps_best=settings.keep_best,
            metrics=metrics or OwnMetrics(),
        )
        arguments: Any = scoring, members, *self._node_parts(agents, task_for)
        if settings.tune:
            return TuningNode(self.graph, self.names, *arguments)
        return LoopNode(*arguments) if is_loop else TaskNode(*arguments)

    def _node_parts(self, agents: Indices, learner_for: Callable[[Indices], Learner]) -> Any:
        settings, honest = self.settings, self.honest_among(agents)
        blocks = honest, np.setdiff1d(agents, honest)
        return (
            *assembly.build_clients(
                settings, self.graph, self.names, blocks, self.attackers, learner_for
            ),
            derived.exchanges_of(settings),
            derived.participation_of(settings, len(self.names)),
        )

    def to_json(self) -> str:
        rest = self.attackers, self.mean_examples, self.changes, self.unread, self.groups
        return json.dumps([self.settings.flat(), self.names, _plain(self.graph), *rest])

    @classmethod
    def from_json(cls, text: str) -> Self:
        settings, names, graph, *rest = json.loads(text)
        return cls(Settings.from_elsewhere(settings), names, _graph(*graph), *rest)


def _plain(graph: Graph) -> list[Any]:
    stages = [edges.ravel().tolist() for edges in graph.stages]
    return [graph.size, stages, graph.first and _plain(graph.first)]


def _graph(size: int, stages: list[list[int]], first: list[Any] | None) -> Graph:
    edges = [np.array(each, np.int64) for each in stages]
    return Graph(size, edges, _graph(*first) if first else None)
