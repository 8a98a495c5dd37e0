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
    """Apply `function(key, leaf, *matching leaves of others)` to each leaf of a nested state.

    The result has the structure of `state`. A leaf's key is its path, such as "mixer/counts".
    """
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
    """Return a state's leaves as tensors, keyed by their paths. None is left out."""
    tensors: dict[str, Tensor] = {}

    def keep(key: str, leaf: Any) -> None:
        if leaf is not None:
            tensors[key] = leaf if isinstance(leaf, Tensor) else torch.from_numpy(np.array(leaf))

    map_leaves(keep, state)
    return tensors


def restore(like: S, tensors: Mapping[str, Tensor]) -> S:
    """Rebuild a flattened state in the structure of `like`. A leaf with no tensor becomes None."""
    device = next((each.device for each in flatten(like).values() if not each.is_cpu), "cpu")

    def load(key: str, leaf: Any) -> Any:
        if key not in tensors:
            return None
        if leaf is None or isinstance(leaf, Tensor):
            # Copy a misaligned tensor: kernels give the same bits only at the same alignment.
            is_odd = bool(tensors[key].data_ptr() % ALIGNMENT)
            return tensors[key].to(device if leaf is None else leaf.device, copy=is_odd)
        return tensors[key].numpy().copy() if isinstance(leaf, np.ndarray) else tensors[key].item()

    return map_leaves(load, like)


def rows_of(state: S, row: int, agents: int) -> S:
    """Slice one agent's `row` out of the state of a block of `agents` agents."""

    def take(_: str, leaf: Any) -> Any:
        return leaf[row : row + 1] if np.shape(leaf)[:1] == (agents,) else leaf

    return map_leaves(take, state)


def select(rows: Any, chosen: S, others: S) -> S:
    """Merge two states: the rows marked in the mask `rows` from `chosen`, the rest from `others`.

    If `rows` is None, return `others`.
    """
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
