"""The receiving half of a round: the screens, then the aggregator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.aggregators import Aggregator
from flwr_fjdgd.core.edge_counts import EdgeCounts, Fate
from flwr_fjdgd.core.inbox import Inbox, Mail, weighted_sums
from flwr_fjdgd.core.network import Indices, Neighborhood
from flwr_fjdgd.core.participation import Absence
from flwr_fjdgd.core.screens import Screen, Sound
from flwr_fjdgd.core.state import select
from flwr_fjdgd.errors import InputError

DENSE_AGENTS = 32  # Up to here a dense product is the faster one.


class Defense(NamedTuple):
    screens: Sequence[Screen] = ()
    aggregator: Aggregator = Aggregator()


class MixerState(NamedTuple):
    counts: EdgeCounts
    center: Tensor | None  # The last mix, under a defense.
    screens: dict[str, Any]


class Mixer:
    def __init__(
        self,
        edges: Neighborhood,
        center: Tensor,
        screens: Sequence[Screen] = (),
        defense: Defense | None = None,
    ) -> None:
        """`screens` come before the defense's, and end with `Sound` if there are any."""
        self.edges = edges
        self.screens = [*(screens or [Sound()]), *(defense.screens if defense else ())]
        self.aggregator = defense.aggregator if defense else Aggregator()
        self.state = MixerState(
            EdgeCounts.zeros(edges),
            center if defense else None,
            {screen.name: screen.start(edges) for screen in self.screens},
        )
        is_whole = len(edges.agents) == edges.network_size and len(edges.weights) == 1
        self._full_mix = _full_mix(edges, center) if is_whole and not (screens or defense) else None

    def mix(
        self, own: Tensor, mail: Sequence[Mail], round: int, exchange: int, absence: Absence | None
    ) -> Tensor:
        counts, center, states = self.state
        if self._full_mix and not absence:  # With nothing to screen, it is several times faster.
            np.add(counts.expected, 1, out=counts.expected)
            return self._full_mix(own)
        inbox = self._collect(own, mail, round)
        own = inbox.own
        inbox.center, inbox.exchange = center, exchange
        if absence:
            takes_part = ~absence.now[self.edges.agents]
            is_due = takes_part[inbox.receivers] & ~absence.always[inbox.senders]
            inbox.weigh(is_due, Fate.UNEXPECTED)
        states = {s.name: _apply(s, inbox, states[s.name], round) for s in self.screens}
        counts.add(inbox.fates, round)
        mixed = self.aggregator.mix(inbox)
        if not isinstance(mixed, Tensor) or mixed.shape != own.shape:
            raise InputError(
                f"{type(self.aggregator).__name__}.mix must return a tensor with the shape of "
                f"inbox.own, {tuple(own.shape)}."
            )
        after = (None if center is None else mixed, states)
        if absence:  # A state has an entry for each agent, or for each edge.
            for rows in (~takes_part, ~takes_part[inbox.receivers]):
                after = select(rows, (center, self.state.screens), after)
        self.state = MixerState(counts, *after)
        return mixed

    def _collect(self, own: Tensor, mail: Sequence[Mail], round: int) -> Inbox:
        return Inbox.collect(self.edges, own, mail, round)

    def table(self) -> Indices:
        """Return what became of each edge's messages, in rows of `edge_counts.COLUMNS`."""
        return self.state.counts.table(self.edges)


class WeightedMixer(Mixer):
    """wᵢⱼ = min(1/(1 + dᵢ), nⱼ/(nᵢ(1 + dⱼ))), whose consensus weighs each agent by its n.

    A message's last column is its sender's n. A lie about it gains at most the first weight.
    """

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._full_mix = None

    def mix(self, own: Tensor, *others: Any) -> Tensor:
        return torch.cat([super().mix(own, *others), own[:, -1:]], dim=1)

    def _collect(self, own: Tensor, mail: Sequence[Mail], round: int) -> Inbox:
        edges, inbox = self.edges, super()._collect(own, mail, round)
        counts = inbox.table[:, -1].nan_to_num(0).clamp(min=0).double().numpy(force=True)
        mine, theirs = counts[edges.receivers], counts[inbox.rows]
        most = 1 / edges.counts[edges.receivers]
        share = np.divide(theirs, mine * (1 + edges.sender_degrees), most.copy(), where=mine > 0)
        weights = np.minimum(most, share) * (edges.is_neighbor & (inbox.weights > 0))
        weights[~edges.is_neighbor] = 1 - edges.total(weights)
        return replace(inbox, table=inbox.table[:, :-1], weights=weights)


def _apply(screen: Screen, inbox: Inbox, state: Any, round: int) -> Any:
    verdict = screen.trust(inbox, state, round)
    trust = np.asarray(verdict[0]) if isinstance(verdict, tuple) and len(verdict) == 2 else None
    if trust is None or trust.shape != inbox.fates.shape or type(verdict[1]) is not type(state):
        raise InputError(
            f"{type(screen).__name__}.trust must return two things: an array with an entry for "
            f"each of the {len(inbox.fates)} edges, and a state of the type that start gave."
        )
    inbox.weigh(trust, screen.fate)
    return verdict[1]


def _full_mix(edges: Neighborhood, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return x ↦ Wx for a block that is the whole of a fixed network, with nothing left out."""
    (weights,) = edges.weights
    if edges.network_size > DENSE_AGENTS:
        return partial(weighted_sums, rows=edges.senders, weights=weights, offsets=edges.offsets)
    matrix = like.new_zeros(edges.network_size, edges.network_size)
    matrix[edges.receivers, edges.senders] = like.new_tensor(weights)
    return matrix.mm
