"""Aggregators turn the messages that passed the screens into each agent's mix."""

import math

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.mixing.inbox import GATHERED_NUMBERS, Inbox

LEAST_FOR_RANKING = 3  # A median of fewer neighbors only keeps honest agents apart.


class Aggregator:
    """The base of defenses that combine messages in their own way, by default a weighted mean.

    Examples
    --------
    Give the class as `defense`. This one takes the median of each coordinate:

    >>> import torch
    >>> from flwr_fjdgd import Aggregator, simulate
    >>> class Middle(Aggregator):
    ...     def mix(self, inbox):
    ...         rows = range(len(inbox.own))
    ...         return torch.stack([inbox.messages(row).median(dim=0).values for row in rows])
    >>> simulate(defense=Middle, topology="complete", num_rounds=5)
    <Run: 10 agents, 5 rounds>
    """

    least_neighbors = 0  # An agent with fewer takes the weighted mean.

    def mix(self, inbox: Inbox) -> Tensor:
        """Combine each agent's messages into one, and return the mixes as [agents, width]."""
        return inbox.mix()


class Median(Aggregator):
    """The median of own and received values, coordinate by coordinate (BRIDGE-M)."""

    least_neighbors = LEAST_FOR_RANKING

    def mix(self, inbox: Inbox) -> Tensor:
        edges, mixed = inbox.edges, inbox.mix()
        received = inbox.heard & edges.is_neighbor
        counts = edges.total(received).astype(int)
        for count in np.unique(counts[counts >= LEAST_FOR_RANKING]):  # Batched by count.
            agents = torch.from_numpy(np.flatnonzero(counts == count))
            rows = inbox.rows[received & (counts == count)[edges.receivers]].reshape(-1, count)
            width = max(1, GATHERED_NUMBERS // rows.size)
            for start in range(0, mixed.shape[1], width):
                columns = inbox.table[:, start : start + width]
                mixed[agents, start : start + width] = self.reduce(
                    columns[agents], columns[torch.from_numpy(rows)]
                )
        return mixed

    def reduce(self, own: Tensor, received: Tensor) -> Tensor:
        """Combine `own` [agents, width] and `received` [agents, neighbors, width] into mixes."""
        return median(torch.cat([own[:, None], received], dim=1))


class TrimmedMean(Median):
    """The coordinate-wise mean of the own value and the trimmed received values (BRIDGE-T)."""

    def __init__(self, trim: float) -> None:
        self.trim = trim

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
