"""The map between a model's named tensors and one row of a block."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import torch
from torch import Tensor

from flwr_fjdgd.errors import InputError, suggestion


class Layout:
    """The positions of a model's named tensors in a flat parameter vector, or row.

    Private tensors come last, so a message is the first `public_size` columns of a row.
    """

    def __init__(self, shapes: Mapping[str, Sequence[int]], private: Sequence[str] = ()) -> None:
        self.shapes = {
            key: tuple(shapes[key]) for key in sorted(shapes, key=lambda k: matches(k, private))
        }
        self.sizes = {key: math.prod(shape) for key, shape in self.shapes.items()}
        self.size = sum(self.sizes.values())
        self.public_keys = [key for key in self.shapes if not matches(key, private)]
        self.public_size = sum(self.sizes[key] for key in self.public_keys)

    def flatten(self, tensors: Mapping[str, Tensor]) -> Tensor:
        """Join one model's tensors into a row."""
        return torch.cat([tensors[key].reshape(-1) for key in self.shapes])

    def unflatten(self, rows: Tensor) -> dict[str, Tensor]:
        """View [..., parameters] as named tensors, keeping the leading dimensions."""
        parts = rows.split(list(self.sizes.values()), dim=-1)
        return {
            key: part.view((*rows.shape[:-1], *shape))
            for (key, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


def check_private_keys(patterns: Sequence[str], keys: Sequence[str]) -> None:
    """Refuse a pattern that matches nothing: a typo would share what was meant to be private."""
    for pattern in patterns:
        if not any(matches(key, [pattern]) for key in keys):
            raise InputError(
                f"private-keys: {pattern!r} matches no tensor. {suggestion(pattern, keys)}"
            )


def matches(key: str, patterns: Sequence[str]) -> bool:
    """Return whether any pattern names the tensor `key` or a submodule that holds it.

    In a pattern, * matches anything.
    """
    return any(fnmatchcase(key, p) or fnmatchcase(key, f"{p}.*") for p in patterns)
