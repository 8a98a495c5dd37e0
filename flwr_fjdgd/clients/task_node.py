"""A node that trains a built-in task, and keeps the scores."""

import time
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients import ledger
from flwr_fjdgd.clients.honest import FJDGDClient
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.plan import Plan
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.tasks.dataset import Dataset
from flwr_fjdgd.tasks.evaluation import Personalized
from flwr_fjdgd.tasks.models import build_model
from flwr_fjdgd.tasks.task import Task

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
    "trade-off": ("stubbornness", "agent", "local-test-accuracy", "global-test-accuracy"),
    "edges": ledger.COLUMNS,
}


class TaskNode(Node):
    saved = (*Node.saved, "history", "training_seconds")

    def __init__(self, plan: Plan, agents: Indices, dataset: Dataset) -> None:
        self.dataset = dataset
        settings = plan.for_honest_agents().settings
        self.model = build_model(settings, dataset.features.shape[1:], len(dataset.classes))
        self.history = torch.empty(0, len(TABLES["metrics"]), dtype=torch.float64)
        self.training_seconds = self.evaluation_seconds = 0.0
        holds_all = len(dataset.names) == len(plan.names)
        self.members = agents if holds_all else np.arange(len(agents))
        super().__init__(plan, agents, lambda block: self._task(agents, block))

    def _task(self, agents: Indices, block: Indices) -> Task:
        return Task(self.model, self.dataset, block, self.members[np.searchsorted(agents, block)])

    @cached_property
    def data_digest(self) -> str:
        return self.dataset.digest(self.members)

    @property
    def examples(self) -> Indices:
        """Each agent's number of training samples, in the order of `send`."""
        return np.concatenate([client.task.examples for client in self.clients])

    def smoothness(self) -> float | None:
        """L, or None for a model that is not convex."""
        if self.plan.settings.model != "logistic":
            return None
        return max(client.task.trainer.smoothness() for client in self.clients)

    def warm_up(self) -> None:
        """Lay out the data and load the kernels now, so that the first round is like any other."""
        for client in (
            self.clients if self.model.is_batched and not self.plan.settings.batch_size else ()
        ):
            client.task.steps([client.models], 0.0, round=0)

    def set_step_size(self, step_size: float) -> None:
        self.plan = self.plan.changed(step_size=step_size)
        for client in self.clients:
            client.settings = client.settings.replace(step_size=step_size)

    def _close_round(self) -> None:
        super()._close_round()
        settings = self.plan.settings
        # Under attack a model that blows up is a result to report, not a mistake to fix.
        if self.honest and self.honest.diverged and not self.plan.attackers:
            raise RunError(
                f"The run diverged in round {self.round}: step-size={settings.step_size:g} is too "
                "large for this data and graph. Lower it, or see `fjdgd check` for a safe one."
            )
        if self.honest and settings.eval_every and self.round % settings.eval_every == 0:
            started = time.perf_counter()
            metrics = self._metrics(self.honest, self.honest.personalized(), is_final=False)
            self.history = torch.cat([self.history, metrics])
            self.evaluation_seconds += time.perf_counter() - started

    def results(self) -> dict[str, Tensor]:
        """Return this node's rows of `TABLES`."""
        tables = {name: self.history.new_empty(0, len(columns)) for name, columns in TABLES.items()}
        if not (client := self.honest):
            return tables
        models = self._final(client)
        # The last evaluation stays out of the history, so an extended run equals an unbroken one.
        earlier = self.history[self.history[:, 0] < self.round]
        tables["metrics"] = torch.cat([earlier, self._metrics(client, models, is_final=True)])
        stopped = client.stopping.stopped if client.stopping else 0
        tables["agents"] = _table(client.agents, models.stubbornness[:, 0], stopped)
        tables["edges"] = torch.from_numpy(client.ledger.table()).double()
        if self.plan.settings.one_run_gives_every_stubbornness:
            rows = [self._trade_off(client, value) for value in self.plan.settings.trade_off]
            tables["trade-off"] = torch.cat([tables["trade-off"], *rows])
        return tables

    def models(self) -> dict[str, Tensor]:
        """Return each tensor of the state dict, stacked over this node's agents."""
        finals = [self._final(client) for client in self.clients]
        blocks = {"": [final.weights for final in finals]}
        if self.plan.settings.blends_outputs:
            blocks["shared."] = [final.state.shared for final in finals]
            blocks["local."] = [
                f.state.local if f.state.local.numel() else f.weights for f in finals
            ]
        order = np.concatenate([client.agents for client in self.clients]).argsort()
        counters = {
            key: value.expand(len(order), *value.shape)
            for key, value in self.model.new_module(seed=0).state_dict().items()
        }
        return {
            prefix + key: value.cpu().contiguous()
            for prefix, rows in blocks.items()
            for key, value in (
                counters | self.model.layout.unflatten(torch.cat(rows)[order])
            ).items()
        }

    def _final(self, client: FJDGDClient) -> Personalized:
        models, settings = client.personalized(), self.plan.settings
        for extra in range(settings.finetune_rounds * (settings.algorithm == "fedavg-finetune")):
            round = self.round + 1 + extra
            (step,) = client.task.steps([models.weights], float(settings.step_size), round)
            models = models._replace(weights=models.weights - step)
        return models

    def _metrics(self, client: FJDGDClient, models: Personalized, is_final: bool) -> Tensor:
        scores = [client.task.local_scores(models, split) for split in SPLITS]
        scores += [client.task.global_scores(models, split, is_final) for split in SPLITS]
        return _table(self.round, client.agents, *torch.cat(scores, dim=1).T)

    def _trade_off(self, client: FJDGDClient, stubbornness: float) -> Tensor:
        models = client.personalized(torch.full_like(client.stubbornness, stubbornness))
        local = client.task.local_scores(models, "test")
        overall = client.task.global_scores(models, "test", is_final=True)
        return _table(stubbornness, client.agents, local[:, 0], overall[:, 0])


def _table(*columns: Tensor | Indices | float) -> Tensor:
    tensors = (torch.as_tensor(column, dtype=torch.float64, device="cpu") for column in columns)
    return torch.stack(torch.broadcast_tensors(*tensors), dim=1)
