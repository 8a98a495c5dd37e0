"""A user's own samples as a data set: arrays, PyTorch data sets or a flwr-datasets partitioner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils import data

from flwr_fjdgd.errors import InputError, listing, suggestion
from flwr_fjdgd.names import in_order
from flwr_fjdgd.tasks.data import partitions
from flwr_fjdgd.tasks.data.dataset import Dataset, standardized
from flwr_fjdgd.tasks.options import DataOptions

Samples = tuple[NDArray[Any], NDArray[Any]]  # Inputs, and a label for each.
MOST_CLASSES = 10_000
DATASET_ADVICE = (
    "Give a PyTorch Dataset or a pair (inputs, labels), a list or dict with one of those for each "
    "agent, a flwr-datasets partitioner, or a DataFrame."
)


def users_dataset(source: Any, options: DataOptions) -> Dataset:
    """Build a data set from each agent's own samples, or by partitioning one set of samples."""
    by_agent = _by_agent(source)
    if by_agent is not None and (options.dirichlet_alpha or options.samples_per_agent):
        raise InputError(
            "dataset has each agent's samples. Remove dirichlet-alpha and samples-per-agent."
        )
    with torch.random.fork_rng(devices=[]):  # A data set's transforms may be random.
        torch.default_generator.manual_seed(options.seed)
        parts = [
            _read_samples(name, each, options) for name, each in (by_agent or {"": source}).items()
        ]
    if len(shapes := {inputs.shape[1:] for inputs, _ in parts}) > 1:
        raise InputError(f"The agents' samples have the shapes {listing(shapes)}. Make them alike.")
    features, labels = (np.concatenate(each) for each in zip(*parts, strict=True))
    targets, classes = _targets(labels, options)
    if not classes and (options.dirichlet_alpha or options.drop_classes):
        raise InputError("The labels are numbers, so remove dirichlet-alpha and drop-classes.")
    if by_agent:
        names, ends = list(by_agent), np.cumsum([len(own) for _, own in parts])
        shards = np.split(np.arange(len(labels)), ends[:-1])
    else:
        names, each = [str(agent) for agent in range(options.num_agents)], options.samples_per_agent
        shards = partitions.deal_to_agents(
            targets, len(names), each, options.dirichlet_alpha, options.seed
        )
    train, test = partitions.train_and_test(shards, names, targets, options)
    inputs = torch.from_numpy(features)
    inputs = standardized(inputs, train) if options.standardize else inputs
    return Dataset(inputs, torch.from_numpy(targets), classes, names, train, test)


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
    if not isinstance(source, Mapping | list | tuple) or _is_pair(source):
        return None
    if not source:
        raise InputError(f"dataset is empty. {DATASET_ADVICE}")
    items = source.items() if isinstance(source, Mapping) else enumerate(source)
    named = {str(name): each for name, each in items}
    return {name: named[name] for name in in_order(named)}


def _is_pair(source: Any) -> bool:
    return isinstance(source, list | tuple) and len(source) == 2 and hasattr(source[0], "__array__")


def _read_samples(agent: str, source: Any, options: DataOptions) -> Samples:
    where = f"The samples of agent {agent!r}" if agent else "The samples"
    try:
        inputs, labels = map(_array, source) if _is_pair(source) else _stacked(source, options)
        inputs = inputs.astype(options.dtype)
        labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    except InputError:
        raise
    except Exception as error:  # A user's data set can raise anything.
        raise InputError(f"{where} cannot be read: {error!r}. {DATASET_ADVICE}") from error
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
    return np.array([_array(x) for x, _ in pairs]), np.array([_array(y) for _, y in pairs])


def _dataset_of_loader(loader: data.DataLoader[Any]) -> data.Dataset[Any]:
    """Return the data set of exactly the samples that a loader yields."""
    dataset, sampler = loader.dataset, loader.sampler
    if loader.batch_size and loader.collate_fn is data.default_collate:
        if type(sampler) is data.SubsetRandomSampler:
            return data.Subset(dataset, list(map(int, sampler.indices)))
        is_whole = type(sampler) in (data.SequentialSampler, data.RandomSampler)
        if is_whole or isinstance(dataset, data.IterableDataset):
            return dataset
    raise InputError(
        "A DataLoader's own sampler or collate_fn cannot be followed. Give a Dataset of the "
        "agent's samples, such as torch.utils.data.Subset(dataset, indices)."
    )


def _from_record(record: Mapping[str, Any], options: DataOptions) -> tuple[Any, Any]:
    label = options.label_column
    if label not in record:
        raise InputError(
            f"A sample has no {label!r}. Set label-column. {suggestion(label, record)}"
        )
    inputs = [_array(v) for key, v in record.items() if key not in (label, *options.ignore_columns)]
    joined = inputs[0] if len(inputs) == 1 else np.concatenate([each.ravel() for each in inputs])
    return joined, record[label]


def _array(value: Any) -> NDArray[Any]:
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
