"""Received messages and their weighted mean. A left-out message's weight goes to the receiver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask, Neighborhood
from flwr_fjdgd.core.mixing.edge_counts import MessageStatus

# No trained model has a norm this large, and its square still fits in float32.
HUGE_NORM = 1e12
ROUNDING = 1e-5  # Distances below this fraction of a model's norm are rounding error.
COMPILED_EDGES = 200  # Above this many edges, a compiled loop repays its loading time.
GATHERED_NUMBERS = 2**22
COPIED_COLUMNS = 2**17

Bytes = NDArray[np.uint8]


class Messages(NamedTuple):
    """A batch of messages: a row of `values` for each sender, meant for all its neighbors.

    With `targets`, there is a row for each target instead, which all the senders send to that
    target. If the messages are compressed, `changes` holds the encoded bytes and `values` the
    decoded rows. `values` may be the last rows of a preallocated `table`, whose first rows the
    receiver may fill with its own messages to save a copy.
    """

    senders: Indices
    values: Tensor
    targets: Indices | None = None
    changes: Bytes | None = None
    table: Tensor | None = None

    def take(self, rows: Indices) -> "Messages":
        changes = None if self.changes is None else self.changes[rows]
        return Messages(self.senders[rows], self.values[rows], changes=changes)


def well_formed(values: object, rows: int, like: Tensor) -> Tensor:
    """Return `values` if it is a tensor of `rows` rows as wide as `like`, and otherwise NaNs.

    One screen then catches both misshapen and non-finite messages.
    """
    if isinstance(values, Tensor) and values.shape == (rows, like.shape[1]):
        return values.detach().to(like)
    return like.new_full((rows, like.shape[1]), torch.nan)


def _has_room(table: Tensor, own: Tensor, rows: int) -> bool:
    return (table.shape, table.dtype, table.device) == ((rows, own.shape[1]), own.dtype, own.device)


def norms(rows: Tensor) -> Floats:
    return torch.linalg.vector_norm(rows, dim=1).numpy(force=True)


def is_valid_norm(norms: Floats, max_norm: float = 0) -> Mask:
    """Return which norms are finite and within both `HUGE_NORM` and `max_norm`, if that is set."""
    return norms <= min(max_norm or HUGE_NORM, HUGE_NORM)


def weighted_sums(table: Tensor, rows: Indices, weights: Floats, offsets: Indices) -> Tensor:
    """Return S @ `table`, for the CSR matrix S with the given `weights`, `rows` and `offsets`.

    `rows` are S's column indices. Rows of the table that they do not name may hold anything.
    """
    if table.shape[1] > COPIED_COLUMNS and not table.is_contiguous():  # torch would copy it whole.
        sums = table.new_empty(len(offsets), table.shape[1])
        for part, columns in zip(*(t.split(COPIED_COLUMNS, 1) for t in (sums, table)), strict=True):
            part.copy_(weighted_sums(columns, rows, weights, offsets))
        return sums
    return embedding_bag(
        torch.as_tensor(rows, device=table.device),
        table,
        torch.as_tensor(offsets, device=table.device),
        mode="sum",
        per_sample_weights=torch.from_numpy(weights).to(table),
    )


@dataclass
class Inbox:
    """The messages that a block of agents got in one exchange, as a defense sees them.

    Arrays have an entry for each edge into the block. Each agent has an edge from itself, which no
    screen can take away. A message is all of a rule's channels side by side.

    Attributes
    ----------
    edges : Neighborhood
        The edges into the block.
    weights : numpy.ndarray
        Each edge's Metropolis weight.
    trust : numpy.ndarray or None
        Each edge's trust from the screens. It is None if they have only kept or rejected messages,
        which `heard` tells.

    Examples
    --------
    >>> from flwr_fjdgd import Aggregator, Inbox, simulate
    >>> class Look(Aggregator):
    ...     def mix(self, inbox: Inbox):
    ...         print(tuple(inbox.own.shape), inbox.senders[inbox.receivers == 0])
    ...         return inbox.mix()
    >>> run = simulate(defense=Look, num_rounds=1)
    (10, 15) [0 1 9]
    """

    edges: Neighborhood
    table: Tensor  # One row for each distinct message, the block's own first.
    rows: Indices  # Each edge's row in the table, or −1 if no message came.
    weights: Floats
    statuses: Indices
    trust: Floats | None = None  # The product of the screens' trusts. None if all are boolean.
    center: Tensor | None = None  # Under a defense, each agent's mix in the previous exchange.
    longest_before: Floats | None = None  # Under a defense, each agent's largest earlier step.
    exchange: int = 1  # The number of this exchange within its round.
    is_last: bool = True  # Whether this is the round's last exchange.
    examples: Floats | None = None  # Each sender's claimed number of examples, if it is sent.

    @classmethod
    def collect(
        cls, edges: Neighborhood, own: Tensor, mail: Sequence[Messages], round: int
    ) -> "Inbox":
        """Build a block's inbox from its `own` messages and those from outside, the `mail`."""
        row_of = np.full(edges.network_size, -1)
        row_of[edges.agents] = np.arange(len(own))
        rows, parts, start = row_of[edges.senders], [own], len(own)
        for senders, values, targets, *_ in mail:
            keys = senders if targets is None else targets
            row_of.fill(-1)
            row_of[keys] = np.arange(start, start + len(keys))
            if targets is None:
                found = row_of[edges.senders]
            else:
                for_receiver = row_of[edges.agents[edges.receivers]]
                found = np.where(np.isin(edges.senders, senders), for_receiver, -1)
            rows = np.where((found >= 0) & edges.is_neighbor, found, rows)
            parts.append(well_formed(values, len(keys), own))
            start += len(keys)
        table = mail[0].table if len(mail) == 1 else None
        if table is not None and _has_room(table, own, start):
            table[: len(own)] = own
        else:
            table = torch.cat(parts) if mail else own
        weights = edges.weights_in(round)
        statuses = np.where(
            weights > 0,
            np.where(rows >= 0, MessageStatus.USED, MessageStatus.MISSED),
            MessageStatus.UNEXPECTED,
        )
        return cls(edges, table, rows, weights, statuses)

    @property
    def own(self) -> Tensor:
        """The block's own messages, [agents, width]."""
        return self.table[: len(self.edges.agents)]

    @property
    def receivers(self) -> Indices:
        """Each edge's receiver, as a row of the block."""
        return self.edges.receivers

    @property
    def senders(self) -> Indices:
        """Each edge's sender, by its number in the graph."""
        return self.edges.senders

    @property
    def heard(self) -> Mask:
        """Whether each edge has a message in use: one that arrived and that no screen left out."""
        return np.equal(self.statuses, MessageStatus.USED)

    @property
    def has_come(self) -> Mask:
        """Whether each edge has a valid message, even one that a defense has rejected."""
        return self.statuses >= MessageStatus.REJECTED

    @cached_property
    def norms(self) -> Floats:
        """The Euclidean norm of each distinct message, in the order of the rows of `table`."""
        return norms(self.table)

    def messages(self, row: int) -> Tensor:
        """Return the messages in use for the agent in this row of the block, its own included."""
        edges = slice(start := self.edges.offsets[row], start + self.edges.counts[row])
        return self.table[self.rows[edges][self.statuses[edges] == MessageStatus.USED]]

    def weigh(self, trust: Floats | Mask, status: MessageStatus) -> None:
        """Scale each edge's weight by its `trust`. At 0, leave the message out with `status`."""
        is_refused = ~(trust > 0) & self.edges.is_neighbor
        np.minimum(self.statuses, status, out=self.statuses, where=is_refused)
        if trust.dtype != bool:
            shares = np.where(trust > 0, np.minimum(trust, 1.0), 0.0)
            self.trust = shares if self.trust is None else self.trust * shares

    def mix(self) -> Tensor:
        """Return each agent's weighted mean xᵢ + Σ wᵢⱼ·trustᵢⱼ·(xⱼ − xᵢ) of the messages in use."""
        return self.mix_by(self.weights if self.trust is None else self.weights * self.trust)

    def mix_by(self, weights: Floats) -> Tensor:
        """Return each agent's mean of the messages in use, under these per-edge `weights`.

        The agent's own message gets the weight that is missing for a sum of 1.
        """
        edges = self.edges
        if weights is not self.weights:
            weights = weights + ~edges.is_neighbor * (1 - edges.total(weights))[edges.receivers]
        rows = np.where(self.heard, self.rows, edges.receivers)
        return weighted_sums(self.table, rows, weights, edges.offsets)

    @cached_property
    def from_center(self) -> Floats:
        """Each message's distance from its receiver's center, which is its previous mix.

        A distance within rounding error counts as 0. Honest messages, the agent's own included, lie
        about one step from the center. Measured from the agent's own message instead, an attacker
        that mirrors that message would look closer than any honest neighbor.
        """
        assert self.center is not None
        distances = self.distances(self.center, self.has_come)
        distances[distances <= ROUNDING * self.norms[self.receivers]] = 0
        return distances

    @cached_property
    def longest_step(self) -> Floats:
        """Each agent's largest training step so far, measured from its center to its message."""
        assert self.longest_before is not None
        return np.fmax(self.longest_before, self.from_center[~self.edges.is_neighbor])

    @cached_property
    def expected_step(self) -> Floats:
        """The length that each edge's receiver expects of an honest step: its own largest step.

        A round of training moves farther with more examples, so an agent with fewer than all of its
        neighbors scales its step up. An agent that has never moved uses the distance to its nearest
        neighbor.
        """
        edges, expected_step = self.edges, self.longest_step

        def least(values: Floats) -> Floats:
            among = np.where(self.has_come & edges.is_neighbor, values, np.inf)
            return np.nan_to_num(np.minimum.reduceat(among, edges.offsets), posinf=0)

        if self.examples is not None:
            own = np.maximum(self.examples[~edges.is_neighbor], 1)
            expected_step = expected_step * np.maximum(least(self.examples) / own, 1)
        return np.where(expected_step > 0, expected_step, least(self.from_center))[edges.receivers]

    def distances(self, centers: Tensor, among: Mask | None = None) -> Floats:
        """Return each message's distance from its receiver's row of `centers`.

        Edges outside the mask `among`, by default those with no message in use, get infinity.
        """
        rows, receivers = self.rows, self.edges.receivers
        if centers.is_cpu and len(rows) > COMPILED_EDGES:
            from flwr_fjdgd.core.mixing.distances import row_distances  # Loads a compiler.

            table, near = (tensor.contiguous().numpy() for tensor in (self.table, centers))
            found = row_distances(table, rows, near, receivers)
        elif (chunk := GATHERED_NUMBERS // centers.shape[1]) < 4:
            pairs_of = zip(rows.tolist(), receivers.tolist(), strict=True)
            found = np.concatenate([norms(self.table[j] - centers[i, None]) for j, i in pairs_of])
        else:
            pairs = torch.from_numpy(np.stack([rows, receivers])).split(chunk, dim=1)
            found = np.concatenate([norms(self.table[j] - centers[i]) for j, i in pairs])
        return np.where(self.heard if among is None else among, found.astype(float), np.inf)
