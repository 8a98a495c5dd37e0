"""The end point of `algorithm=mixed-effects`, reached in a few dozen passes over the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.mixed_effects import Prior
from flwr_fjdgd.tasks.site_losses import SiteLosses

MOST_ITERATIONS = 2_000


class Solution(NamedTuple):
    shared: Tensor  # z, [1, side, outputs]
    offsets: Tensor  # y − z, [sites, side, outputs]

    def models(self, stubbornness: float = 1.0) -> Tensor:
        return self.shared + stubbornness * self.offsets


def solve(
    losses: SiteLosses, prior: Prior, is_shared: bool, start: Solution | None, tolerance: float
) -> Solution:
    """Conjugate gradients, preconditioned with the losses' bound. Unless `is_shared`, z is 0.

    It ends when the objective can fall by about `tolerance` more.
    """
    ties, penalties = (
        losses.matrices(each[None])[..., :1]
        for each in (prior.ties(losses.is_intercept), prior.penalties(losses.is_intercept))
    )
    penalties = penalties * losses.rows.sum()
    # Row 0 of a point is z, and the others are the sites' offsets from it.
    weights = torch.cat([penalties, ties.expand(losses.sites, -1, -1)])
    inverse = torch.linalg.inv(losses.bound + ties.flatten().diag())
    coupling = inverse @ losses.bound
    schur = torch.linalg.inv((ties * coupling).sum(dim=0) + penalties.flatten().diag()) * is_shared

    def precondition(slope: Tensor) -> Tensor:
        own = inverse @ slope[1:]
        # z's right side is g_z − Σ B(B + K)⁻¹gᵢ, and B(B + K)⁻¹ = I − K(B + K)⁻¹.
        shared = schur @ (slope[0] - (slope[1:] - ties * own).sum(dim=0))
        return torch.cat([shared[None], own - coupling @ shared])

    def forward(point: Tensor) -> Tensor:
        return losses.forward(point[:1] + point[1:])

    point = torch.cat(start) if start else weights.new_zeros(*weights.shape[:2], losses.outputs)
    outputs, direction, last = forward(point), point * 0, None
    for _ in range(MOST_ITERATIONS):
        residual = losses.residual(outputs)
        own = losses.backward(residual)
        slope = torch.cat([own.sum(dim=0, keepdim=True), own]) + weights * point
        scaled = precondition(slope)
        if (size := float((slope * scaled).sum())) < tolerance:
            break
        keep = max(0.0, (size - float((slope * last[0]).sum())) / last[1]) if last else 0.0
        direction, last = keep * direction - scaled, (scaled, size)
        if (fall := float((slope * direction).sum())) > -0.1 * size:
            direction, fall = -scaled, -size
        shift = forward(direction)
        length = _line_search(
            losses, outputs, shift, residual, fall, float((weights * direction**2).sum())
        )
        point, outputs = point + length * direction, outputs + length * shift
    return Solution(point[:1], point[1:])


def _line_search(
    losses: SiteLosses, outputs: Tensor, shift: Tensor, residual: Tensor, fall: float, bend: float
) -> float:
    """Find where the slope along a line is nearly 0, by secants from a step that is surely safe.

    `fall` is the slope at the start, and `bend` is the prior's curvature.
    """
    below, above = (0.0, fall), None
    length = -fall / (losses.objective.curvature * float(shift.square().sum()) + bend)
    for _ in range(8):
        change = float(((losses.residual(outputs + length * shift) - residual) * shift).sum())
        slope = fall + change + length * bend
        if abs(slope) < -0.1 * fall:
            return length
        other = above or below if slope < 0 else below
        below, above = ((length, slope), above) if slope < 0 else (below, (length, slope))
        secant = length - slope * (length - other[0]) / ((slope - other[1]) or 1e-300)
        length = min(max(secant, below[0]), 10 * length)
    return below[0]
