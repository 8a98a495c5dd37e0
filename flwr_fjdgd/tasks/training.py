"""Local training of a block of agents: gradient steps, SGD epochs and exact local optima."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.tasks.data.batches import Batch, minibatches
from flwr_fjdgd.tasks.data.dataset import PaddedSamples
from flwr_fjdgd.tasks.kernels.sweeper import Sweeper, sweeper_for
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.options import TrainingOptions

SOLVER_ITERATIONS = 20_000
EXACT_SPECTRUM = 128  # A Gram matrix with more rows than this gets power iteration.
POWER_ITERATIONS = 500


class ProximalPull(NamedTuple):
    """A proximal term, strength/2·‖x − anchor‖², that is added to the loss."""

    anchor: Tensor
    strength: float


class Trainer:
    """Runs gradient descent or SGD for a block of agents, each on its own samples."""

    def __init__(
        self, model: Model, groups: list[PaddedSamples], agents: Indices, options: TrainingOptions
    ) -> None:
        self.model = model
        self.options = options
        self.groups = groups
        self.agents = agents

    def steps(
        self,
        variables: Sequence[Tensor],
        step_size: float,
        round: int,
        active: Mask | None = None,
        pull: ProximalPull | None = None,
    ) -> Sequence[Tensor]:
        """Return the step that a round of training subtracts from each variable, such as α∇f.

        A variable is one model for each agent. Agents outside the mask `active` get a zero step,
        and `pull` adds a proximal term to the loss.
        """
        if len(self.groups) == 1 and active is None:
            rows = _side_by_side(variables)
            return self._descend(self.model, rows, 0, step_size, round, pull).unbind(dim=1)
        steps = variables[0].new_empty(len(variables), *variables[0].shape)

        def descend(model: Model, number: int) -> None:
            agents = self.groups[number].agents
            marks = None if active is None else steps.new_tensor(active)[agents]
            if marks is None or marks.any():
                rows = _side_by_side([variable[agents] for variable in variables])
                own = pull and pull._replace(anchor=pull.anchor[agents])
                moves = self._descend(model, rows, number, step_size, round, own, marks)
                steps[:, agents] = moves.transpose(0, 1)

        self.model.for_each(descend, len(self.groups))
        if active is not None:
            steps[:, torch.from_numpy(~active)] = 0
        return steps.unbind()

    def _descend(
        self,
        model: Model,
        start: Tensor,
        number: int,
        step_size: float,
        round: int,
        pull: ProximalPull | None,
        active: Tensor | None = None,
    ) -> Tensor:
        """Return one round's steps for group `number`, as [agents, variables, parameters]."""
        epochs, size, group = (
            self.options.local_epochs,
            self.options.batch_size,
            self.groups[number],
        )
        if self._sweeper and epochs and size and not (pull or self.options.momentum):
            whole = self._full_batches[number]
            whole = whole if active is None else whole.of(active)
            return self._sweeper.epochs(start, whole, self._orders(group, round), size, step_size)
        batches = self._batches(number, round)
        if active is not None:
            batches = (batch.of(active) for batch in batches)
        if model.is_by_formula and not (epochs or pull):
            return self._gradient(model, start, next(batches), step_size)
        with model.drawing(self._module_seeds(group, round)):
            return start - self._sgd(model, start, batches, step_size, pull)

    def _sgd(
        self,
        model: Model,
        start: Tensor,
        batches: Iterator[Batch],
        step_size: float,
        pull: ProximalPull | None,
    ) -> Tensor:
        rows, momentum = start.clone(), self.options.momentum
        velocity = torch.zeros_like(rows) if momentum else None
        for batch in batches:
            # An agent with fewer samples than others in its group skips the last batches.
            active = batch.weights[..., 0].sign()
            direction = self._gradient(model, rows, batch)
            if pull:
                direction.add_(rows - pull.anchor.unsqueeze(1), alpha=pull.strength)
            if velocity is not None:
                direction = velocity.lerp_(direction.add_(velocity, alpha=momentum), active)
            rows.addcmul_(direction, active, value=-step_size)
        return rows

    def _gradient(self, model: Model, rows: Tensor, batch: Batch, scale: float = 1.0) -> Tensor:
        if self._sweeper:
            return self._sweeper.gradient(rows, batch, scale)
        gradient = model.gradient(rows, batch)
        return gradient if scale == 1 else gradient.mul_(scale)

    @cached_property
    def _sweeper(self) -> Sweeper | None:
        return sweeper_for(self.model, self.groups)

    def _batches(self, number: int, round: int) -> Iterator[Batch]:
        epochs, size, group = (
            self.options.local_epochs,
            self.options.batch_size,
            self.groups[number],
        )
        if not size:
            return itertools.repeat(self._full_batches[number], epochs or 1)
        batches = itertools.chain.from_iterable(
            minibatches(group, orders, size) for orders in self._orders(group, round)
        )
        return batches if epochs else itertools.islice(batches, 1)

    def _orders(self, group: PaddedSamples, round: int) -> list[list[Indices]]:
        """Return a permutation of each agent's samples for each epoch, as [epoch][agent]."""
        streams = [generator(self.options.seed, "batches", a, round) for a in self._members(group)]
        pairs = list(zip(streams, group.counts.tolist(), strict=True))
        return [[s.permutation(n) for s, n in pairs] for _ in range(self.options.local_epochs or 1)]

    def _module_seeds(self, group: PaddedSamples, round: int) -> Iterator[int]:
        for agent in self._members(group):
            yield int(generator(self.options.seed, "module", agent, round).integers(2**62))

    @cached_property
    def _full_batches(self) -> list[Batch]:
        encode = self.model.objective.encode
        batches = [
            Batch(features, encode(targets, features.dtype), weights)
            for _, features, targets, weights in self.groups
        ]
        for batch in batches if self.model.is_by_formula and not self._sweeper else ():
            batch.lay_out_for_reuse()
        return batches

    def _members(self, group: PaddedSamples) -> list[int]:
        return torch.from_numpy(self.agents)[group.agents].tolist()

    def smoothness(self) -> Smoothness:
        """Return the largest smoothness constants L of the agents' mean and summed losses.

        The model must be linear.
        """
        each = torch.cat([self._smoothness(group) for group in self.groups])
        counts = torch.cat([group.counts for group in self.groups])
        return Smoothness(float(each.max()), float((each * counts).max()))

    def _smoothness(self, group: PaddedSamples) -> Tensor:
        design = group.features
        if self.model.options.bias:
            design = torch.nn.functional.pad(design, (0, 1), value=1.0)
        spread = _largest_eigenvalues(design * group.weights.sqrt().unsqueeze(-1))
        curvature = self.model.objective.curvature_bound(group.targets.amax(dim=1))
        return curvature * spread + 2 * self.model.options.regularization

    def optima(self, like: Tensor) -> Tensor:
        """Return the minimizer of each agent's own loss. The model must be linear."""
        optima = torch.empty_like(like)
        for group in self.groups:
            exact = group._replace(features=group.features.double(), weights=_shares(group))
            optima[group.agents] = self._solve(exact, like.dtype).to(like)
        return optima

    def _solve(self, group: PaddedSamples, dtype: torch.dtype) -> Tensor:
        """Minimize each agent's loss by Nesterov's method with adaptive restart."""
        tolerance = 1e-12 if dtype == torch.float64 else 1e-7
        smoothness = self._smoothness(group).clamp(min=1e-12)[:, None, None]
        point = ahead = group.features.new_zeros(len(group.features), 1, self.model.layout.size)
        run, batch = torch.zeros_like(smoothness), Batch(*group[1:])
        for _ in range(SOLVER_ITERATIONS):
            gradient = self.model.gradient(ahead, batch)
            if gradient.norm(dim=-1).max() < tolerance:
                break
            move = ahead - gradient / smoothness - point
            run = torch.where((gradient * move).sum(dim=-1, keepdim=True) > 0, 0, run + 1)
            point = point + move
            ahead = point + run / (run + 3) * move
        else:
            warnings.warn(
                "The local optima are only approximate. Raise regularization.", stacklevel=1
            )
        return ahead.squeeze(1)


def _side_by_side(variables: Sequence[Tensor]) -> Tensor:
    if len(variables) == 1:
        return variables[0].contiguous().unsqueeze(1)
    return torch.stack(list(variables), dim=1)


def _shares(group: PaddedSamples) -> Tensor:
    return (group.weights > 0).double() / group.counts[:, None]


def _largest_eigenvalues(designs: Tensor) -> Tensor:
    """Return λ_max(AᵀA) for each matrix A."""
    if designs.shape[1] < designs.shape[2]:
        designs = designs.mT  # AAᵀ has the same largest eigenvalue, and is smaller.
    if designs.shape[2] <= EXACT_SPECTRUM:
        return torch.linalg.eigvalsh((designs.mT @ designs).double())[:, -1]
    start = np.random.default_rng(0).standard_normal(designs.shape[2])
    vectors = designs.new_tensor(start).expand(len(designs), 1, -1)
    values = designs.new_zeros(len(designs))
    for _ in range(POWER_ITERATIONS):
        vectors = torch.nn.functional.normalize(vectors, dim=-1) @ designs.mT @ designs
        values, before = vectors.norm(dim=(1, 2)), values
        if torch.allclose(values, before, rtol=1e-6):
            break
    return values.double()
