"""What a run on the user's own samples or metrics checks at its start, and tells at its end."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from flwr_fjdgd.clients.task_node import TaskNode
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.report.wording import no_better_than_constant
from flwr_fjdgd.runs.summary import Summary
from flwr_fjdgd.settings.model import InMemory, Settings
from flwr_fjdgd.tasks.loop.learner import FINAL_SAMPLES, INTERIM_SAMPLES, PlainLoop
from flwr_fjdgd.tasks.loop.model import LoopModel
from flwr_fjdgd.tasks.scoring.own_metrics import OwnMetrics

LARGE_LABEL = 20  # A network's first steps of plain SGD overshoot on labels of this size.
NO_BETTER_LOSS = (
    "The models' loss is no better than a constant's. Train longer, try another learning rate, and "
    "check that the loss gets outputs and labels of matching shapes."
)
USE_ADAM = "optimizer=lambda parameters: torch.optim.AdamW(parameters, 1e-3)"


def own_metrics(settings: Settings, encoding: Mapping[str, Any] | None) -> OwnMetrics:
    """Return the user's metrics. They see a table's numeric label in its own units."""
    metrics = OwnMetrics(settings.metrics or {})
    if encoding and not encoding["label"]["categories"]:
        shift, scale = encoding["label"]["shift"], encoding["label"]["scale"]

        def unscaled(outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
            outputs = outputs.exp() if settings.target == "count" else outputs
            return outputs * scale + shift, labels * scale + shift

        metrics.unscaled = unscaled
    return metrics


def check_start(node: TaskNode, settings: Settings) -> None:
    """Settle which metric judges, and warn of what would keep the model from learning."""
    model, is_loop = node.model, isinstance(node.model, LoopModel)
    if settings.keep_best and not node.scoring.has_test_rows:
        raise InputError("keep-best goes by the test scores. Set test-fraction above 0.")
    if node.honest and (settings.metrics or settings.asks_for_loop):
        usual = "accuracy" if model.classes else "loss" if settings.loss else "rmse"
        first = torch.zeros(1, 2)
        if settings.metrics:
            first = node.tasks[0].scores(node.honest.personalized(), node.scored_split, False)
        node.scoring.metrics.settle(settings.metric, usual, first)
    if not is_loop and model.classes and model.gives_probabilities:
        warnings.warn(
            "The model ends in a sigmoid or a softmax, but its outputs are read as logits, so it "
            "will learn little. Remove that layer, or give its loss, such as loss=nn.BCELoss().",
            stacklevel=1,
        )
    is_raw = str(settings.dataset) == InMemory.SAMPLES and not (is_loop or model.classes)
    is_exposed = is_raw and settings.model != "logistic" and settings.step_size == "auto"
    if is_exposed and (size := float(node.dataset.targets.abs().mean())) > LARGE_LABEL:
        warnings.warn(
            f"The labels are about {size:.3g} in size, and step-size=auto suits those near 1. "
            f"Scale the labels, lower step_size, or give {USE_ADAM}.",
            stacklevel=1,
        )


def add_to_summary(node: TaskNode, settings: Settings, summary: Summary) -> None:
    if scaling := node.dataset.scaling:
        summary.scaling = {"mean": scaling[0].tolist(), "deviation": scaling[1].tolist()}
    if isinstance(node.model, LoopModel):
        summary.plain_loop = {"outputs": node.model.asked_outputs}
        for sizes in (summary.global_samples or {}).values():
            sizes["final"] = min(sizes["all"], FINAL_SAMPLES)
            sizes["interim"] = min(sizes["all"], INTERIM_SAMPLES)
    if node.scoring.metrics.shown:
        summary.missing = {"local": {}, "global": {}}
        for (split, agent, key), cause in node.scoring.metrics.causes.items():
            if scope := {"test": "local", "all test": "global"}.get(split):
                summary.missing[scope].setdefault(summary.agents[agent], {})[key] = cause
    for doubt in _doubts(node, settings, summary) if summary.rounds else ():
        summary.notes.append(doubt)
        warnings.warn(doubt, stacklevel=1)


def _doubts(node: TaskNode, settings: Settings, summary: Summary) -> Iterator[str]:
    """Yield the reasons not to trust the trained models."""
    if keys := node.model.buffers.reshaped():
        yield (
            f"The model made or resized {listing(keys)} as it ran, so no agent has its own, and a "
            "loaded model may score worse. Register each in __init__, with its final shape."
        )
    task = node.tasks[0]
    if isinstance(task, PlainLoop) and task.model.goes_by_loss and node.honest:
        if not task.beats_constant(node.honest.personalized(), node.scored_split):
            yield NO_BETTER_LOSS
    elif str(settings.dataset) == InMemory.SAMPLES:
        yield from filter(None, [no_better_than_constant(summary.scores, summary.config)])
