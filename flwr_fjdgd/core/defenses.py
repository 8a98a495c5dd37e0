"""Ways to mix that limit what a malicious neighbor can do.

All of them first ignore neighbors that are out of *reach*: many times farther than the agent's
own data has ever moved it in a round. Neighbors have no vote in that test, so it holds on a leaf
and where most of them are malicious, which a median among them does not.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.mixing import GATHERED_NUMBERS, Inbox, norms
from flwr_fjdgd.core.network import Floats, Mask
from flwr_fjdgd.core.stateful import Stateful

REACH = 8.0  # In the agent's own longest strides.
CONFIDENCE = 2.0  # In median distances.
ROUNDING = 1e-5  # Distances below this share of a model's norm say nothing.


class Defense(Stateful):
    """Distances are measured from the `center`, the agent's mix of the round before.

    Honest messages lie about one stride from there, the agent's own included. Measured from the
    agent's own message, an attacker that mirrors it would look closer than any honest neighbor.
    """

    saved = ("center", "longest_stride")

    def __init__(self, center: Tensor, trim: float) -> None:
        self.center = center
        self.trim = trim
        self.longest_stride = np.zeros(len(center))

    def mix(self, inbox: Inbox) -> tuple[Tensor, Mask]:
        """Return the mixed models, and the edges whose messages were rejected."""
        heard = inbox.heard.copy()
        distances = inbox.distances(self.center)
        self.longest_stride = self.strides(inbox, distances)
        inbox.leave_out(distances > self.reach(inbox, distances))
        self.center = self.combine(inbox, distances)
        return self.center, heard & ~inbox.heard

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        raise NotImplementedError

    def strides(self, inbox: Inbox, distances: Floats) -> Floats:
        return np.maximum(self.longest_stride, distances[~inbox.edges.is_neighbor])

    def reach(self, inbox: Inbox, distances: Floats) -> Floats:
        edges = inbox.edges
        # Unequal degrees make a weak edge, whose honest ends stand farther apart.
        degrees = np.stack([edges.counts[edges.receivers], edges.sender_degrees + 1])
        slack = degrees.max(axis=0) / degrees.min(axis=0)
        return REACH * slack * self.strides(inbox, distances)[edges.receivers] + self.noise(inbox)

    def radius(self, inbox: Inbox, distances: Floats) -> Floats:
        """Return how far a message on each edge may lie and still be taken whole."""
        median = inbox.edges.median(distances, inbox.heard)[inbox.edges.receivers]
        return CONFIDENCE * median + self.noise(inbox)

    def threshold(self, inbox: Inbox, hostile: Mask) -> tuple[Tensor, Floats]:
        """Return each agent's center, and how far from it the hostile edges could all send.

        This is for the adaptive attack. Far messages raise the median themselves.
        """
        distances = inbox.distances(self.center)
        crowded = replace(inbox, heard=inbox.heard | hostile)
        limits = np.minimum(self.radius(crowded, distances), self.reach(inbox, distances))
        least = np.minimum.reduceat(np.where(hostile, limits, np.inf), inbox.edges.offsets)
        return self.center, np.nan_to_num(least, posinf=0)

    def noise(self, inbox: Inbox) -> Floats:
        return ROUNDING * norms(self.center)[inbox.edges.receivers]


class BoundedConfidence(Defense):
    """Ignore a neighbor that is more than twice the median distance away."""

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        inbox.leave_out(distances > self.radius(inbox, distances))
        return inbox.mix()


class Clipping(Defense):
    """xᵢ + Σ wᵢⱼ·min(1, τ/‖dⱼ‖)·dⱼ, with dⱼ = xⱼ − xᵢ and τ the median ‖dⱼ‖.

    He, Karimireddy and Jaggi's clipped gossip, with a radius that adapts.
    """

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        lengths = inbox.distances(inbox.own)
        limit = inbox.edges.median(lengths, inbox.heard)[inbox.edges.receivers]
        return inbox.mix(np.divide(limit, lengths, np.ones_like(limit), where=lengths > limit))


class Median(Defense):
    """The median of own and received values, coordinate by coordinate (BRIDGE-M)."""

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        edges, mixed = inbox.edges, inbox.own.clone()
        received = inbox.heard & edges.is_neighbor
        counts = edges.total(received).astype(int)
        for count in np.unique(counts[counts > 0]):  # Agents with equal counts sort together.
            agents = np.flatnonzero(counts == count)
            rows = inbox.rows[received & (counts == count)[edges.receivers]].reshape(-1, count)
            width = max(1, GATHERED_NUMBERS // rows.size)
            for start in range(0, mixed.shape[1], width):
                columns = inbox.table[:, start : start + width]
                mixed[agents, start : start + width] = self.reduce(columns[agents], columns[rows])
        return mixed

    def reduce(self, own: Tensor, received: Tensor) -> Tensor:
        return median(torch.cat([own[:, None], received], dim=1))


class TrimmedMean(Median):
    """Drop the highest and lowest received values, and average the rest with one's own (BRIDGE-T).

    Where that would leave nothing, as on a ring, take the median.
    """

    def reduce(self, own: Tensor, received: Tensor) -> Tensor:
        cut = math.ceil(round(self.trim * received.shape[1], 9))
        kept = received.shape[1] - 2 * cut
        if kept < 1:
            return super().reduce(own, received)
        return (own + kept * trimmed_mean(received, cut)) / (1 + kept)


def trimmed_mean(values: Tensor, cut: int) -> Tensor:
    """Average [..., values, parameters] without the `cut` highest and lowest of each parameter."""
    # NumPy's vectorized sort is many times faster than torch's on such short runs.
    ranked = np.sort(values.mT.contiguous().numpy(force=True), axis=-1)
    return torch.from_numpy(ranked[..., cut : ranked.shape[-1] - cut]).mean(dim=-1).to(values)


def median(values: Tensor) -> Tensor:
    return trimmed_mean(values, (values.shape[-2] - 1) // 2)


DEFENSES: dict[str, type[Defense]] = {
    "bounded-confidence": BoundedConfidence,
    "clipping": Clipping,
    "trimmed-mean": TrimmedMean,
    "median": Median,
}
