"""Testing other agents' models on a few of an agent's own samples."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.tasks.data.dataset import PaddedSamples, take
from flwr_fjdgd.tasks.modeling.models import Model

TESTED_SAMPLES = 96
SAMPLING_MARGIN_FACTOR = (
    1.5  # The sampling margin is NOISE / √samples, relative to the loss of a model of zeros.
)


class ModelTester:
    """Scores candidate models on a few of each agent's own training samples.

    For classification, the loss is the probability that a label drawn from the model is wrong, so
    no single sample can dominate it. The log of the agent's own class shares is first added to the
    logits. Otherwise each honest neighbor with other classes would fail.
    """

    def __init__(self, model: Model, groups: list[PaddedSamples], agents: int) -> None:
        """Measure the baselines: each agent's loss for zero outputs, and its sampling margin.

        `groups` hold at most `TESTED_SAMPLES` samples of each agent.
        """
        self.model, self.groups, self.agents = model, groups, agents
        self.blank, self.sampling_margin = np.zeros(agents), np.zeros(agents)
        self._members = [np.arange(agents)[g.agents] for g in groups]
        for group, members in zip(groups, self._members, strict=True):
            zeros = group.features.new_zeros(len(members), 1, model.width, group.targets.shape[1])
            self.blank[members] = self._loss(zeros, group)[:, 0].numpy(force=True)
            self.sampling_margin[members] = SAMPLING_MARGIN_FACTOR / group.counts.sqrt().numpy(
                force=True
            )
        # A few rows can lie near the mean by luck. Over all rows a scaled label has the loss ½.
        self._scale = np.ones(agents) if model.classes else np.maximum(self.blank, 0.5)
        self.noise = self.sampling_margin * self._scale

    def losses(self, models: Tensor, rows: Indices, receivers: Indices) -> Floats:
        """Return the loss of each of `models[rows]` on its receiver's samples.

        `receivers` must be sorted.
        """
        each = np.full(len(rows), np.nan)
        counts = np.bincount(receivers, minlength=self.agents)
        firsts = counts.cumsum() - counts
        for group, members in zip(self.groups, self._members, strict=True):
            for count in np.unique(counts[members]):  # Batch agents by their number of candidates.
                chosen = torch.from_numpy(np.flatnonzero(counts[members] == count))
                pairs = firsts[members[chosen.numpy()], None] + np.arange(count)
                own = (
                    group
                    if len(chosen) == len(members)
                    else PaddedSamples(chosen, *(t[chosen] for t in group[1:]))
                )
                candidates = take(models, torch.from_numpy(rows[pairs]))
                outputs = self.model.outputs_of_several(candidates, own.features)
                each[pairs] = self._loss(outputs, own).numpy(force=True)
        return each

    def errors(self, models: Tensor) -> Floats:
        """Return the error rate of each agent's model on its own samples.

        For regression, return the loss relative to that of a model of zeros.
        """
        errors, objective = np.zeros(self.agents), self.model.objective
        for group, members in zip(self.groups, self._members, strict=True):
            outputs = self.model.outputs(models[group.agents], group.features)
            each = (
                1 - objective.score(outputs, group.targets)
                if self.model.classes
                else objective.loss(outputs, group.targets)
            )
            errors[members] = (each * group.weights).sum(dim=1).numpy(force=True)
        return errors / self._scale

    def _loss(self, outputs: Tensor, group: PaddedSamples) -> Tensor:
        """Reduce outputs [agents, models, outputs, samples] to mean losses [agents, models]."""
        return tested_loss(self.model, outputs, group.targets[:, None], group.weights[:, None])


def tested_loss(model: Model, outputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Return the loss of `ModelTester`. Targets and weights are [agents, 1, samples]."""
    if not model.classes:
        return (model.objective.loss(outputs, targets) * weights).sum(dim=-1)
    logits = outputs if outputs.shape[2] > 1 else pad(outputs, (0, 0, 1, 0))
    is_true = one_hot(targets, model.classes).mT * weights[:, :, None]
    shares = is_true.sum(dim=-1, keepdim=True)
    return 1 - ((logits + shares.log()).softmax(dim=2) * is_true).sum(dim=(2, 3))
