"""State: whatever a part carries from round to round.

A state is a tensor, an array, a number or None, or a named tuple, tuple or dict of states. The
names of its fields become its keys in a checkpoint, so they belong to the stored format.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

S = TypeVar("S")
ALIGNMENT = 64


def map_leaves(function: Callable[..., Any], state: S, *others: S, key: str = "") -> S:
    """Rebuild a state from `function(key, leaf, *the other states' leaves)`."""
    tree: Any = state
    if not isinstance(tree, dict | tuple):
        return function(key, tree, *others)
    names = list(tree) if isinstance(tree, dict) else getattr(tree, "_fields", range(len(tree)))
    children = zip(
        *(s.values() if isinstance(s, dict) else s for s in (tree, *others)), strict=True
    )
    mapped = [
        map_leaves(function, *child, key=f"{key}/{name}" if key else str(name))
        for name, child in zip(names, children, strict=True)
    ]
    if isinstance(tree, dict):
        return cast(S, dict(zip(names, mapped, strict=True)))
    return cast(S, getattr(tree, "_make", tuple)(mapped))


def flatten(state: Any) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}

    def keep(key: str, leaf: Any) -> None:
        if leaf is not None:
            tensors[key] = leaf if isinstance(leaf, Tensor) else torch.from_numpy(np.array(leaf))

    map_leaves(keep, state)
    return tensors


def restore(like: S, tensors: Mapping[str, Tensor]) -> S:
    """Return the stored state that has the fields of `like`. One that was None is None again."""
    device = next((each.device for each in flatten(like).values() if not each.is_cpu), "cpu")

    def load(key: str, leaf: Any) -> Any:
        if key not in tensors:
            return None
        if leaf is None or isinstance(leaf, Tensor):
            # Only if it is aligned like any new tensor do the same kernels give the same bits.
            is_odd = bool(tensors[key].data_ptr() % ALIGNMENT)
            return tensors[key].to(device if leaf is None else leaf.device, copy=is_odd)
        return tensors[key].numpy().copy() if isinstance(leaf, np.ndarray) else tensors[key].item()

    return map_leaves(load, like)


def rows_of(state: S, row: int, agents: int) -> S:
    """Return one agent's part of the state of a block of so many."""

    def take(_: str, leaf: Any) -> Any:
        return leaf[row : row + 1] if np.shape(leaf)[:1] == (agents,) else leaf

    return map_leaves(take, state)


def select(rows: Any, chosen: S, others: S) -> S:
    """Take the marked rows from one state, and the rest from another. None marks no row."""
    if rows is None:
        return others

    def pick(_: str, one: Any, other: Any) -> Any:
        if one is None or other is None or np.shape(one)[:1] != (len(rows),):
            return other
        marks = rows.reshape(-1, *[1] * (one.ndim - 1))
        if isinstance(one, Tensor):
            return torch.where(torch.as_tensor(marks, device=one.device), one, other)
        return np.where(marks, one, other)

    return map_leaves(pick, chosen, others)
