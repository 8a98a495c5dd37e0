"""Agents' samples, and their packing into groups for batched arithmetic."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices

GROUP_BYTES = 2**28  # The limit on a group's samples, which bounds a gradient's memory.
MOST_PADDING = 1.15


class DeclaredFacts(NamedTuple):
    """The row counts and feature-norm bound of a table that is used with differential privacy.

    The table's ranges and categories are declared in advance, so all fields but `is_blank` are
    public: no cell's value changes them.
    """

    train: list[int]  # Each agent's number of training rows, counting the unlabeled ones.
    test: list[int]  # Each agent's number of test rows, counting the unlabeled ones.
    squared_radius: float  # The largest possible squared norm of a row's features.
    # Whether each agent has no labeled training row. Such an agent keeps one row, with weight 0.
    is_blank: list[bool]


@dataclass(frozen=True)
class Dataset:
    """One pool of samples, and the rows of it that each agent trains and tests on."""

    features: Tensor
    targets: Tensor  # Class numbers, or real numbers if there are no classes.
    classes: list[str]
    names: list[str]
    train: list[Indices]
    test: list[Indices]
    declared: DeclaredFacts | None = None
    scaling: tuple[Tensor, Tensor] | None = None  # The mean and deviation of a user's own samples.
    subjects: Indices | None = None  # Each row's, if several rows may be of one.

    def sizes(self, split: str) -> list[int]:
        """Return each agent's number of rows in the split "train" or "test".

        With `declared` sizes, for differential privacy, the count includes unlabeled rows.
        """
        return list(
            getattr(self.declared, split) if self.declared else map(len, getattr(self, split))
        )

    def digest(self, agents: Sequence[int] | Indices) -> str:
        """Fingerprint some agents' samples, so that a resumed run notices other data."""
        digest = hashlib.sha256()
        for agent in agents:
            for rows in (self.train[agent], self.test[agent]):
                digest.update(self.features.numpy()[rows].tobytes())
                digest.update(self.targets.numpy()[rows].tobytes())
        return digest.hexdigest()


class PaddedSamples(NamedTuple):
    """A few agents' samples, padded to one length."""

    agents: slice | Tensor  # The agents' indices in the block.
    features: Tensor  # [agents, samples, ...]
    targets: Tensor  # [agents, samples]
    weights: Tensor  # [agents, samples]: 1 / the agent's count, and 0 for padding.

    @property
    def counts(self) -> Tensor:
        return self.weights.count_nonzero(dim=1)


def scaling_of(features: Tensor, train: Sequence[Indices]) -> tuple[Tensor, Tensor]:
    """Return each feature's mean and deviation over the training samples."""
    seen = features[np.concatenate(train)]
    return seen.mean(dim=0), seen.std(dim=0, correction=0).clamp(min=1e-12)


def standardized(features: Tensor, train: Sequence[Indices]) -> Tensor:
    mean, deviation = scaling_of(features, train)
    return (features - mean) / deviation


def take(pool: Tensor, rows: Tensor) -> Tensor:
    """Return pool[rows], several times faster than indexing does."""
    return pool.index_select(0, rows.flatten().to(pool.device)).unflatten(0, rows.shape)


def as_slice(rows: Tensor) -> slice | Tensor:
    """Return sorted indices as a slice if they are consecutive, so that indexing copies nothing."""
    first, last = int(rows[0]), int(rows[-1])
    return slice(first, last + 1) if last - first < len(rows) else rows


def pack(
    features: Tensor, targets: Tensor, shards: Sequence[Indices], device: str, most_agents: int
) -> list[PaddedSamples]:
    """Pack the agents' shards into padded groups of at most `most_agents`.

    Agents of similar size go together, so that small shards are not padded up to the largest.
    """
    sizes = np.array([len(shard) for shard in shards])
    sample_bytes = features[0].numel() * features.element_size()
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    groups = []
    while len(ranked):
        longest = sizes[ranked[0]]
        room = max(2, GROUP_BYTES // (longest * sample_bytes) // 2 * 2)  # Threads share evenly.
        candidates = ranked[: min(room, most_agents)]
        members = np.sort(candidates[sizes[candidates] * MOST_PADDING >= longest])
        ranked = ranked[len(members) :]
        rows = torch.from_numpy(padded([shards[member] for member in members]))
        counts = torch.from_numpy(sizes[members, None])
        weights = (torch.arange(longest) < counts).to(features.dtype) / counts
        agents = as_slice(torch.from_numpy(members))
        tensors = take(features, rows), take(targets, rows), weights
        groups.append(PaddedSamples(agents, *(tensor.to(device) for tensor in tensors)))
    return groups


def padded(shards: Sequence[Indices]) -> Indices:
    """Stack shards of indices into a matrix, padding each with its own first index.

    No agent thus holds another's sample.
    """
    rows = np.empty((len(shards), max(map(len, shards))), np.int64)
    for row, shard in zip(rows, shards, strict=True):
        row[: len(shard)], row[len(shard) :] = shard, shard[0]
    return rows
