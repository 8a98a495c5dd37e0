"""The receiving half of a round: the screens, then the aggregator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask, Neighborhood
from flwr_fjdgd.core.graphs.participation import Absence
from flwr_fjdgd.core.mixing.aggregators import Aggregator
from flwr_fjdgd.core.mixing.edge_counts import EdgeCounts, MessageStatus
from flwr_fjdgd.core.mixing.inbox import Inbox, Messages, weighted_sums
from flwr_fjdgd.core.mixing.screens import RejectInvalid, Screen
from flwr_fjdgd.core.state import map_leaves, select
from flwr_fjdgd.errors import InputError

DENSE_AGENTS = 32  # Up to this many agents, a dense product is faster than a sparse one.


class Defense(NamedTuple):
    screens: Sequence[Screen] = ()
    aggregator: Aggregator = Aggregator()


class MixerState(NamedTuple):
    counts: EdgeCounts
    center: Tensor | None  # Under a defense, each agent's previous mix.
    longest_step: Floats | None  # Under a defense, each agent's largest step so far.
    screens: dict[str, Any]
    former: Tensor | None = None  # The counts of edges that the graph no longer has.


class Mixer:
    """Screens and aggregates a block's incoming messages, and keeps the defense's state."""

    has_fixed_weights = True

    def __init__(
        self,
        edges: Neighborhood,
        center: Tensor,
        screens: Sequence[Screen] = (),
        defense: Defense | None = None,
        exchanges: int = 1,
    ) -> None:
        """Set up the screens and the aggregator for the messages that arrive along `edges`.

        `screens` run before the defense's screens, and must end with `RejectInvalid` if there are
        any. A `defense` measures distances from the previous mix, and from `center` in the first
        exchange.
        """
        self.edges, self.exchanges = edges, exchanges
        self.screens = [*(screens or [RejectInvalid()]), *(defense.screens if defense else ())]
        self.aggregator = defense.aggregator if defense else Aggregator()
        self.state = self._first_state(center if defense else None)
        is_whole = len(edges.agents) == edges.network_size and len(edges.weights) == 1
        is_plain = is_whole and self.has_fixed_weights and not (screens or defense)
        self._full_mix = _full_mix(edges, center) if is_plain else None

    def _first_state(self, center: Tensor | None) -> MixerState:
        return MixerState(
            EdgeCounts.zeros(self.edges),
            center,
            None if center is None else np.zeros(len(center)),
            {screen.name: screen.start(self.edges) for screen in self.screens},
        )

    def restore(self, state: MixerState, pairs: Indices | None) -> None:
        """Load a saved state, and carry it over to the current graph if the edges have changed.

        `pairs` are the (receiver, sender) edges at the time of saving, and None means the run's
        initial edges. An edge that remains keeps its counts and screen states. A new edge starts
        afresh.
        """
        pairs = self.edges.first_pairs if pairs is None else pairs
        if np.array_equal(pairs, self.edges.pairs):
            self.state = state
            return
        now, before = (self.edges.pairs[:, None] == pairs).all(axis=2).nonzero()

        def carried(_: str, fresh: Any, saved: Any) -> Any:
            lengths = (*np.shape(saved)[:1], *np.shape(fresh)[:1])
            if lengths != (len(pairs), len(self.edges.pairs)):
                return saved
            fresh[now] = saved[before]
            return fresh

        gone = torch.from_numpy(np.delete(np.column_stack([pairs, *state.counts]), before, axis=0))
        fresh = self._first_state(None)
        self.state = state._replace(
            counts=map_leaves(carried, fresh.counts, state.counts),
            screens=map_leaves(carried, fresh.screens, state.screens),
            former=gone if state.former is None else torch.cat([state.former.cpu(), gone]),
        )

    def mix(
        self,
        own: Tensor,
        messages: Sequence[Messages],
        round: int,
        exchange: int,
        absence: Absence | None,
        on_stale: Callable[[Inbox, Mask], None] = lambda *_: None,
    ) -> Tensor:
        """Screen and aggregate one exchange's messages, and return each agent's mix.

        With an `absence`, `on_stale` is called with the screened inbox and a mask of the edges
        whose senders are absent.
        """
        counts, center, _, states, former = self.state
        if self._full_mix and not absence:  # One matrix product is several times faster.
            np.add(counts.expected, 1, out=counts.expected)
            return self._full_mix(own)
        inbox = self._inbox(own, messages, round, exchange)
        if absence:
            takes_part = ~absence.now[self.edges.agents]
            is_due = takes_part[inbox.receivers] & ~absence.always[inbox.senders]
            inbox.weigh(is_due, MessageStatus.UNEXPECTED)
        states = self._screen(inbox, states, round)
        counts.add(inbox.statuses, round)
        mixed, own = self.aggregator.mix(inbox), inbox.own
        if not isinstance(mixed, Tensor) or mixed.shape != own.shape:
            raise InputError(
                f"{type(self.aggregator).__name__}.mix must return a tensor with the shape of "
                f"inbox.own, {tuple(own.shape)}."
            )
        after: Any = (None, None, states) if center is None else (mixed, inbox.longest_step, states)
        if absence:  # Absent agents keep their state, whether it is per agent or per edge.
            on_stale(inbox, absence.now[inbox.senders])
            for rows in (~takes_part, ~takes_part[inbox.receivers]):
                after = select(rows, self.state[1:4], after)
        self.state = MixerState(counts, after[0], after[1], after[2], former)
        return mixed

    def trial(
        self, own: Tensor, messages: Sequence[Messages], round: int, repeats: int
    ) -> tuple[Tensor, Inbox]:
        """Simulate receiving `messages` in `repeats` exchanges, and return the last mix and inbox.

        The mixer's state does not change.
        """
        states = self.state.screens
        for _ in range(repeats):
            states = self._screen(
                inbox := self._inbox(own, messages, round, self.exchanges), states, round
            )
        return self.aggregator.mix(inbox), inbox

    def _inbox(self, own: Tensor, messages: Sequence[Messages], round: int, exchange: int) -> Inbox:
        inbox = self._collect(own, messages, round)
        inbox.center, inbox.longest_before = self.state.center, self.state.longest_step
        inbox.exchange, inbox.is_last = exchange, exchange == self.exchanges
        return inbox

    def _screen(self, inbox: Inbox, states: dict[str, Any], round: int) -> dict[str, Any]:
        return {each.name: _apply(each, inbox, states[each.name], round) for each in self.screens}

    def _collect(self, own: Tensor, messages: Sequence[Messages], round: int) -> Inbox:
        return Inbox.collect(self.edges, own, messages, round)

    def table(self) -> Indices:
        """Return each edge's message counts, former edges included, as `edge_counts.COLUMNS`."""
        table, former = self.state.counts.table(self.edges), self.state.former
        return table if former is None else np.concatenate([table, former.numpy(force=True)])


