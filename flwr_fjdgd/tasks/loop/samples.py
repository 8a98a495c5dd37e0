"""The agents' data for the plain loop, which stays where it is until a batch is needed."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.randomness import seeded
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.data.own_samples import DATASET_ADVICE, GivenSets
from flwr_fjdgd.tasks.loop.model import Example, LoopModel, example_in, main_tensor
from flwr_fjdgd.tasks.loop.sources import Arrays, Pool, source_of
from flwr_fjdgd.tasks.modeling.architectures import takes_sizes
from flwr_fjdgd.tasks.options import DataOptions, LoopOptions, ModelOptions

FIRST_SAMPLES = 64  # The labels of so many at each agent tell what kind they are.


@dataclass(frozen=True)
class LoopData(Dataset):
    """A data set whose rows are those of a `Pool`. Its own tensors are empty."""

    pool: Pool = field(kw_only=True)
    model: LoopModel = field(kw_only=True)
    options: DataOptions = field(kw_only=True)

    def example(self, batch: Any) -> Example:
        return example_in(batch, self.options, self.model.options.device)

    def digest(self, agents: Sequence[int] | Indices) -> str:
        rows = (
            each.tobytes() for agent in agents for each in (self.train[agent], self.test[agent])
        )
        parts = [*rows, *(source.fingerprint() for source in self.pool.sources)]
        return hashlib.sha256(b"".join(parts)).hexdigest()


@contextmanager
def blaming(what: str, cure: str = "") -> Iterator[None]:
    """Turn an error in the user's code into an `InputError` that says `what` failed."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"{what}: {error!r}. {cure}".strip()) from error


def loop_data(
    given: GivenSets | Dataset, options: DataOptions, model: ModelOptions, loop: LoopOptions
) -> LoopData:
    """Divide the samples among the agents, build the model, and try it on a batch."""
    with seeded(options.seed, "samples"), blaming("The samples cannot be read", DATASET_ADVICE):
        if isinstance(given, Dataset):
            pool = Pool([Arrays([given.features, given.targets])])
            names, train, test, outputs = given.names, given.train, given.test, len(given.classes)
        else:
            pool = Pool(list(map(source_of, given.sets)))
            names, train, test, outputs = _divided(given, pool, options, takes_sizes(model.model))
        batches = (
            next(pool.batches(rows[:FIRST_SAMPLES], loop.batch_size or FIRST_SAMPLES))
            for rows in train
        )
        first = [example_in(batch, options, model.device) for batch in batches]
        labels = _labels_of(first)
    shape = main_tensor(first[0].inputs).shape[1:]
    is_binary = model.model == "logistic" and outputs == 2 and labels.dim() == 1
    built = LoopModel(model, shape, 1 if is_binary else outputs or 1, loop)
    with seeded(options.seed, "samples"):
        with blaming(f"The model cannot take samples of shape {tuple(shape)}", "Fit its forward."):
            built.meet(first[0], labels)
        with blaming("The loss fails", "It is called as loss(outputs, labels)."), torch.no_grad():
            float(built.loss(built.call(first[0].inputs), first[0].labels))
    classes = list(map(str, range(built.classes)))
    if isinstance(given, Dataset) and len(given.classes) == built.classes:
        classes = given.classes
    blank = torch.empty(0, *shape, dtype=getattr(torch, options.dtype))
    parts: dict[str, Any] = {"pool": pool, "model": built, "options": options}
    parts |= {"subjects": given.subjects} if isinstance(given, Dataset) else {}
    return LoopData(blank, blank, classes, names, train, test, **parts)


def _divided(
    given: GivenSets, pool: Pool, options: DataOptions, counts_outputs: bool
) -> tuple[list[str], list[Indices], list[Indices], int]:
    """Return the agents' names, training and test rows, and the outputs that the labels need."""
    if options.standardize:
        raise InputError(
            "standardize=true needs all samples in memory, and a plain loop reads them as it goes. "
            "Remove it, and scale the inputs in your Dataset or your model."
        )
    labels, outputs = np.zeros(pool.starts[-1], np.int64), 0
    if counts_outputs or options.dirichlet_alpha or options.drop_classes:
        batches = pool.batches(np.arange(len(labels)), FIRST_SAMPLES)
        found = _labels_of(example_in(batch, options) for batch in batches)
        is_whole = not found.is_floating_point() or options.target == "classes"
        are_classes = options.target != "number" and (
            is_whole or set(found.unique().tolist()) == {0, 1}
        )
        outputs = math.prod(found.shape[1:])
        if are_classes and found.numel() == len(labels):
            labels = found.flatten().long().numpy()
            outputs = max(2, int(labels.max()) + 1)
        elif options.dirichlet_alpha or options.drop_classes:
            raise InputError("The labels are no classes. Remove dirichlet-alpha and drop-classes.")
    names, train, test = given.divide(np.diff(pool.starts), labels, options)
    for source, rows in (part for each in (*train, *test) for part in pool.parts(each)):
        if len(rows) < len(source) and not source.is_divisible:
            raise InputError(
                "An iterable data set, or a DataLoader with batch_size=None, cannot be divided. "
                "Give one for each agent, and either test_data or test_fraction=0."
            )
    return names, train, test, outputs


def _labels_of(examples: Iterator[Example] | Sequence[Example]) -> Tensor:
    """Join the examples' labels. They are flattened if their shapes differ."""
    labels = [main_tensor(each.labels).cpu() for each in examples]
    is_alike = len({each.shape[1:] for each in labels}) == 1
    return torch.cat(labels if is_alike else [each.flatten() for each in labels])
