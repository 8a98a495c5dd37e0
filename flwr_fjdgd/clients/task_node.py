"""A node that trains a built-in task, and keeps the scores."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.mixing import edge_counts
from flwr_fjdgd.core.state import select
from flwr_fjdgd.core.updates.mixed_effects import Prior
from flwr_fjdgd.core.updates.reviews import PersonalizedModels, UndoOverflow
from flwr_fjdgd.core.updates.rules import State, first_field
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES, candidate_places
from flwr_fjdgd.errors import Diverged, InputError
from flwr_fjdgd.tasks.modeling.models import Linear
from flwr_fjdgd.tasks.private.private_task import SPENDING_COLUMNS, PrivateTask
from flwr_fjdgd.tasks.scoring import site_scores
from flwr_fjdgd.tasks.scoring.own_metrics import OwnMetrics
from flwr_fjdgd.tasks.task import Task
from flwr_fjdgd.tuning import gains

UNBLENDED = "unblended/"  # Begins the keys of the shared and the local models, beside the blend.
SPLITS = ("train", "test")
SCORES = tuple(
    f"{scope}-{split}-{measure}"
    for scope in ("local", "global")
    for split in SPLITS
    for measure in ("accuracy", "loss")
)
# The tables of `TaskNode.results`. Nodes' tables join by stacking their rows.
TABLES = {
    "metrics": ("round", "agent", *SCORES),
    "agents": ("agent", "stubbornness", "stopped"),
    "trade-off": (
        "stubbornness",
        "agent",
        "local-test-accuracy",
        "global-test-accuracy",
        "backdoor-success",
    ),
    "edges": edge_counts.COLUMNS,
    "backdoor": ("agent", "success"),
    "sites": site_scores.SITE_COLUMNS,
    "ranks": site_scores.RANK_COLUMNS,
    "privacy": SPENDING_COLUMNS,
    "gains": gains.SITE_COLUMNS,
    "overall": gains.GROUP_COLUMNS,
    "tuned": ("stubbornness", *Prior._fields),
    "best": ("agent", "round"),  # With keep-best: the round whose model each agent has kept.
    "shared": ("parameter", "agents", "mean"),  # The mean of a linear model's shared variable.
}


class Scoring(NamedTuple):
    """Which scores a node computes, and how often."""

    every: int  # Rounds between evaluations. With 0, there is one at the end only.
    trade_off: Sequence[float]  # Other λ at which to score the finished run.
    is_global: bool
    has_test_rows: bool
    tries_backdoor: bool
    keeps_shared_model: bool  # For predicting the rows of new sites.
    keeps_unblended: bool  # Whether the run's rule blends two models. An attacker's may not.
    is_attacked: bool  # Under attack, divergence is a result to report, not an error.
    keeps_best: bool
    metrics: OwnMetrics


class Best(NamedTuple):
    """Each agent's best evaluated model so far, with its score and its round."""

    score: Tensor
    round: Tensor
    models: PersonalizedModels


