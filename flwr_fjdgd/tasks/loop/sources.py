"""A user's samples, read batch by batch whenever they are needed."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.data.own_samples import as_array, is_pair

ITEMS_AT_ONCE = 256  # The batch size for a stream, if no setting gives one.


class Source:
    """A data set with an item for each row. Rows are numbered from 0."""

    is_divisible = True  # Whether some of its rows can be set aside.

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def batches(self, rows: Indices, size: int) -> Iterable[Any]:
        """Return these rows in order, in batches of `size`. With 0 they are one batch."""
        return map(self._fetch, _chunks(rows.tolist(), size or len(rows)))

    def epoch(self, rows: Indices, size: int, random: np.random.Generator) -> Iterable[Any]:
        """Return the batches of one pass of training over these rows."""
        return self.batches(random.permutation(rows), size)

    def fingerprint(self) -> bytes:
        """Return a hash of the samples, where that takes no pass over them."""
        return b""

    def _fetch(self, rows: list[int]) -> Any:
        if many := getattr(self.dataset, "__getitems__", None):
            return _collated(many(rows))
        return _collated([self.dataset[row] for row in rows])


class Arrays(Source):
    """Arrays in memory, such as (inputs, labels), with a row of each for a sample."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        super().__init__([a if isinstance(a, Tensor) else _tensor(as_array(a)) for a in arrays])
        if len({len(each) for each in self.dataset}) > 1:
            raise InputError(
                f"There are {len(self.dataset[0])} inputs and {len(self.dataset[-1])} labels. "
                "Give one class or number for each."
            )

    def __len__(self) -> int:
        return len(self.dataset[0])

    def fingerprint(self) -> bytes:
        parts = (each.cpu().flatten().contiguous().view(torch.uint8) for each in self.dataset)
        return b"".join(hashlib.sha256(each.numpy().data).digest() for each in parts)

    def _fetch(self, rows: list[int]) -> Any:
        chosen = torch.tensor(rows)
        return [each[chosen] for each in self.dataset]


class Stream(Source):
    """An `IterableDataset`, or a loader with no indices. It can be read only in its own order."""

    is_divisible = False

    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset)
        self._is_batched = isinstance(dataset, data.DataLoader)
        if iter(dataset) is dataset:
            raise InputError("An iterator can be read only once. Give a Dataset or a DataLoader.")
        self._count = sum(map(_length, dataset)) if self._is_batched else sum(1 for _ in dataset)

    def __len__(self) -> int:
        return self._count

    def batches(self, rows: Indices, size: int) -> Iterator[Any]:
        """Yield batches from the start, until they hold at least as many samples as `rows`."""
        whole, left = self._is_batched, len(rows)
        for each in self.dataset if whole else _chunks(self.dataset, size or ITEMS_AT_ONCE):
            yield (batch := each if whole else _collated(each))
            if len(rows) < self._count and (left := left - _length(batch)) <= 0:
                return


class Loader(Source):
    """A `DataLoader`. Its rows are those that its sampler can draw."""

    def __init__(self, loader: data.DataLoader[Any]) -> None:
        super().__init__(loader.dataset)
        assert loader.batch_sampler is not None
        self.loader, self._sampler, sampler = loader, loader.batch_sampler, loader.sampler
        self._size = loader.batch_size or 1
        if isinstance(sampler, data.WeightedRandomSampler):
            self.indices = np.flatnonzero(sampler.weights.numpy())
        elif isinstance(sampler, data.RandomSampler):
            self.indices = np.arange(len(sampler.data_source))
        else:
            batches: list[Any] = [sampler] if loader.batch_size else list(self._sampler)
            self.indices = np.unique([int(index) for batch in batches for index in batch])
            self._size = loader.batch_size or max(map(len, batches))

    def __len__(self) -> int:
        return len(self.indices)

    def batches(self, rows: Indices, size: int) -> Iterable[Any]:
        return self._loading(_chunks(self.indices[rows].tolist(), self._size))

    def epoch(self, rows: Indices, size: int, random: np.random.Generator) -> Iterable[Any]:
        """Return the loader's own batches, without any samples that are set aside."""
        loader = self.loader
        if len(rows) == len(self):
            return loader
        aside = set(np.delete(self.indices, rows).tolist())
        if not loader.batch_size:
            kept = ([i for i in batch if int(i) not in aside] for batch in self._sampler)
            return self._loading(filter(None, kept))
        drawn = [index for index in map(int, loader.sampler) if index not in aside]
        return self._loading(data.BatchSampler(drawn, loader.batch_size, loader.drop_last))

    def _loading(self, batches: Iterable[list[int]]) -> data.DataLoader[Any]:
        kept = ("collate_fn", "num_workers", "worker_init_fn", "pin_memory")
        same = {name: getattr(self.loader, name) for name in kept}
        return data.DataLoader(self.dataset, batch_sampler=list(batches), **same)


def source_of(given: Any) -> Source:
    if is_pair(given):
        return Arrays(given)
    if type(given) is data.TensorDataset:
        return Arrays(given.tensors)
    if isinstance(given, data.DataLoader):
        has_indices = not isinstance(given.dataset, data.IterableDataset)
        return Loader(given) if has_indices and given.batch_sampler is not None else Stream(given)
    is_indexed = hasattr(given, "__len__") and not isinstance(given, data.IterableDataset)
    return Source(given) if is_indexed else Stream(given)


@dataclass
class Pool:
    """Several sources, whose rows are numbered one after another."""

    sources: Sequence[Source]

    def __post_init__(self) -> None:
        self.starts = np.cumsum([0, *map(len, self.sources)])

    def parts(self, rows: Indices) -> Iterator[tuple[Source, Indices]]:
        """Yield each source that has some of these rows, with its own numbers for them."""
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        for owner in np.unique(owners):
            yield self.sources[owner], rows[owners == owner] - self.starts[owner]

    def batches(self, rows: Indices, size: int) -> Iterator[Any]:
        for source, own in self.parts(rows):
            yield from source.batches(own, size)


def _chunks(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    rest = iter(items)
    while chunk := list(islice(rest, size)):
        yield chunk


def _tensor(array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "fiub":
        raise InputError("The samples hold text. Give numbers, with classes that count from 0.")
    return torch.from_numpy(array if array.flags.writeable else array.copy())


def _length(batch: Any) -> int:
    """Return the number of samples in a batch."""
    if isinstance(batch, Mapping):
        return _length(next(iter(batch.values())))
    return len(batch) if isinstance(batch, Tensor) else _length(batch[-1])


def _collated(items: Sequence[Any]) -> Any:
    """Stack items into a batch as PyTorch does, but with a list of numbers or an image as one."""
    first = items[0]
    if isinstance(first, Mapping):
        return {key: _collated([item[key] for item in items]) for key in first}
    if isinstance(first, Tensor | str) or first is None:
        return torch.stack(list(items)) if isinstance(first, Tensor) else list(items)
    is_record = isinstance(first, list) and any(hasattr(each, "shape") for each in first)
    if isinstance(first, tuple) or is_record:
        return [_collated(column) for column in zip(*items, strict=True)]
    return _tensor(np.array([as_array(item) for item in items]))
