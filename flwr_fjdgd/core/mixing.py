"""Messages, and their weighted mean. One that is left out gives its weight to the receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from flwr_fjdgd.core.network import Floats, Indices, Mask, Neighborhood

# No trained model is this long, and float32 can still square what is.
HUGE_NORM = 1e12
DENSE_AGENTS = 32  # Up to here a dense product is the faster one.
COMPILED_EDGES = 200  # From here on a compiled loop repays its loading.
GATHERED_NUMBERS = 2**22


class Mail(NamedTuple):
    """A row of `values` for each sender, meant for all its neighbors.

    With `targets`, there is a row for each target instead, which all the senders give it.
    """

    senders: Indices
    values: Tensor
    targets: Indices | None = None


def well_formed(values: object, rows: int, like: Tensor) -> Tensor:
    """Turn a misshapen message into NaN, so that one screen catches both."""
    if isinstance(values, Tensor) and values.shape == (rows, like.shape[1]):
        return values.detach().to(like)
    return like.new_full((rows, like.shape[1]), torch.nan)


def norms(rows: Tensor) -> Floats:
    return torch.linalg.vector_norm(rows, dim=1).numpy(force=True)


def is_sound(norms: Floats, max_norm: float = 0) -> Mask:
    """Tell which norms are finite and within the limit, or within reason if there is none."""
    return norms <= min(max_norm or HUGE_NORM, HUGE_NORM)


def weighted_sums(table: Tensor, rows: Indices, weights: Floats, offsets: Indices) -> Tensor:
    """Multiply by a sparse matrix, given by its rows' entries. Unnamed rows may hold anything."""
    return embedding_bag(
        torch.as_tensor(rows, device=table.device),
        table,
        torch.as_tensor(offsets, device=table.device),
        mode="sum",
        per_sample_weights=torch.from_numpy(weights).to(table),
    )


def full_mix(edges: Neighborhood, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Return x ↦ Wx for a block that is the whole of a fixed network, with nothing left out."""
    (weights,) = edges.weights
    if edges.network_size > DENSE_AGENTS:
        return partial(weighted_sums, rows=edges.senders, weights=weights, offsets=edges.offsets)
    matrix = like.new_zeros(edges.network_size, edges.network_size)
    matrix[edges.receivers, edges.senders] = like.new_tensor(weights)
    return matrix.mm


@dataclass
class Inbox:
    """What a block of agents got in one round. The arrays have an entry for each edge."""

    edges: Neighborhood
    table: Tensor  # Each message once, the block's own first.
    rows: Indices  # Where in the table, or −1 if nothing came.
    weights: Floats
    heard: Mask  # Whether there is a message to use.

    @classmethod
    def collect(cls, edges: Neighborhood, own: Tensor, mail: Sequence[Mail], round: int) -> "Inbox":
        row_of = np.full(edges.network_size, -1)
        row_of[edges.agents] = np.arange(len(own))
        rows, parts, start = row_of[edges.senders], [own], len(own)
        for senders, values, targets in mail:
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
        table = torch.cat(parts) if mail else own
        weights = edges.weights_in(round)
        return cls(edges, table, rows, weights, heard=(rows >= 0) & (weights > 0))

    @property
    def own(self) -> Tensor:
        return self.table[: len(self.edges.agents)]

    @cached_property
    def norms(self) -> Floats:
        return norms(self.table)

    def leave_out(self, which: Mask) -> Mask:
        """Ignore these edges' messages, and return those that were in use until now."""
        left_out = self.heard & which & self.edges.is_neighbor
        self.heard ^= left_out
        return left_out

    def mix(self, trust: Floats | None = None) -> Tensor:
        """xᵢ + Σ wᵢⱼ·trustᵢⱼ·(xⱼ − xᵢ), over the messages in use."""
        edges, weights = self.edges, self.weights
        if trust is not None:
            weights = weights * trust
            weights[~edges.is_neighbor] += 1 - edges.total(weights)
        rows = np.where(self.heard, self.rows, edges.receivers)
        return weighted_sums(self.table, rows, weights, edges.offsets)

    def distances(self, centers: Tensor) -> Floats:
        """Return how far each message in use is from its receiver's center."""
        rows, receivers = self.rows, self.edges.receivers
        if centers.is_cpu and len(rows) > COMPILED_EDGES:
            from flwr_fjdgd.core.distances import row_distances  # Loads a compiler.

            table, near = (tensor.contiguous().numpy() for tensor in (self.table, centers))
            found = row_distances(table, rows, near, receivers)
        else:
            chunk = max(1, GATHERED_NUMBERS // centers.shape[1])
            pairs = torch.from_numpy(np.stack([rows, receivers])).split(chunk, dim=1)
            found = np.concatenate([norms(self.table[j] - centers[i]) for j, i in pairs])
        return np.where(self.heard, found.astype(float), np.inf)
