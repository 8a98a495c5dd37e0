"""Published defenses to measure ours against. They go by distance to the agent's message."""

import math

import numpy as np
from torch import Tensor

from flwr_fjdgd.core.defense.defenses import shortening
from flwr_fjdgd.core.graphs.network import Floats, Mask
from flwr_fjdgd.core.mixing.aggregators import Aggregator
from flwr_fjdgd.core.mixing.edge_counts import MessageStatus
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.core.mixing.screens import Screen

ROUNDING = 1e-9


class OracleDefense(Screen):
    """A defense that is told b, each agent's true weight on its attackers."""

    def __init__(self, hostile_weight: Floats) -> None:
        self.hostile_weight = hostile_weight

    def farthest(self, inbox: Inbox, distances: Floats, times: int) -> Mask:
        """Mark each agent's farthest messages, until they weigh `times` b."""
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
    """Clip at the largest distance left once the farthest weight 2b is set aside.

    Gaucher, Dieuleveut and Hendrikx, ICML 2025.
    """

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Floats, None]:
        distances = inbox.distances(inbox.own)
        left = np.where(inbox.heard & ~self.farthest(inbox, distances, 2), distances, 0)
        radius = np.maximum.reduceat(left, inbox.edges.offsets)
        return shortening(distances, radius[inbox.receivers]), None


class NearestNeighbors(OracleDefense):
    """NNA: drop the farthest weight b (Farhadkhani et al., on a graph as by Gaucher et al.)."""

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        return ~self.farthest(inbox, inbox.distances(inbox.own), 1), None


class Balance(Screen, Aggregator):
    """Accept ‖d‖ ≤ 0.3·exp(−t/T)·‖x‖, and go half of the way to their mean (Fang et al.)."""

    def __init__(self, num_rounds: int) -> None:
        self.rounds = num_rounds

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Mask, None]:
        radius = 0.3 * math.exp(-round / self.rounds) * inbox.norms[inbox.receivers]
        return inbox.distances(inbox.own) <= radius, None

    def mix(self, inbox: Inbox) -> Tensor:
        edges, accepted = inbox.edges, inbox.heard & inbox.edges.is_neighbor
        return inbox.mix_by(accepted / np.maximum(2 * edges.total(accepted), 1)[edges.receivers])
