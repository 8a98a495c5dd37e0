"""The learner that trains one agent after another, as a hand-written PyTorch loop does."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.learning.capabilities import LOOP_CAPABILITIES
from flwr_fjdgd.core.learning.learner import ErrorRates, Losses
from flwr_fjdgd.core.randomness import generator, seeded
from flwr_fjdgd.core.updates.reviews import PersonalizedModels
from flwr_fjdgd.tasks.loop.model import Example, LoopModel, main_tensor
from flwr_fjdgd.tasks.loop.optimizers import Optimizers
from flwr_fjdgd.tasks.loop.samples import LoopData, blaming
from flwr_fjdgd.tasks.scoring import probe
from flwr_fjdgd.tasks.scoring.site_scores import Predictions
from flwr_fjdgd.tasks.task import Task

# Scores on training data, and on everyone's, are taken on at most so many samples.
FINAL_SAMPLES, INTERIM_SAMPLES = 500, 200
SAMPLES_AT_ONCE = 256


class PlainLoop(Task):
    """Trains with the user's optimizer, loss and batches. A round is `local_epochs` passes."""

    capabilities = LOOP_CAPABILITIES
    model: LoopModel
    dataset: LoopData
    _tuned_round = 0  # The last round of fine-tuning.

    @cached_property
    def optimizers(self) -> Optimizers:
        return Optimizers(self.model)

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        return [self._steps(rows, round, str(at)) for at, rows in enumerate(variables)]

    def train_alone(self, models: Tensor, round: int) -> Tensor:
        if round != self._tuned_round + 1 or not self._tuned_round:
            for agent in self.agents:
                self.optimizers.copy(f"{agent}.0", f"{agent}.alone")
        self._tuned_round = round
        return models - self._steps(models, round, "alone")

    def _steps(self, rows: Tensor, round: int, variable: str) -> Tensor:
        steps = torch.zeros_like(rows)
        for at in range(len(rows)) if self.active is None else np.flatnonzero(self.active).tolist():
            self.model.load(rows[at])
            with blaming(f"Training failed at agent {self.dataset.names[self.members[at]]!r}"):
                self._train(at, round, variable)
            torch.sub(rows[at], self.model.row(), out=steps[at])
        return steps

    def _train(self, at: int, round: int, variable: str) -> None:
        agent, options = int(self.agents[at]), self.options
        ((source, rows),) = self.dataset.pool.parts(self.shards["train"][at])
        optimizer = self.optimizers.get(f"{agent}.{variable}", self.step_size)
        order = generator(options.seed, "batches", agent, round)
        self.model.module.train()
        with seeded(options.seed, "train", agent, round), torch.enable_grad():
            for _ in range(options.local_epochs):
                for batch in source.epoch(rows, options.batch_size, order):
                    closure: Any = partial(self._backward, self.dataset.example(batch))
                    optimizer.step(closure)
        self.optimizers.end_round(optimizer)

    def _backward(self, example: Example) -> Tensor:
        for parameter in self.model.trainable.values():
            parameter.grad = None
        loss = self.model.loss(self.model.call(example.inputs), example.labels)
        loss.backward()
        return loss

    def scores(self, models: PersonalizedModels, split: str, is_final: bool = True) -> Tensor:
        return torch.stack(
            [
                self._score(agent, split, self._predict(row, self._read(rows)))
                for agent, row, rows in zip(
                    self.agents, models.weights, self._scored(split, is_final), strict=True
                )
            ]
        )

    def global_scores(self, models: PersonalizedModels, split: str, is_final: bool) -> Tensor:
        rows = self._sample(np.unique(np.concatenate(getattr(self.dataset, split))), is_final)
        return torch.stack(
            [
                self._score(agent, f"all {split}", self._predict(row, self._read(rows)))
                for agent, row in zip(self.agents, models.weights, strict=True)
            ]
        )

    def predictions(self, models: PersonalizedModels, split: str) -> Predictions:
        nothing = torch.zeros(0, dtype=torch.int64)
        parts: list[list[Tensor]] = [[nothing], [torch.zeros(0, self.model.width)], [nothing]]
        parts += [[nothing], [nothing]]
        sets = zip(self._scored(split, True), self._scored("train", True), strict=True)
        for agent, row, (own, trained) in zip(self.agents, models.weights, sets, strict=True):
            if self.model.is_readable and not self.model.goes_by_loss and len(own):
                values, targets = self._entries(self._predict(row, self._read(own)))
                _, known = self._entries(self._predict(row, self._read(trained)))
                owners = (torch.full((len(each),), agent) for each in (targets, known))
                found = next(owners), values, targets, next(owners), known
                for column, tensor in zip(parts, found, strict=True):
                    column.append(tensor.cpu())
        a, b, c, d, e = map(torch.cat, parts)
        return Predictions(a, b, c, d, e, self.model)

    def beats_constant(self, models: PersonalizedModels, split: str) -> bool:
        """Tell whether the models' loss is below that of their mean outputs, if that is known."""
        own = constant = 0.0
        for row, rows in zip(models.weights, self._scored(split, True), strict=True):
            found = self._predict(row, self._read(rows))
            if not all(isinstance(outputs, Tensor) for outputs, _ in found):
                return True
            if found:
                own += self._loss(found)
                constant += self._loss([(each.mean(dim=0).expand_as(each), y) for each, y in found])
        return not own >= constant - 0.002 * abs(constant)

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses:
        models, rows = self.candidates(messages, rows, receivers)
        each = [self._test(models[row], at)[0] for row, at in zip(rows, receivers, strict=True)]
        return Losses(np.array(each), self._blank, self._margin * self._unit)

    def errors(self, messages: Tensor) -> ErrorRates:
        everyone = np.arange(len(self.agents))
        shared, local = (
            np.array(
                [
                    np.nan if rows is None else self._test(rows[at], at)[1]
                    for at in everyone.tolist()
                ]
            )
            for rows in (self.candidates(messages, everyone, everyone)[0], self.local_models)
        )
        return ErrorRates(shared / self._unit, local / self._unit, self._margin)

    def _test(self, row: Tensor, at: int) -> tuple[float, float]:
        """Return a model's loss for a defense, and its error rate, on a few of an agent's rows."""
        found = self._predict(row, iter(self._probes[at]))
        if not self.model.classes:
            return (loss := self._loss(found)), loss
        values, targets = self._entries(found)
        weights = values.new_full((1, 1, len(targets)), 1 / max(1, len(targets)))
        loss = float(
            probe.tested_loss(self.model, values.T[None, None], targets[None, None], weights)
        )
        return loss, 1 - float(self.model.objective.score(values.T, targets).mean())

    @cached_property
    def _probes(self) -> list[list[Example]]:
        return [list(self._read(np.sort(rows))) for rows in self.probed_rows]

    @cached_property
    def _blank(self) -> np.ndarray:
        zeros = torch.zeros_like(self.model.row())
        return np.array([self._test(zeros, at)[0] for at in range(len(self.agents))])

    @property
    def _unit(self) -> np.ndarray:
        return np.ones(len(self.agents)) if self.model.classes else abs(self._blank) + 1e-12

    @cached_property
    def _margin(self) -> np.ndarray:
        return probe.SAMPLING_MARGIN_FACTOR / np.sqrt(list(map(len, self.probed_rows)))

    def _scored(self, split: str, is_final: bool) -> list[Indices]:
        shards = self.shards[split]
        return [self._sample(rows, is_final) for rows in shards] if split == "train" else shards

    def _sample(self, rows: Indices, is_final: bool) -> Indices:
        most = FINAL_SAMPLES if is_final else INTERIM_SAMPLES
        return np.sort(generator(self.options.seed, "global-sample").permutation(rows)[:most])

    def _read(self, rows: Indices) -> Iterator[Example]:
        with seeded(self.options.seed, "evaluate"):  # So that all models see the same samples.
            batches = self.dataset.pool.batches(rows, self.options.batch_size or SAMPLES_AT_ONCE)
            yield from map(self.dataset.example, batches)

    @torch.no_grad()
    def _predict(self, row: Tensor, examples: Iterator[Example]) -> list[tuple[Any, Any]]:
        """Return a model's outputs with the labels: as one batch, if the batches can be joined."""
        self.model.load(row)
        self.model.module.eval()
        with blaming("Evaluation failed"):
            found = [(self.model.call(each.inputs), each.labels) for each in examples]
        columns = list(zip(*found, strict=True))
        is_plain = all(isinstance(each, Tensor) for column in columns for each in column)
        if found and is_plain and len({(o.shape[1:], y.shape[1:]) for o, y in found}) == 1:
            return [(_joined(columns[0]), _joined(columns[1]))]
        return found

    def _entries(self, found: Sequence[tuple[Any, Any]]) -> tuple[Tensor, Tensor]:
        values, targets = zip(*(self.model.entries(*pair) for pair in found), strict=True)
        return torch.cat(values), torch.cat(targets)

    @torch.no_grad()
    def _loss(self, found: Sequence[tuple[Any, Any]]) -> float:
        counts = [len(torch.atleast_1d(main_tensor(outputs))) for outputs, _ in found]
        with blaming("The loss fails"):
            return float(
                np.average([float(self.model.loss(*pair)) for pair in found], None, counts)
            )

    def _score(self, agent: int, split: str, found: Sequence[tuple[Any, Any]]) -> Tensor:
        scores = [np.nan] * (2 + len(self.metrics.functions))
        if found:
            outputs, labels = (_joined([main_tensor(pair[at]) for pair in found]) for at in (0, 1))
            scores[1:] = self._loss(found), *self.metrics.of(outputs, labels, agent, split)
        if found and self.model.is_readable:
            values, targets = self._entries(found)
            scores[0] = float(self.model.objective.score(values.T, targets).double().mean())
        return torch.tensor(scores, dtype=torch.float64)


def _joined(batches: Sequence[Tensor]) -> Tensor:
    """Join batches. Sequences that are padded to different lengths are laid end to end."""
    parts = [torch.atleast_1d(each) for each in batches]
    is_alike = len({each.shape[1:] for each in parts}) == 1
    return torch.cat(
        parts if is_alike else [each.flatten(0, min(1, each.dim() - 1)) for each in parts]
    )
