"""Scoring each agent's model on its own samples, and on everyone's."""

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.core.updates.reviews import PersonalizedModels
from flwr_fjdgd.core.updates.rules import blend
from flwr_fjdgd.tasks.data.dataset import PaddedSamples
from flwr_fjdgd.tasks.modeling.models import Model

# A global score tests every model on every agent's data. Above this many (model, sample) pairs,
# it uses a random subset of the samples.
FINAL_PAIRS, INTERIM_PAIRS = 10_000_000, 200_000
LEAST_GLOBAL_SAMPLES = 2_000
# A model that takes more effort than a linear one on MNIST gets fewer samples, in proportion.
FULL_EFFORT, LEAST_COSTLY_SAMPLES = 8_200, 500
SAMPLES_AT_ONCE, EFFORT_AT_ONCE = 1024, 2**23  # A small problem takes more samples.
AGENTS_AT_ONCE = 128


def global_sample_size(agents: int, effort: int, is_final: bool) -> int:
    size = max((FINAL_PAIRS if is_final else INTERIM_PAIRS) // agents, LEAST_GLOBAL_SAMPLES)
    return max(size * FULL_EFFORT // max(effort, FULL_EFFORT), LEAST_COSTLY_SAMPLES)


def global_rows(model: Model, shards: list[Indices], seed: int, is_final: bool) -> Indices:
    """Return the indices of all agents' samples, or a fixed random subset if there are too many."""
    rows = np.concatenate(shards)
    size = global_sample_size(len(shards), model.cost.effort, is_final)
    if len(rows) > size:
        rows = generator(seed, "global-sample").choice(rows, size, replace=False)
    return rows


def blend_outputs(model: Model, local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
    if model.options.blend == "probabilities":
        return model.objective.blend_probabilities(local, shared, stubbornness)
    return blend(local, shared, stubbornness)


def local_scores(model: Model, models: PersonalizedModels, groups: list[PaddedSamples]) -> Tensor:
    """Return each model's mean score and loss on its own agent's samples, as [agents, 2].

    An agent with no samples in `groups` gets NaN.
    """
    scores = torch.full((len(models.weights), 2), torch.nan, dtype=torch.float64)
    for agents, features, targets, weights in groups:
        is_sample = (weights > 0).double().unsqueeze(-1)
        each = _scores(model, models, agents, features, targets).double()
        scores[agents] = ((each * is_sample).sum(dim=1) / is_sample.sum(dim=1)).cpu()
    return scores


def global_scores(
    model: Model, models: PersonalizedModels, features: Tensor, targets: Tensor, rows: Indices
) -> Tensor:
    """Return each model's mean score and loss on the given `rows` of the samples: [agents, 2]."""
    totals = torch.zeros(len(models.weights), 2, dtype=torch.float64)
    size = max(
        SAMPLES_AT_ONCE, EFFORT_AT_ONCE // (len(totals) * (model.cost.effort or FULL_EFFORT))
    )
    for chunk in torch.from_numpy(rows).split(size) if len(rows) else ():
        samples = [
            pool.index_select(0, chunk).to(models.weights.device) for pool in (features, targets)
        ]
        for first in range(0, len(totals), AGENTS_AT_ONCE):
            agents = slice(first, first + AGENTS_AT_ONCE)
            totals[agents] += _scores(model, models, agents, *samples).sum(dim=1).cpu()
    return totals / len(rows)


def _scores(
    model: Model,
    models: PersonalizedModels,
    agents: slice | Tensor,
    features: Tensor,
    targets: Tensor,
) -> Tensor:
    outputs, objective = outputs_of(model, models, agents, features), model.objective
    return torch.stack(
        [objective.score(outputs, targets), objective.loss(outputs, targets)], dim=-1
    )


def outputs_of(
    model: Model, models: PersonalizedModels, agents: slice | Tensor, features: Tensor
) -> Tensor:
    if model.options.blend != "weights":
        state = models.state
        shared, local = (model.outputs(x[agents], features) for x in (state.shared, state.local))
        return blend_outputs(model, local, shared, models.stubbornness[agents, None])
    return model.outputs(models.weights[agents], features)
