"""A model's running statistics, such as BatchNorm's. No gradient trains them."""

import re
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.learning.layout import Layout

STATISTIC_NAME = re.compile(r"(running_|moving_|[./])(mean|var|variance)(:0)?$")
MOST_CHANNELS = 2**14  # A longer vector is no layer's statistic.


class Statistics(NamedTuple):
    """The keys of a model's arrays that hold running statistics."""

    keys: tuple[str, ...] = ()
    variances: tuple[str, ...] = ()  # The keys of the variances, which must stay positive.


def statistics_in(start: Mapping[str, Tensor]) -> Statistics:
    """Find the running statistics among a model's initial arrays, by their names.

    Among arrays that are only numbered, a positive vector that follows one of the same length is
    taken for a variance after its mean. A wrong guess costs little: the array is still mixed, only
    without a correction.
    """
    if not all(map(str.isdecimal, start)):
        keys = tuple(key for key in start if STATISTIC_NAME.search(key))
        return Statistics(keys, tuple(key for key in keys if not key.endswith(("mean", "mean:0"))))
    pairs = [
        (first, second)
        for (first, mean), (second, variance) in pairwise(start.items())
        if variance.shape == mean.shape == (min(variance.numel(), MOST_CHANNELS),)
        and bool((variance > 0).all())
    ]
    return Statistics(tuple(key for pair in pairs for key in pair), tuple(v for _, v in pairs))


def columns_of(keys: Collection[str], layout: Layout, width: int) -> Tensor:
    """Return a mask of the columns, in a message of `width`, that hold the public arrays `keys`."""
    marks = torch.zeros(max(width, layout.size), dtype=torch.bool)
    for key, part in layout.unflatten(marks[: layout.size]).items():
        part.fill_(key in keys and key in layout.public_keys)
    return marks[:width]
