"""Any ArrayRecord as one row of numbers, and back."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from flwr.app import Array, ArrayRecord
from torch import Tensor

from flwr_fjdgd.core.layout import Layout
from flwr_fjdgd.core.mixing import is_sound, norms
from flwr_fjdgd.core.network import Floats
from flwr_fjdgd.errors import InputError, listing

Spec = dict[str, tuple[list[int], str]]  # Each key's shape and dtype.


class Flattener:
    """Only real floats are mixed. Other arrays, such as counters, stay with their agent."""

    def __init__(self, spec: Spec, private: Sequence[str]) -> None:
        self.spec = spec
        floats = {key: shape for key, (shape, dtype) in spec.items() if np.dtype(dtype).kind == "f"}
        if not floats:
            raise InputError(
                "initial_arrays has no floating-point array to train. Pass the model's."
            )
        self.layout = Layout(floats, private)
        # Half precision would lose small steps, so it is mixed in single.
        self.dtype = np.result_type(np.float32, *(spec[key][1] for key in floats))

    @classmethod
    def of(cls, arrays: ArrayRecord, private: Sequence[str]) -> Self:
        return cls(
            {key: (list(array.shape), array.dtype) for key, array in arrays.items()}, private
        )

    def to_json(self) -> str:
        return json.dumps(self.spec)

    def row(self, arrays: ArrayRecord) -> Tensor:
        shapes = {key: list(array.shape) for key, array in arrays.items()}
        odd = [
            key
            for key in {**self.spec, **shapes}
            if shapes.get(key) != self.spec.get(key, [None])[0]
        ]
        if odd:
            raise ValueError(f"its arrays differ from initial_arrays in {listing(odd, 3)}")
        floats = {
            key: arrays[key].numpy().astype(self.dtype, copy=False) for key in self.layout.shapes
        }
        return self.layout.flatten({key: torch.from_numpy(value) for key, value in floats.items()})

    def unmixed(self, arrays: ArrayRecord) -> ArrayRecord:
        return ArrayRecord(
            {
                key: Array(arrays[key].numpy().astype(dtype))
                for key, (_, dtype) in self.spec.items()
                if key not in self.layout.shapes
            }
        )

    def arrays(self, row: Tensor, unmixed: Mapping[str, Array]) -> ArrayRecord:
        """Return a record with the keys, order, shapes and dtypes of the original."""
        named, record = self.layout.unflatten(row), ArrayRecord()
        for key, (_, dtype) in self.spec.items():
            if key in named:
                limits = np.finfo(dtype)
                record[key] = Array(
                    np.asarray(named[key].numpy().clip(limits.min, limits.max), dtype)
                )
            else:
                record[key] = unmixed[key]
        return record

    def mean(self, rows: Iterable[Floats | None], initial: ArrayRecord) -> ArrayRecord:
        """Average the sound rows. What is not shared keeps its initial value."""
        mean, width, count = self.row(initial), self.layout.public_size, 0
        for row in rows:
            if row is not None and is_sound(norms(torch.from_numpy(row[None]))).all():
                count += 1
                mean[:width].lerp_(torch.from_numpy(row[:width]).to(mean), 1 / count)
        return self.arrays(mean, initial)
