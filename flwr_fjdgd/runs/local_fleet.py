"""The fleet of one node in this process."""

import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from flwr_fjdgd.clients.carrier import Carrier, InProcessServer, play_round
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.core.updates.grouping import SKETCHED_ROUNDS
from flwr_fjdgd.errors import NeedsLoop
from flwr_fjdgd.links.transport import PeerCarrier
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.runs.data import given_sets, load_dataset
from flwr_fjdgd.runs.devices import check_device, keep_to_quota
from flwr_fjdgd.runs.driver import RunDriver
from flwr_fjdgd.runs.fleet import CandidateScores, Fleet
from flwr_fjdgd.runs.own_training import add_to_summary, check_start, own_metrics
from flwr_fjdgd.runs.plain_loop import as_loop
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan, prepare, with_steps
from flwr_fjdgd.runs.summarizing import RunFacts, metric_rows, summarize_run
from flwr_fjdgd.runs.summary import Results, Row
from flwr_fjdgd.settings.model import InMemory, Settings
from flwr_fjdgd.tasks.data.dataset import Dataset

Data = tuple[Dataset, dict[str, Any] | None]  # A data set, and for a table its encoding.


class LocalFleet(Fleet):
    """One node in this process. It hosts all agents, unless its carrier reaches other nodes."""

    encoding: dict[str, Any] | None = None  # That of a table's columns.
    notes: Sequence[str] = ()  # The warnings that setting it up has raised.

    def __init__(
        self,
        plan: Plan,
        node: Node,
        carrier: Carrier | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._plan, self.node = plan, node
        self.is_whole = not isinstance(carrier, PeerCarrier)
        self.carrier, self.checkpoints = carrier or Carrier(), checkpoints

    @classmethod
    def set_up(cls, settings: Settings, data: Data | None = None) -> Self:
        """Return all agents of a built-in task, ready to train. `data` replaces their data set."""
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            settings = prepare(settings)
            check_device(settings.device)
            keep_to_quota()
            plan, node, encoding = _task(settings, data)
            check_start(node, plan.settings)
            plan = with_steps(plan, node.smoothness(), node.examples)
        for note in notes:
            warnings.warn(note.message, stacklevel=1)
        node.set_steps(float(plan.settings.step_size), plan.mean_examples)
        fleet = cls(plan, node)
        if plan.rule.needs_server:
            fleet.carrier = InProcessServer(plan.rule, node.examples, settings.max_norm)
        fleet.encoding = encoding
        fleet.notes = [str(note.message) for note in notes if note.category is UserWarning]
        return fleet

    def keep_checkpoints(self, folder: Path) -> None:
        """Save to `folder` from now on. A run that resumes goes on from the last checkpoint."""
        plan, node = self.plan, self.task_node
        self.checkpoints = Checkpoints(
            folder, node.agents, plan.settings, plan.graph_digest, lambda: node.data_digest
        )
        if plan.settings.resume and (state := self.checkpoints.load()):
            node.load_state_dict(state)
            if node.round > SKETCHED_ROUNDS and plan.settings.groups == "auto":
                RunDriver(self).review()  # It finds the same groups again,
                self.node.load_state_dict(state)  # to whose graph the state belongs.

    @property
    def task_node(self) -> TaskNode:
        assert isinstance(self.node, TaskNode)
        return self.node

    @property
    def facts(self) -> RunFacts:
        return RunFacts.of(self.task_node, self.encoding)

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def round(self) -> int:
        return self.node.round

    @property
    def is_done(self) -> bool:
        return self.node.is_done

    @property
    def saves_on_signal(self) -> bool:  # type: ignore[override]
        return self.checkpoints is not None

    def goes_on(self) -> bool:
        return self.carrier.goes_on()

    def progress(self, last: int) -> tuple[int, int]:
        return self.node.progress(last)

    def train(self, until: int) -> int:
        node = self.node
        started = time.perf_counter() - node.evaluation_seconds
        play_round(node, self.carrier, until)
        node.training_seconds += time.perf_counter() - node.evaluation_seconds - started
        if self.checkpoints:
            self.checkpoints.save_if_due(node)
        return node.round

    def save(self) -> None:
        if self.checkpoints:
            self.checkpoints.save(self.node)

    def score(self) -> CandidateScores:
        node = self.task_node
        shown = node.scoring.metrics.shown
        is_share = bool(shown[0].scale if shown else node.dataset.classes)
        return CandidateScores.of([node.own_curve()], len(node.agents), is_share)

    def set_stubbornness(self, values: list[float]) -> None:
        self.node.set_stubbornness(values)

    def skip_local_training(self, skips: list[bool]) -> None:
        self.node.skip_local_training(skips)

    def sketches(self) -> Mapping[int, list[float]]:
        return self.node.sketches()

    def regroup(self, groups: list[str]) -> None:
        before, self._plan = self.task_node, self.plan.in_groups(groups)
        self.node = node = self.plan.task_node(
            before.agents, before.dataset, before.scoring.metrics
        )
        node.set_steps(float(self.plan.settings.step_size), self.plan.mean_examples)
        node.load_state_dict(before.state_dict())

    def collect(self, is_final: bool) -> Results:
        self.save()
        node, plan = self.task_node, self.plan.changed(num_rounds=self.round)
        seconds = node.training_seconds / node.round if node.round else None
        found = summarize_run(plan, self.facts, node.results(), node.models(), seconds, self.notes)
        add_to_summary(node, plan.settings, found.summary)
        return found

    def scores_after(self, round: int) -> list[Row]:
        history = self.task_node.history
        if not len(history) or history[-1, 0] <= round:
            return []
        return metric_rows(history[history[:, 0] > round], self.plan.names, self.facts)


def _task(settings: Settings, data: Data | None) -> tuple[Plan, TaskNode, dict[str, Any] | None]:
    """Set up the batched path, or the plain loop if that is asked for or needed."""
    is_own, encoding = str(settings.dataset) == InMemory.SAMPLES, None

    def built(settings: Settings, dataset: Dataset) -> tuple[Plan, TaskNode, dict[str, Any] | None]:
        plan = make_plan(settings, dataset.names, can_rename=not settings.is_table)
        metrics = own_metrics(settings, encoding)
        return plan, plan.task_node(np.arange(len(plan.names)), dataset, metrics), encoding

    if not is_own:
        dataset, encoding = data or load_dataset(settings)
    why = f"{'optimizer' if settings.optimizer else 'loss'} is given"
    if not settings.asks_for_loop:
        try:
            return built(settings, load_dataset(settings)[0] if is_own else dataset)
        except NeedsLoop as need:
            why = str(need)
    return built(*as_loop(settings, given_sets(settings) if is_own else dataset, why))
