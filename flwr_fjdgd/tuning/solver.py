"""The optimum of the mixed-effects objective, by preconditioned conjugate gradients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.updates.mixed_effects import Prior
from flwr_fjdgd.tasks.sites.site_losses import SiteLosses
from flwr_fjdgd.tuning.sums import Procedure, totals

MOST_ITERATIONS = 500
LEAST_LOSS = 1e-6  # Tolerances are relative to the mean loss of a row, floored at this.
PROBE = 1e-4  # The share of a step over which its curvature is measured.
ROUNDING = 1e-11  # The relative rise in the objective that is put down to rounding.


class Solution(NamedTuple):
    """The shared model z, and the offset y − z of each site's own model y."""

    shared: Tensor  # [1, side, outputs]
    offsets: Tensor  # [sites, side, outputs]

    def models(self, stubbornness: float = 1.0) -> Tensor:
        """Return each site's λy + (1 − λ)z."""
        return self.shared + stubbornness * self.offsets


class Problem(NamedTuple):
    """A mixed-effects fit to solve: this block's `losses`, with the penalty weights in `prior`."""

    losses: SiteLosses
    prior: Prior
    rows: float  # The number of rows in all blocks.
    shared_inverse: Tensor | None  # Approximates z's inverse curvature. None holds z at 0.


def solve(problem: Problem, start: Solution | None, tolerance: float) -> Procedure[Solution]:
    """Minimize the problem's objective by preconditioned nonlinear conjugate gradients.

    It stops when about `tolerance` times the mean loss of a row is left to gain. An iteration takes
    two sums over the blocks: one for the shared model's direction, and one for the step length.
    """
    losses, prior, rows, shared_inverse = problem
    ties = losses.column(prior.ties(losses.is_intercept))
    penalties = rows * losses.column(prior.penalties(losses.is_intercept))
    curvature = losses.tied(ties)

    # Row 0 of a point is z, and the others are the sites' offsets from it.
    zeros = ties.new_zeros(1 + losses.sites, losses.side, losses.outputs)
    point, direction, scaled = torch.cat(start) if start else zeros, zeros, zeros
    outputs = shift = losses.forward(point[:1] + point[1:])
    length, value, size = 0.0, math.inf, math.inf
    for _ in range(MOST_ITERATIONS):
        shared, offsets = point[0], point[1:]
        residual, pull = losses.residual(outputs), ties * offsets
        gradient = losses.backward(residual)
        slope = torch.cat([gradient.sum(dim=0, keepdim=True), gradient + pull])
        own = curvature.solve(slope[1:])
        scalars = [losses.each_loss(outputs).sum() + _dot(pull, offsets) / 2, _dot(slope[1:], own)]
        scalars += [_dot(slope, scaled), _dot(slope, direction)]
        summed, reduced = yield from totals(torch.stack(scalars), (ties * own - pull).sum(dim=0))

        penalty = penalties * shared  # All blocks know z, so its terms are added afterwards.
        of_shared = [
            _dot(penalty, each) for each in (shared / 2, zeros[0], scaled[0], direction[0])
        ]
        new_value, new_size, overlap, fall = (summed + torch.stack(of_shared)).tolist()
        if length and not new_value <= value * (1 + ROUNDING):  # The step was too long.
            length /= 2
            point, outputs = point - length * direction, outputs - length * shift
            continue
        scaled = torch.cat([zeros[:1], own])
        if shared_inverse is not None:
            scaled[0] = step = shared_inverse @ (reduced + penalty)
            scaled[1:] -= step - curvature.solve((ties * step).expand_as(own))
            new_size += float(_dot(reduced + penalty, step))
        if new_size <= tolerance * max(2 * new_value / max(rows, 1), LEAST_LOSS):
            break
        momentum = max(0.0, (new_size - overlap) / size)  # Polak and Ribière's.
        if momentum * fall > 0.9 * new_size:
            momentum = 0.0
        value, size = new_value, new_size
        direction, fall = momentum * direction - scaled, momentum * fall - size

        shift = losses.forward(direction[:1] + direction[1:])
        bend = _dot(losses.residual(outputs + PROBE * shift) - residual, shift) / PROBE
        (bend,) = yield from totals(bend + _dot(ties * direction[1:], direction[1:]))
        curve = float(bend + _dot(penalties * direction[0], direction[0]))
        length = -fall / curve if curve > 0 else 1.0  # Newton's step along the line.
        point, outputs = point + length * direction, outputs + length * shift
    return Solution(point[:1], point[1:])


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum()