class CountingMixer(Mixer):
    """A mixer for messages with an unmixed last column: the sender's number of examples."""

    has_fixed_weights = False

    def mix(self, own: Tensor, *others: Any) -> Tensor:
        return torch.cat([super().mix(own, *others), own[:, -1:]], dim=1)

    def _collect(self, own: Tensor, messages: Sequence[Messages], round: int) -> Inbox:
        inbox = super()._collect(own, messages, round)
        counts = inbox.table[:, -1].nan_to_num(0).clamp(min=0).double().numpy(force=True)
        return replace(inbox, table=inbox.table[:, :-1], examples=counts[inbox.rows])


class WeightedMixer(CountingMixer):
    """A mixer whose consensus weighs each agent by its number of examples, n.

    With degrees d, wᵢⱼ = min(1/(1 + dᵢ), nⱼ/(nᵢ(1 + dⱼ))). A sender that lies about n thus gets a
    weight of at most 1/(1 + dᵢ).
    """

    def _collect(self, own: Tensor, messages: Sequence[Messages], round: int) -> Inbox:
        edges, inbox = self.edges, super()._collect(own, messages, round)
        assert inbox.examples is not None
        mine, most = (
            inbox.examples[~edges.is_neighbor][edges.receivers],
            1 / edges.counts[edges.receivers],
        )
        share = np.divide(
            inbox.examples, mine * (1 + edges.sender_degrees), most.copy(), where=mine > 0
        )
        weights = np.minimum(most, share) * (edges.is_neighbor & (inbox.weights > 0))
        weights[~edges.is_neighbor] = 1 - edges.total(weights)
        return replace(inbox, weights=weights)


def _apply(screen: Screen, inbox: Inbox, state: Any, round: int) -> Any:
    """Run a screen on the inbox, apply its trust, and return the screen's next state."""
    verdict = screen.trust(inbox, state, round)
    trust = np.asarray(verdict[0]) if isinstance(verdict, tuple) and len(verdict) == 2 else None
    if trust is None or trust.shape != inbox.statuses.shape or type(verdict[1]) is not type(state):
        raise InputError(
            f"{type(screen).__name__}.trust must return two things: an array with an entry for "
            f"each of the {len(inbox.statuses)} edges, and a state of the type that start gave."
        )
    inbox.weigh(trust, screen.status)
    return verdict[1]


def _full_mix(edges: Neighborhood, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return x ↦ Wx for a block that is the whole of a fixed graph, with no message left out."""
    (weights,) = edges.weights
    if edges.network_size > DENSE_AGENTS:
        return partial(weighted_sums, rows=edges.senders, weights=weights, offsets=edges.offsets)
    matrix = like.new_zeros(edges.network_size, edges.network_size)
    matrix[edges.receivers, edges.senders] = like.new_tensor(weights)
    return matrix.mm
