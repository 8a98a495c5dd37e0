"""Ways to mix that limit what a malicious neighbor can do.

Each defense first judges a neighbor by the agent's own model alone. Other neighbors have no vote
in that, so it holds on a leaf and where most of them are malicious, which a median does not.
"""

import math

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.mixing import GATHERED_NUMBERS, Inbox, norms
from flwr_fjdgd.core.network import Floats, Mask, Neighborhood
from flwr_fjdgd.core.stateful import Stateful

REACH = 8.0  # In the agent's own longest strides.
OPPOSED = -0.3  # A cosine.
GRACE_ROUNDS = 5  # Honest models may point apart until they have mixed a few times.
FULL_TRUST, NO_TRUST = 1.5, 3.0  # In median distances.
ROUNDING = 1e-5  # Distances below this share of a model's norm say nothing.
LEAST_FOR_RANKING = 3  # A median of fewer neighbors only keeps honest agents apart.


class Defense(Stateful):
    """Distances are measured from the `center`, the agent's mix of the round before.

    Honest messages lie about one stride from there, the agent's own included. Measured from the
    agent's own message, an attacker that mirrors it would look closer than any honest neighbor.
    """

    saved = ("center", "longest_stride")

    def __init__(self, edges: Neighborhood, center: Tensor, trim: float) -> None:
        self.edges = edges
        self.center = center
        self.trim = trim
        self.longest_stride: Floats = np.zeros(len(center))
        # Unequal degrees make a weak edge, whose honest ends stand farther apart for longer.
        degrees = np.stack([edges.counts[edges.receivers], edges.sender_degrees + 1])
        self.slack = degrees.max(axis=0) / degrees.min(axis=0)

    def mix(self, inbox: Inbox, round: int) -> tuple[Tensor, Mask]:
        """Return the mixed models, and the edges whose messages were rejected."""
        heard, distances = inbox.heard.copy(), inbox.distances(self.center)
        distances[distances <= ROUNDING * inbox.norms[self.edges.receivers]] = 0
        self.longest_stride = self.strides(distances)
        inbox.leave_out(distances > self.reach(distances))
        inbox.leave_out(self.opposed(inbox, distances) & (round > GRACE_ROUNDS * self.slack))
        self.center = self.combine(inbox, distances)
        return self.center, heard & ~inbox.heard

    def opposed(self, inbox: Inbox, distances: Floats) -> Mask:
        """Tell which messages point against the agent's own.

        Not against the center: a hostile majority can invert that during the grace rounds, while
        the agent's own step keeps turning its message back.
        """
        edges, lengths = self.edges, inbox.norms.astype(float)
        own, other = lengths[edges.receivers], np.where(inbox.heard, lengths[inbox.rows], 0)
        # The law of cosines gives the distance at which the angle is too wide.
        too_far = np.sqrt(own**2 + other**2 - 2 * OPPOSED * own * other)
        at_most = distances + distances[~edges.is_neighbor][edges.receivers]
        may_be = (own * other > 0) & (at_most > too_far)
        return may_be & (inbox.distances(inbox.own) > too_far) if may_be.any() else may_be

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        raise NotImplementedError

    def strides(self, distances: Floats) -> Floats:
        """The farthest that each agent's own data has moved it in one round."""
        return np.fmax(self.longest_stride, distances[~self.edges.is_neighbor])

    def reach(self, distances: Floats) -> Floats:
        return REACH * self.slack * self.strides(distances)[self.edges.receivers]

    def median(self, distances: Floats, among: Mask) -> Floats:
        """Return the receiver's median on each edge, or infinity if it has too few neighbors."""
        edges = self.edges
        has_enough = edges.total(among & edges.is_neighbor) >= LEAST_FOR_RANKING
        return np.where(has_enough, edges.median(distances, among), np.inf)[edges.receivers]

    def threshold(self, inbox: Inbox, hostile: Mask, round: int) -> tuple[Tensor, Floats]:
        """Return each agent's center, and how far from it the hostile edges could all send.

        This is for the adaptive attack. Its far messages raise the median themselves.
        """
        distances = inbox.distances(self.center)
        radius = NO_TRUST * self.median(distances, inbox.heard | hostile)
        # Within the center's own length, no direction is opposed to it.
        length = norms(self.center)[self.edges.receivers]
        radius = np.where(round > GRACE_ROUNDS * self.slack, np.minimum(radius, length), radius)
        limits = np.where(hostile, np.minimum(radius, self.reach(distances)), np.inf)
        return self.center, np.nan_to_num(np.minimum.reduceat(limits, self.edges.offsets), posinf=0)


class BoundedConfidence(Defense):
    """Trust fades from 1.5 median distances on, and ends at 3.

    A sharp edge lets an attacker push with full weight from just inside it. Drawn any closer to
    stop that, it cuts off honest neighbors.
    """

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        median = self.median(distances, inbox.heard)
        inbox.leave_out(distances > NO_TRUST * median)
        return inbox.mix(_shortening(distances, FULL_TRUST * median))


class Clipping(Defense):
    """xᵢ + Σ wᵢⱼ·min(1, τ/‖dⱼ‖)·dⱼ, with dⱼ = xⱼ − xᵢ and τ the median ‖dⱼ‖.

    He, Karimireddy and Jaggi's clipped gossip, with a radius that adapts.
    """

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        lengths = inbox.distances(inbox.own)
        radius = self.median(lengths, inbox.heard & self.edges.is_neighbor)
        return inbox.mix(_shortening(lengths, radius))


def _shortening(lengths: Floats, radius: Floats) -> Floats:
    return np.divide(radius, lengths, np.ones_like(radius), where=lengths > radius)


class Median(Defense):
    """The median of own and received values, coordinate by coordinate (BRIDGE-M)."""

    def combine(self, inbox: Inbox, distances: Floats) -> Tensor:
        edges, mixed = self.edges, inbox.mix()
        received = inbox.heard & edges.is_neighbor
        counts = edges.total(received).astype(int)
        for count in np.unique(counts[counts >= LEAST_FOR_RANKING]):  # These sort together.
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
    """Average one's own value with those received, less the highest and lowest (BRIDGE-T)."""

    def reduce(self, own: Tensor, received: Tensor) -> Tensor:
        count = received.shape[1]
        cut = min(math.ceil(round(self.trim * count, 9)), (count - 1) // 2)
        kept = count - 2 * cut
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
