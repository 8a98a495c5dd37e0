"""Saving and restoring whatever changes from round to round."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.rules import State


class Stateful:
    """An object whose attributes named in `saved` go into checkpoints and Flower's context."""

    saved: tuple[str, ...] = ()

    def state_dict(self, prefix: str = "") -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        for name in self.saved:
            key, value = prefix + name, getattr(self, name)
            if isinstance(value, Stateful):
                tensors |= value.state_dict(f"{key}.")
            elif isinstance(value, State):
                tensors |= {f"{key}.{field}": part for field, part in value._asdict().items()}
            elif value is not None:
                tensors[key] = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
        return tensors

    def load_state_dict(self, tensors: Mapping[str, Tensor], prefix: str = "") -> None:
        for name in self.saved:
            key, value = prefix + name, getattr(self, name)
            if isinstance(value, Stateful):
                value.load_state_dict(tensors, f"{key}.")
            elif isinstance(value, State):
                parts = (_like(value.shared, tensors[f"{key}.{field}"]) for field in State._fields)
                setattr(self, name, State(*parts))
            elif value is not None:
                setattr(self, name, _like(value, tensors[key]))


def _like(current: Any, stored: Tensor) -> Any:
    if isinstance(current, Tensor):
        # A copy is aligned like any new tensor, so the same kernels give the same bits.
        return stored.to(current.device, copy=True)
    return stored.numpy().copy() if isinstance(current, np.ndarray) else stored.item()
