"""The bridge from torch tensors to the compiled kernels, and the choice of when to use them."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices
from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.data.batches import Batch
from flwr_fjdgd.tasks.data.dataset import PaddedSamples, padded
from flwr_fjdgd.tasks.modeling.models import MLP, Linear, Model
from flwr_fjdgd.tasks.modeling.objectives import Poisson

LEAST_INPUTS, LEAST_NUMBERS = 128, 2_000_000
MOST_WEIGHTS = 2**20  # A larger model would not stay in cache.


class Sweeper:
    """Computes a linear model's or an MLP's gradients and epochs with the compiled kernels.

    `rows` are the models, as [agents, variables, parameters].
    """

    def __init__(self, model: Model) -> None:
        first, head = ("", None) if isinstance(model, Linear) else ("hidden.", "head.")
        self.layers = _place(model.layout, first), _place(model.layout, head)
        self.classes, self.decay, self.size = model.classes, model.decay, model.layout.size

    def gradient(
        self, rows: Tensor, batch: Batch, scale: float = 1.0, bound: float = 0.0
    ) -> Tensor:
        """Return `scale` times the gradient of the regularized loss on a batch.

        A nonzero `bound` clips each sample's gradient to that norm, for the first variable only.
        """
        agents, samples = batch.features.shape[:2]
        in_order = np.tile(np.arange(samples), (agents, 1, 1))
        return self._sweep(rows, batch, in_order, batch.counts, scale, 0, bound)

    def epochs(
        self, rows: Tensor, batch: Batch, orders: Sequence[list[Indices]], size: int, step: float
    ) -> Tensor:
        """Return how far plain SGD with batches of `size` moves the rows.

        `orders[epoch][agent]` is the order in which an agent visits its samples.
        """
        by_agent = np.stack(list(map(padded, orders)), axis=1)
        return self._sweep(rows, batch, by_agent, batch.counts, step, size)

    def private_epochs(
        self,
        rows: Tensor,
        whole: Batch,
        drawn: Sequence[list[Indices]],
        terms: tuple[Floats, Floats, list[int]],
        step_size: float,
        bound: float,
        momentum: float,
    ) -> Tensor:
        """Return how far DP-SGD with the clipping norm `bound` moves the rows.

        `drawn[agent]` lists an agent's batches as indices into `whole`. `terms` has the agents'
        expected batch sizes, the standard deviations of their noise, and their seeds.
        """
        from flwr_fjdgd.tasks.kernels import private_sweeps, sweeps

        ends = np.full((len(drawn), max(map(len, drawn))), -1)
        for row, batches in zip(ends, drawn, strict=True):
            row[: len(batches)] = np.cumsum(list(map(len, batches)))
        chosen = padded([np.concatenate([*batches, [0]]) for batches in drawn])
        data = whole.features, whole.targets.flatten(1).float(), whole.squared_norms.flatten(1)
        steps = np.empty(rows.shape, np.float32)
        sweeps.use_threads(torch.get_num_threads())
        private_sweeps.sweep(
            rows.contiguous().numpy(),
            *(each.contiguous().numpy() for each in data),
            chosen,
            ends,
            *terms[:2],
            np.array(terms[2], np.uint64),
            *(sweeps.Layer(*place) for place in self.layers),
            sweeps.Descent(self.classes, float(step_size), self.decay, 0, bound),
            float(momentum),
            steps,
        )
        return torch.from_numpy(steps)

    def _sweep(
        self,
        rows: Tensor,
        data: Batch,
        orders: Indices,
        counts: Tensor,
        step_size: float,
        size: int,
        bound: float = 0.0,
    ) -> Tensor:
        from flwr_fjdgd.tasks.kernels import sweeps

        if (len(rows), rows.shape[2]) != (len(counts), self.size):  # Compiled code checks nothing.
            raise InputError(
                f"A rule must train tensors of shape {(len(counts), self.size)}, a model for each "
                f"agent, and gave {(len(rows), rows.shape[2])}."
            )
        first, head = (sweeps.Layer(*place) for place in self.layers)
        descent = sweeps.Descent(self.classes, float(step_size), self.decay, size, bound)
        targets = data.targets.flatten(1).float()
        tensors = rows, data.features, targets, data.squared_norms.flatten(1) if bound else targets
        steps = np.empty(rows.shape, np.float32)
        sweeps.use_threads(torch.get_num_threads())
        sweeps.sweep(
            *(t.contiguous().numpy() for t in tensors),
            orders,
            counts.numpy(),
            first,
            head,
            descent,
            steps,
        )
        return torch.from_numpy(steps)


def sweeper_for(model: Model, groups: list[PaddedSamples]) -> Sweeper | None:
    """Return a `Sweeper`, which trains with compiled kernels, or None if they are not suitable.

    The kernels must support the model, and the data must be large enough to repay loading them.
    """
    sample = groups[0].features
    is_worth_it = (
        isinstance(model, Linear | MLP)
        and not isinstance(model.objective, Poisson)
        and sample.is_cpu
        and sample.dtype == torch.float32
        and sample.shape[2] >= LEAST_INPUTS
        and model.layout.size <= MOST_WEIGHTS
        and sum(group.features.numel() for group in groups) >= LEAST_NUMBERS
    )
    return Sweeper(model) if is_worth_it and compiles() else None


@cache
def compiles() -> bool:
    """Compile or load the kernels, and return whether they can be used."""
    threads = torch.get_num_threads()
    try:
        from flwr_fjdgd.tasks.kernels import sweeps

        return sweeps.prepare()
    except Exception as error:  # Another release of numba or LLVM can fail in any way.
        warnings.warn(
            f"The fast kernels did not compile ({type(error).__name__}), so torch does their work, "
            "with the same results but more slowly. Try another release of numba.",
            RuntimeWarning,
            stacklevel=1,
        )
        return False
    finally:
        torch.set_num_threads(threads)  # When numba starts its threads, it resets OpenMP's count.


def _place(layout: Layout, prefix: str | None) -> tuple[int, int, int, int]:
    """Return (inputs, outputs, weight offset, bias offset) of the dense layer named by `prefix`.

    Offsets are positions in the flat parameter vector, with −1 for no bias. A `prefix` of None
    gives an empty layer.
    """
    if prefix is None:
        return 0, 0, 0, -1
    starts = dict(zip(layout.sizes, np.cumsum([0, *layout.sizes.values()]).tolist(), strict=False))
    outputs, inputs = layout.shapes[f"{prefix}weight"]
    return inputs, outputs, starts[f"{prefix}weight"], starts.get(f"{prefix}bias", -1)
