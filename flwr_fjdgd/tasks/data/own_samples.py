"""A user's own samples as a data set: arrays, PyTorch data sets or a flwr-datasets partitioner."""

import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils import data

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.errors import InputError, NeedsLoop, listing, suggestion
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.tasks.data import partitions
from flwr_fjdgd.tasks.data.dataset import Dataset, scaling_of
from flwr_fjdgd.tasks.options import DataOptions

Samples = tuple[NDArray[Any], NDArray[Any]]  # Inputs, and a label for each.
MOST_CLASSES = 10_000
DATASET_ADVICE = (
    "Give a PyTorch Dataset or a pair (inputs, labels), a list or dict with one of those for each "
    "agent, a flwr-datasets partitioner, or a DataFrame."
)


class GivenSets:
    """The sets of samples in `dataset` and `test_data`: one for each agent, or one for all."""

    def __init__(self, dataset: Any, test_data: Any = None) -> None:
        self.train = _by_agent(dataset) or {"": dataset}
        self.test = {} if test_data is None else _by_agent(test_data) or {"": test_data}
        self.sets = [*self.train.values(), *self.test.values()]

    def divide(
        self, sizes: Sequence[int] | Indices, labels: Indices, options: DataOptions
    ) -> tuple[list[str], list[Indices], list[Indices]]:
        """Return the agents' names, training rows and test rows, numbered through all sets.

        One test set is dealt out if the training set is. Otherwise all agents share it.
        """
        rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        names, shards = list(self.train), rows[: len(self.train)]
        tests = dict(zip(self.test, rows[len(self.train) :], strict=True))

        def dealt(pool: Indices, each: int) -> list[Indices]:
            how = len(names), each, options.dirichlet_alpha, options.seed
            return [pool[shard] for shard in partitions.deal_to_agents(labels[pool], *how)]

        if "" in self.train:
            names = [str(agent) for agent in range(options.num_agents)]
            shards = dealt(rows[0], options.samples_per_agent)
            tests = dict(zip(names, dealt(rows[1], 0), strict=True)) if "" in tests else tests
        elif options.dirichlet_alpha or options.samples_per_agent:
            raise InputError(
                "dataset has each agent's samples. Remove dirichlet-alpha and samples-per-agent."
            )
        if not tests:
            return names, *partitions.train_and_test(shards, names, labels, options)
        find_agents(tests.keys() - {""}, names, "test_data")
        own = [tests.get(name, tests.get("", rows[0][:0])) for name in names]
        if untested := [name for name, each in zip(names, own, strict=True) if not len(each)]:
            warnings.warn(f"test_data has no samples for {listing(untested)}.", stacklevel=1)
        train, test = (
            partitions.drop_classes(each, labels, options.drop_classes, options.seed)
            for each in (shards, own)
        )
        partitions.require_data(train, names)
        return names, train, test


def users_dataset(given: GivenSets, options: DataOptions) -> Dataset:
    """Read all samples into memory, for the batched path."""
    with torch.random.fork_rng(devices=[]):  # A data set's transforms may be random.
        torch.default_generator.manual_seed(options.seed)
        named = (*given.train.items(), *given.test.items())
        parts = [_read_samples(name, each, options) for name, each in named]
        is_random = _is_random(given.sets[0], options)
    if len({inputs.shape[1:] for inputs, _ in parts}) > 1:
        raise NeedsLoop("the agents' samples differ in shape")
    features, labels = (np.concatenate(each) for each in zip(*parts, strict=True))
    targets, classes = _targets(labels, options)
    if not classes and (options.dirichlet_alpha or options.drop_classes):
        raise InputError("The labels are numbers, so remove dirichlet-alpha and drop-classes.")
    names, train, test = given.divide([len(own) for _, own in parts], targets, options)
    if is_random:
        warnings.warn(
            "The data set gives other values each time that it is read, but here it is read only "
            "once. To draw its augmentation anew in each epoch, give optimizer= or loss=.",
            stacklevel=1,
        )
    inputs = torch.from_numpy(features)
    if scaling := scaling_of(inputs, train) if options.standardize else None:
        inputs = (inputs - scaling[0]) / scaling[1]
    return Dataset(inputs, torch.from_numpy(targets), classes, names, train, test, None, scaling)


def _is_random(source: Any, options: DataOptions) -> bool:
    source = source.dataset if isinstance(source, data.DataLoader) else source
    if not isinstance(source, data.Dataset) or isinstance(source, data.IterableDataset):
        return False
    first = data.Subset(source, range(min(8, len(cast(Sized, source)))))
    return not np.array_equal(_stacked(first, options)[0], _stacked(first, options)[0])