class TaskNode(Node):
    """A node whose agents train a built-in task, and which records their scores and results."""

    def __init__(self, scoring: Scoring, members: Indices, *parts: Any) -> None:
        """Set up the node with an empty history of scores.

        `members` are the agents' indices in the data set, and `parts` are `Node`'s arguments.
        """
        super().__init__(*parts)
        self.scoring, self.members = scoring, members
        self.tasks = [cast(Task, client.learner) for client in self.clients]
        self.model, self.dataset = self.tasks[0].model, self.tasks[0].dataset
        for task in self.tasks:
            task.metrics = scoring.metrics
        columns = columns_of("metrics", scoring.metrics.measures)
        self.history = torch.empty(0, len(columns), dtype=torch.float64)
        self._best: Best | None = None
        if scoring.keeps_best and self.honest:
            never = torch.zeros(len(self.honest.agents), dtype=torch.float64)
            self._best = Best(never - torch.inf, never, self.honest.personalized())
        if self.rule.needs_gradients and self.model.layout.shapes.keys() - self.model.trainable:
            raise InputError(
                "This algorithm needs gradients, and the model has tensors that get none, such as "
                "BatchNorm's statistics. Choose another algorithm or model."
            )

    @cached_property
    def data_digest(self) -> str:
        return self.dataset.digest(self.members)

    @property
    def examples(self) -> Indices:
        """Each agent's number of training samples, in the order of `send`."""
        return np.concatenate([task.examples for task in self.tasks])

    @property
    def products(self) -> int:
        """The number of multiplications in one forward pass over all training samples."""
        return int(self.examples.sum()) * (self.model.cost.products or self.model.layout.size)

    @property
    def scored_split(self) -> str:
        return "test" if self.scoring.has_test_rows else "train"

    def smoothness(self) -> Smoothness | None:
        """Return the agents' largest smoothness L. None if not convex, or if privacy hides it."""
        is_convex = isinstance(self.model, Linear)
        bounds = [bound for task in self.tasks if is_convex and (bound := task.smoothness())]
        return Smoothness(*np.max(bounds, axis=0).tolist()) if bounds else None

    def warm_up(self) -> None:
        """Lay out the data and load the kernels now, so that the first round is like any other."""
        for client, task in zip(self.clients, self.tasks, strict=True):
            if self.model.is_by_formula and not task.options.batch_size:
                task.warm_up(client.models)

    def set_steps(self, step_size: float, mean_examples: float) -> None:
        for client, task in zip(self.clients, self.tasks, strict=True):
            task.step_size, task.mean_examples = step_size, mean_examples
            client.settings = client.settings.replace(step_size=step_size)

    def _get_state(self) -> dict[str, Any]:
        own = {
            "history": self.history,
            "training-seconds": self.training_seconds,
            "best": self._best,
        }
        return super()._get_state() | own

    def _set_state(self, state: Mapping[str, Any]) -> None:
        super()._set_state(state)
        self.history, self.training_seconds = state["history"], state["training-seconds"]
        self._best = state["best"]

    def close_round(self) -> None:
        if not (client := self.honest):
            return
        for review in () if self.scoring.is_attacked else client.pipeline.reviews:
            if isinstance(review, UndoOverflow) and review.has_happened:
                raise Diverged(f"The run diverged in round {self.round}: {self.why_diverged()}")
        if self.scoring.every and self.round % self.scoring.every == 0:
            started = time.perf_counter()
            with self.tasks[0].on_clean_data():
                models = client.personalized()
                tested = self.tasks[0].scores(models, "test")
                self.history = torch.cat([self.history, self._metrics(models, False, tested)])
                self._best = self._best and self._better(models, tested)
            self.evaluation_seconds += time.perf_counter() - started

    def why_diverged(self) -> str:
        return (
            f"step-size={self.tasks[0].step_size:g} is too large for this data and graph. Lower "
            "it, or see `fjdgd check` for a safe one. Inputs or labels that are far from 0, or far "
            "apart, need a smaller step than scaled ones."
        )

    def _better(self, models: PersonalizedModels, tested: Tensor) -> Best:
        """Return the best models so far. An agent that has never had a score keeps its latest."""
        assert self._best
        score = self.scoring.metrics.judged(tested).nan_to_num(-torch.inf, neginf=-torch.inf)
        is_better = (score > self._best.score) | self._best.score.isinf()
        return select(
            is_better, Best(score, torch.full_like(score, self.round), models), self._best
        )

    def results(self) -> dict[str, Tensor]:
        """Return this node's result tables by name, such as "metrics", "agents" and "edges".

        `TABLES` lists all the names, and each table's columns.
        """
        tables = {name: self.history.new_empty(0, len(columns)) for name, columns in TABLES.items()}
        tables["privacy"] = self.privacy_spent()
        if not (client := self.honest):
            return tables
        models, best = self._kept(client)
        if best:
            tables["best"] = table_of(client.agents, best.round)
        # The last evaluation stays out of the history, so an extended run equals an unbroken one.
        earlier = self.history[self.history[:, 0] < self.round]
        tables["metrics"] = torch.cat(
            [earlier, self._metrics(models, True, self.tasks[0].scores(models, "test"))]
        )
        stopped = client.stopped_agents()
        tables["agents"] = table_of(
            client.agents, models.stubbornness[:, 0], 0 if stopped is None else stopped
        )
        tables["edges"] = torch.from_numpy(client.pipeline.mixer.table()).double()
        tables["sites"], ranks = site_scores.tally_by_site(self.predictions(models))
        if self.scoring.keeps_shared_model and self.rule.channels:
            mean = first_field(client.state).mean(dim=0)
            tables["shared"] = table_of(torch.arange(len(mean)), len(client.agents), mean)
        # Ranks reveal single rows, so they do not leave a node that has a table of its own.
        tables["ranks"] = ranks if self.scoring.is_global else ranks[:0]
        if self.scoring.tries_backdoor and self.scoring.is_global:
            tables["backdoor"] = table_of(client.agents, self.tasks[0].backdoor_success(models))
        rows = [self._trade_off(client, value) for value in self.scoring.trade_off]
        tables["trade-off"] = torch.cat(rows or [tables["trade-off"]])
        return tables

    def privacy_spent(self) -> Tensor:
        tasks = (task for task in self.tasks if isinstance(task, PrivateTask))
        spent = (torch.from_numpy(task.spending(self._rounds_sent(task.agents))) for task in tasks)
        return torch.cat([self.history.new_empty(0, len(SPENDING_COLUMNS)), *spent])

    def predictions(self, models: PersonalizedModels) -> site_scores.Predictions:
        """Return the models' predictions on the split that the run is scored on."""
        return self.tasks[0].predictions(models, self.scored_split)

    def _rounds_sent(self, agents: Indices) -> Indices:
        """Return the number of rounds in which each agent has sent a new message."""
        counts = np.full(len(agents), self.round if self.rule.channels else 0)
        for round in range(1, counts[0] + 1) if (draws := self.participation) else ():
            assert draws
            counts -= draws.absence(round).now[agents]
        return counts

    def own_curve(self) -> Tensor:
        """Return each honest agent's score on its own test data at each candidate λ.

        A row is (λ, agent, score, test examples, NaN), to fit the "trade-off" table.
        """
        rows = [self.history.new_empty(0, len(TABLES["trade-off"]))]
        if client := self.honest:
            counts = list(map(len, self.tasks[0].shards["test"]))
            for value, models in zip(PEER_CANDIDATES, self._candidates(client), strict=True):
                own = self.tasks[0].evaluate(models, "test")[:, 0]
                rows.append(table_of(value, client.agents, own, counts, torch.nan))
        return torch.cat(rows)

    def _candidates(self, client: FJDGDClient) -> Iterator[PersonalizedModels]:
        if not self.rule.chooses_rounds:
            values = (torch.full_like(client.stubbornness, each) for each in PEER_CANDIDATES)
            return map(client.personalized, values)
        models = client.personalized()
        tuned = self.rule.finish(models.weights, client.learner, self.round)
        return (models._replace(weights=weights) for weights in tuned)

    def models(self, only_shared: bool = False) -> dict[str, Tensor]:
        """Return each tensor of the final models' state dict, stacked over this node's agents.

        Where λ blends two models, those follow under the prefix `UNBLENDED`, or without it if
        their outputs are blended.
        """
        finals = list(map(_shared if only_shared else self._final, self.clients))
        blocks = {"": [final.weights for final in finals]}
        blends_outputs = self.model.options.blend != "weights"
        if blends_outputs or (self.scoring.keeps_unblended and not only_shared):
            prefix = "" if blends_outputs else UNBLENDED
            blocks[f"{prefix}shared."] = [first_field(final.state) for final in finals]
            own = (getattr(final.state, "local", None) for final in finals)
            blocks[f"{prefix}local."] = [
                f.weights if rows is None else rows for f, rows in zip(finals, own, strict=True)
            ]
        order = np.concatenate([client.agents for client in self.clients]).argsort()
        constants = {k: v.expand(len(order), *v.shape) for k, v in self.model.constants().items()}
        return {
            prefix + key: value.cpu().clone(memory_format=torch.contiguous_format)
            for prefix, rows in blocks.items()
            for key, value in (constants | self.model.named(torch.cat(rows)[order])).items()
        }

    def _final(self, client: FJDGDClient) -> PersonalizedModels:
        return self._kept(client)[0]

    def _kept(self, client: FJDGDClient) -> tuple[PersonalizedModels, Best | None]:
        """Return the models that the run ends with: the last ones, or with keep-best the best."""
        models = self._finished(client)
        if not self._best or client is not self.honest:
            return models, None
        best = self._better(models, self.tasks[0].scores(models, "test"))
        return best.models, best

    def _finished(self, client: FJDGDClient) -> PersonalizedModels:
        models, rule = client.personalized(), client.pipeline.rule
        places = candidate_places(models.stubbornness.tolist()) * rule.chooses_rounds
        weights, finished = models.weights, rule.finish(models.weights, client.learner, self.round)
        for place, rows in zip(range(places.max() + 1), finished, strict=False):
            weights = select(places == place, rows, weights)
        return models._replace(weights=weights)

    def _metrics(self, models: PersonalizedModels, is_final: bool, tested: Tensor) -> Tensor:
        task = self.tasks[0]
        scores = [task.scores(models, "train", is_final), tested]
        scores += [self._global_scores(models, split, is_final) for split in SPLITS]
        columns = [*(each[:, :2] for each in scores), *(each[:, 2:] for each in scores)]
        return table_of(self.round, task.agents, *torch.cat(columns, dim=1).T)

    def _trade_off(self, client: FJDGDClient, stubbornness: float) -> Tensor:
        models = client.personalized(torch.full_like(client.stubbornness, stubbornness))
        local = self.tasks[0].scores(models, "test")
        overall = self._global_scores(models, "test", is_final=True)
        tries = self.scoring.tries_backdoor and self.scoring.is_global
        success = self.tasks[0].backdoor_success(models) if tries else torch.nan
        more = [*local[:, 1:].T, *overall[:, 1:].T] if self.scoring.metrics.shown else []
        return table_of(stubbornness, client.agents, local[:, 0], overall[:, 0], success, *more)

    def _global_scores(self, models: PersonalizedModels, split: str, is_final: bool) -> Tensor:
        if self.scoring.is_global:
            return self.tasks[0].global_scores(models, split, is_final)
        return torch.full((len(models.weights), 2), torch.nan, dtype=torch.float64)


def columns_of(table: str, measures: Sequence[str]) -> list[str]:
    """Return a table's columns, and after them those that it has for the user's own metrics."""
    scopes = ("local", "global")
    if table == "metrics":
        more = [f"{s}-{split}-{name}" for s in scopes for split in SPLITS for name in measures]
    else:
        more = [f"{s}-test-{name}" for s in scopes for name in ("loss", *measures)]
    return [*TABLES[table], *more]


def _shared(client: FJDGDClient) -> PersonalizedModels:
    rows = first_field(client.state)
    return PersonalizedModels(rows, State(rows), client.stubbornness)


def table_of(*columns: Any) -> Tensor:
    """Stack columns into a float64 table. A single value is repeated down its column."""
    tensors = (torch.as_tensor(column, dtype=torch.float64, device="cpu") for column in columns)
    return torch.stack(torch.broadcast_tensors(*tensors), dim=1)
