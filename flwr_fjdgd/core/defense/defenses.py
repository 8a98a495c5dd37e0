"""Screens that judge a message by its distance.

`TooFar` and `PointsAgainstOwn` compare a message with the agent's own model alone, not with other
neighbors. Unlike a median, they therefore work on a leaf and where most neighbors are malicious.
"""

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats, Mask, Neighborhood
from flwr_fjdgd.core.mixing.aggregators import LEAST_FOR_RANKING
from flwr_fjdgd.core.mixing.inbox import Inbox, norms
from flwr_fjdgd.core.mixing.screens import Screen

MAX_DISTANCE_FACTOR = 8.0  # In the agent's largest steps.
OPPOSED_THRESHOLD = -0.3  # Two messages with a cosine below this are opposed.
GRACE_ROUNDS = 5  # Honest models may point apart until they have mixed a few times.
FULL_TRUST, NO_TRUST = 1.5, 3.0  # In median distances.


class TooFar(Screen):
    """Reject a message that lies too far from its receiver's center, which is its previous mix.

    The limit is `MAX_DISTANCE_FACTOR` times the receiver's largest step, and more between unequal
    degrees.
    """

    name = "reach"

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        return inbox.from_center <= _reach(inbox), None


class PointsAgainstOwn(Screen):
    """Reject a message whose cosine similarity with the agent's own is below `OPPOSED_THRESHOLD`.

    The first few rounds are exempt.
    """

    name = "opposed"

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        is_judged = _is_past_grace(inbox.edges, round)
        return ~(is_judged & points_against(inbox) if is_judged.any() else is_judged), None


class BoundedConfidence(Screen):
    """Clip messages at 1.5 times the agent's median distance, and reject those beyond 3 times.

    A single sharp threshold would let an attacker push with full weight from just inside it, and a
    lower one would cut off honest neighbors.
    """

    name = "bounded-confidence"
    few_neighbors = 4

    def measure(self, inbox: Inbox) -> Floats:
        return inbox.from_center

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Floats, None]:
        distances = self.measure(inbox)
        median = _median(inbox.edges, distances, inbox.heard)
        # Among a few neighbors, the farthest is often the honest one that holds the graph together.
        median[inbox.edges.counts[inbox.receivers] <= self.few_neighbors + 1] = np.inf
        return clipping_factors(distances, FULL_TRUST * median) * (
            distances <= NO_TRUST * median
        ), None


class Outlier(BoundedConfidence):
    """Clip or reject messages far beyond the median distance, as `BoundedConfidence` does.

    The limits are wider on an edge whose ends share few neighbors, such as a bridge.
    """

    name = "outlier"
    few_neighbors = 7

    def measure(self, inbox: Inbox) -> Floats:
        edges = inbox.edges
        usual = edges.median(
            edges.conductance, edges.is_neighbor | (edges.counts == 1)[edges.receivers]
        )
        return inbox.from_center * np.minimum(edges.conductance / usual[edges.receivers], 1) ** 2


class Clipping(Screen):
    """Clipped gossip (He, Karimireddy and Jaggi), with the median distance as its radius.

    The mix is xᵢ + Σ wᵢⱼ·min(1, τ/‖dⱼ‖)·dⱼ, with dⱼ = xⱼ − xᵢ and τ the median ‖dⱼ‖.
    """

    name = "clipping"

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Floats, None]:
        lengths, edges = inbox.distances(inbox.own), inbox.edges
        return clipping_factors(
            lengths, _median(edges, lengths, inbox.heard & edges.is_neighbor)
        ), None


def points_against(inbox: Inbox) -> Mask:
    """Return which messages have a cosine below `OPPOSED_THRESHOLD` with the receiver's own.

    The receiver's center would be a worse reference: a hostile majority can invert it in the first
    rounds, while the agent's own step keeps turning its message back.
    """
    edges, lengths, distances = inbox.edges, inbox.norms.astype(float), inbox.from_center
    own, other = lengths[edges.receivers], np.where(inbox.heard, lengths[inbox.rows], 0)
    # The law of cosines gives the distance at which the angle is too wide.
    too_far = np.sqrt(own**2 + other**2 - 2 * OPPOSED_THRESHOLD * own * other)
    at_most = distances + distances[~edges.is_neighbor][edges.receivers]
    opposed = (own * other > 0) & (at_most > too_far)
    return opposed & (inbox.distances(inbox.own) > too_far) if opposed.any() else opposed


def clipping_factors(lengths: Floats, radius: Floats) -> Floats:
    """Return the factor that clips each length to its radius. It is never 0, which would reject."""
    factors = np.divide(radius, lengths, np.ones_like(radius), where=lengths > radius)
    return np.maximum(factors, 1e-300)


def accepted_radius(inbox: Inbox, hostile: Mask, round: int) -> Floats:
    """Return how far from each agent's previous mix attackers' messages can lie and be accepted.

    `hostile` marks the edges from attackers. The adaptive attack uses this radius, which allows for
    its own distant messages raising the median distance.
    """
    assert inbox.center is not None
    edges, distances = inbox.edges, inbox.distances(inbox.center)
    radius = NO_TRUST * _median(edges, distances, inbox.heard | hostile)
    # Within the center's own length, no direction is opposed to it.
    length = norms(inbox.center)[edges.receivers]
    radius = np.where(_is_past_grace(edges, round), np.minimum(radius, length), radius)
    limits = np.where(hostile, np.minimum(radius, _reach(inbox)), np.inf)
    return np.nan_to_num(np.minimum.reduceat(limits, edges.offsets), posinf=0)


def _reach(inbox: Inbox) -> Floats:
    """Return each edge's largest distance from the receiver's last mix that `TooFar` accepts."""
    return MAX_DISTANCE_FACTOR * inbox.edges.slack * inbox.expected_step


def _is_past_grace(edges: Neighborhood, round: int) -> Mask:
    return round > GRACE_ROUNDS * edges.slack


def _median(edges: Neighborhood, distances: Floats, among: Mask) -> Floats:
    """Return the median distance at each edge's receiver, or infinity with too few neighbors."""
    has_enough = edges.total(among & edges.is_neighbor) >= LEAST_FOR_RANKING
    return np.where(has_enough, edges.median(distances, among), np.inf)[edges.receivers]