def _by_agent(source: Any) -> dict[str, Any] | None:
    """Return each agent's source of samples by name, or None if `source` is not partitioned."""
    if hasattr(source, "load_partition"):
        try:
            owner = (
                next(iter(source.partitioners.values()))
                if hasattr(source, "partitioners")
                else source
            )
            return {str(at): source.load_partition(at) for at in range(owner.num_partitions)}
        except (AttributeError, ValueError) as error:
            raise InputError(
                f"The partitioner gives no partitions ({error}). Set its `dataset`, or give a "
                "FederatedDataset with one partitioner."
            ) from None
    if not isinstance(source, Mapping | list | tuple) or is_pair(source):
        return None
    if not source:
        raise InputError(f"dataset is empty. {DATASET_ADVICE}")
    items = source.items() if isinstance(source, Mapping) else enumerate(source)
    named = {str(name): each for name, each in items}
    return {name: named[name] for name in in_order(named)}


def is_pair(source: Any) -> bool:
    return isinstance(source, list | tuple) and len(source) == 2 and hasattr(source[0], "__array__")


def _read_samples(agent: str, source: Any, options: DataOptions) -> Samples:
    where = f"The samples of agent {agent!r}" if agent else "The samples"
    try:
        inputs, labels = map(as_array, source) if is_pair(source) else _stacked(source, options)
        inputs = inputs.astype(options.dtype)
        labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    except InputError:
        raise
    except Exception as error:  # A user's data set can raise anything.
        raise NeedsLoop("a sample is not one array of numbers and a label") from error
    if labels.ndim > 1 and labels.shape[:1] == inputs.shape[:1]:
        raise NeedsLoop("a sample has several labels")
    if not inputs.ndim or labels.shape != inputs.shape[:1] or not len(labels):
        raise InputError(
            f"{where} have inputs of shape {inputs.shape} and labels of shape {labels.shape}. "
            "Give at least one sample, and one class or number for each."
        )
    if not np.isfinite(inputs).all() or (labels != labels).any():
        raise InputError(
            f"{where} have a missing or infinite value. Fill it in, or drop the sample."
        )
    return inputs[:, None] if inputs.ndim == 1 else inputs, labels


def _stacked(source: Any, options: DataOptions) -> Samples:
    """Read a data set whose items are pairs, or records with the label under `label_column`."""
    if isinstance(source, data.DataLoader):
        source = _dataset_of_loader(source)
    is_indexed = hasattr(source, "__len__") and not isinstance(source, data.IterableDataset)
    items = map(source.__getitem__, range(len(source))) if is_indexed else source
    pairs = [_from_record(item, options) if isinstance(item, Mapping) else item for item in items]
    return np.array([as_array(x) for x, _ in pairs]), np.array([as_array(y) for _, y in pairs])


def _dataset_of_loader(loader: data.DataLoader[Any]) -> data.Dataset[Any]:
    """Return the data set of exactly the samples that a loader yields."""
    dataset, sampler = loader.dataset, loader.sampler
    if loader.batch_size and loader.collate_fn is data.default_collate:
        if type(sampler) is data.SubsetRandomSampler:
            return data.Subset(dataset, list(map(int, sampler.indices)))
        if isinstance(dataset, data.IterableDataset):
            return dataset
        is_plain = type(sampler) is data.SequentialSampler or (
            type(sampler) is data.RandomSampler and not sampler.replacement
        )
        if is_plain and len(cast(Sized, sampler)) == len(cast(Sized, dataset)):
            return dataset
    raise NeedsLoop("a DataLoader has its own sampler or collate_fn")


def _from_record(record: Mapping[str, Any], options: DataOptions) -> tuple[Any, Any]:
    label = options.label_column
    if label not in record:
        raise InputError(
            f"A sample has no {label!r}. Set label-column. {suggestion(label, record)}"
        )
    inputs = [
        as_array(v) for key, v in record.items() if key not in (label, *options.ignore_columns)
    ]
    joined = inputs[0] if len(inputs) == 1 else np.concatenate([each.ravel() for each in inputs])
    return joined, record[label]


def as_array(value: Any) -> NDArray[Any]:
    """Convert a value to a numpy array.

    A Pillow image becomes [channels, height, width] from 0 to 1, as in torchvision.
    """
    if hasattr(value, "getbands"):
        return np.atleast_3d(np.asarray(value) / 255).transpose(2, 0, 1)
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def _targets(labels: NDArray[Any], options: DataOptions) -> tuple[NDArray[Any], list[str]]:
    """Return the targets and the class names, which are empty for regression.

    Class labels that are non-negative integers are used as class indices.
    """
    is_float = labels.dtype.kind == "f"
    if labels.dtype.kind in "fiub" and options.target == "number":
        return labels.astype(options.dtype), []
    if is_float and options.target == "auto" and set(np.unique(labels)) != {0, 1}:
        return labels.astype(options.dtype), []
    if labels.dtype.kind in "fiub" and labels.min() >= 0 and not (labels % 1).any():
        count = max(2, int(labels.max()) + 1)
        if count > MOST_CLASSES:
            raise InputError(
                f"The labels go up to {count - 1:,}. If they are numbers, set target=number."
            )
        return labels.astype(np.int64), list(map(str, range(count)))
    if options.target == "number":
        raise InputError("The labels are text, not numbers. Remove target=number.")
    classes = in_order(labels.astype(str).tolist())
    places = {name: at for at, name in enumerate(classes)}
    return np.array([places[name] for name in labels.astype(str)]), classes
