"""Full batches and minibatches of a group's samples, for computing gradients."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial

import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.tasks.data.dataset import PaddedSamples, padded, take

Product = Callable[[Tensor], Tensor]


class Batch:
    """One batch for each agent of a group: features, targets and the samples' loss weights.

    For a layer's matrix W, `forward(W)` is W @ featuresᵀ. `backward(slopes)` is slopes @ features.
    """

    forward: Product
    backward: Product

    def __init__(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        self.features = features
        self.targets = targets.unsqueeze(1)  # The same for each of an agent's variables.
        self.weights = weights[:, None, None]
        self.forward = partial(torch.bmm, mat2=features.mT)
        self.backward = partial(torch.bmm, mat2=features)

    @property
    def counts(self) -> Tensor:
        return self.weights.flatten(1).count_nonzero(dim=1)

    @cached_property
    def squared_norms(self) -> Tensor:
        """The squared norm of each sample's features, as [agents, 1, 1, samples]."""
        return torch.linalg.vector_norm(self.features, dim=2).square_()[:, None, None]

    def of(self, agents: Tensor) -> "Batch":
        """Return a copy with each agent's sample weights multiplied by its entry in `agents`.

        A 0/1 mask thus leaves only the marked agents with samples.
        """
        batch = copy(self)
        batch.weights = self.weights * agents[:, None, None, None]
        return batch

    def lay_out_for_reuse(self) -> None:
        """Keep a transposed copy of the features, if that speeds up `forward` and `backward`."""
        if self.features.shape[2] < self.features.shape[1]:  # Run along the longer side.
            transposed = self.features.mT.contiguous()
            self.forward = partial(torch.bmm, mat2=transposed)
            self.backward = partial(torch.bmm, mat2=transposed.mT)


def minibatches(group: PaddedSamples, orders: Sequence[Indices], size: int) -> Iterator[Batch]:
    """Yield one epoch of minibatches, with each agent's samples in its order from `orders`."""
    order = torch.from_numpy(padded(orders)).to(group.features.device)
    flat = order + order.shape[1] * torch.arange(len(order), device=order.device)[:, None]
    is_sample = (group.weights > 0).to(group.weights)  # Padding comes last in the orders too.
    features, targets = group.features.flatten(0, 1), group.targets.flatten()
    for rows, real in zip(flat.split(size, dim=1), is_sample.split(size, dim=1), strict=True):
        weights = real / real.sum(dim=1, keepdim=True).clamp(min=1)
        yield Batch(take(features, rows), take(targets, rows), weights)
