"""The server baselines on tensors, for fast sweeps. Tests hold them equal to Flower's."""

from collections.abc import Callable

import torch
from torch import Tensor

from flwr_fjdgd.core.defenses import median, trimmed_mean

# (models, their numbers of examples, trim) → the server's model
ServerRule = Callable[[Tensor, Tensor, float], Tensor]


def fedavg(models: Tensor, examples: Tensor, trim: float) -> Tensor:
    weights = examples.to(models)
    return weights / weights.sum() @ models


def multikrum(models: Tensor, examples: Tensor, trim: float) -> Tensor:
    """Average the models that lie closest to their nearest others (Blanchard et al.)."""
    distrusted = int(trim * len(models))
    nearest = max(1, len(models) - distrusted - 2)
    distances = torch.cdist(models.double(), models.double()).square().sort(dim=1).values
    chosen = distances[:, 1 : nearest + 1].sum(dim=1).argsort()[: len(models) - distrusted].cpu()
    return fedavg(models[chosen], examples[chosen], trim)


SERVER_RULES: dict[str, ServerRule] = {
    "fedavg": fedavg,
    "fedavg-finetune": fedavg,
    "fedmedian": lambda models, _, trim: median(models),
    "fedtrimmedavg": lambda models, _, trim: trimmed_mean(models, int(trim * len(models))),
    "multikrum": multikrum,
}
