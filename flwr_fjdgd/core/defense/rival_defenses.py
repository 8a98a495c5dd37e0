"""Published defenses, as baselines. They judge a message by its distance to the agent's own."""

import math

import numpy as np
from torch import Tensor

from flwr_fjdgd.core.defense.defenses import clipping_factors
from flwr_fjdgd.core.graphs.graph import Floats, Mask
from flwr_fjdgd.core.mixing.aggregators import Aggregator
from flwr_fjdgd.core.mixing.edge_counts import MessageStatus
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.core.mixing.screens import Screen

ROUNDING = 1e-9


class OracleDefense(Screen):
    """The base of defenses that are told b, each agent's true total weight on attackers."""

    def __init__(self, hostile_weight: Floats) -> None:
        self.hostile_weight = hostile_weight

    def farthest(self, inbox: Inbox, distances: Floats, times: int) -> Mask:
        """Mark each agent's farthest messages, until their total weight reaches `times` · b."""
        edges, weights = inbox.edges, inbox.weights * (inbox.heard & inbox.edges.is_neighbor)
        order = np.lexsort((-distances, edges.receivers))
        before = np.cumsum(weights[order]) - weights[order]
        farther = np.empty_like(weights)
        farther[order] = before - before[edges.offsets][edges.receivers]
        # A message that is not finite is the farthest of all.
        budget = times * self.hostile_weight - edges.total(
            inbox.weights * (inbox.statuses == MessageStatus.INVALID)
        )
        return (weights > 0) & (farther < budget[edges.receivers] - ROUNDING)


class CSPlus(OracleDefense):
    """CS+: clip at the largest distance left after the farthest messages of total weight 2b.

    Gaucher, Dieuleveut and Hendrikx, ICML 2025.
    """

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Floats, None]:
        distances = inbox.distances(inbox.own)
        left = np.where(inbox.heard & ~self.farthest(inbox, distances, 2), distances, 0)
        radius = np.maximum.reduceat(left, inbox.edges.offsets)
        return clipping_factors(distances, radius[inbox.receivers]), None


class NearestNeighbors(OracleDefense):
    """Nearest-neighbor averaging (NNA): drop the farthest messages, of total weight b.

    It is from Farhadkhani et al., and adapted to a graph as by Gaucher et al.
    """

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        return ~self.farthest(inbox, inbox.distances(inbox.own), 1), None


class Balance(Screen, Aggregator):
    """BALANCE (Fang et al.): move halfway to the mean of the messages near the agent's own.

    In round t of T, a message is near if its distance from the own x is at most 0.3·exp(−t/T)·‖x‖.
    """

    def __init__(self, num_rounds: int) -> None:
        self.rounds = num_rounds

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        radius = 0.3 * math.exp(-round / self.rounds) * inbox.norms[inbox.receivers]
        return inbox.distances(inbox.own) <= radius, None

    def mix(self, inbox: Inbox) -> Tensor:
        edges, accepted = inbox.edges, inbox.heard & inbox.edges.is_neighbor
        return inbox.mix_by(accepted / np.maximum(2 * edges.total(accepted), 1)[edges.receivers])
