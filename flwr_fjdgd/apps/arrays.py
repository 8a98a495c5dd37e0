"""Converting an app's named arrays to one flat row of numbers, and back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray
from torch import Tensor

from flwr_fjdgd.apps.records import Spec, view_of
from flwr_fjdgd.core.graphs.graph import Floats, Mask
from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.core.mixing.inbox import is_valid_norm, norms
from flwr_fjdgd.errors import InputError, Unmixable, listing
from flwr_fjdgd.results.arrays import Arrays

EXTREME = 1e8  # No weight is this large, but an attention mask or an observer's bound is.
UNMIXABLE = 1e11  # A message with a few such numbers would be taken for one that has blown up.


def read_arrays(record: ArrayRecord) -> Arrays:
    """Return views of a record's arrays, which must not be changed."""
    try:
        return {key: view_of(array) for key, array in record.items() if array.data}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model is not made of NumPy arrays of numbers ({error}), so it cannot be mixed. "
            "Trees and other structures need a strategy of their own."
        ) from None


def refuse_serialized(trained: Arrays, given: Arrays) -> None:
    """Raise an `InputError` for a model that is a file's bytes, whose length training changes."""
    if all(
        each.dtype == np.uint8 and each.ndim == 1 and each.shape != np.shape(given.get(key, ()))
        for key, each in trained.items()
    ):
        raise InputError(
            "The model is a string of bytes, as when trees are serialized, so it cannot be mixed. "
            "Trees and other structures run only under their own strategy, as algorithm=app."
        )


def write_arrays(arrays: Mapping[str, NDArray[Any]]) -> ArrayRecord:
    return ArrayRecord({key: Array(np.asarray(value)) for key, value in arrays.items()})


class Flattener:
    """Converts between an app's named arrays and the flat row that agents mix.

    Only real floats are mixed. The rest is *kept*, and stays with its agent unchanged: other
    arrays, such as counters, and extreme entries that training leaves alone, such as a mask's −∞.
    """

    def __init__(self, spec: Spec, private: Sequence[str]) -> None:
        self.spec, self.private = spec, private
        floats = {key: shape for key, (shape, dtype) in spec.items() if np.dtype(dtype).kind == "f"}
        self.layout = Layout(floats, private)
        # Half precision would lose small steps, so it is mixed in single.
        self.dtype = np.result_type(np.float32, *(spec[key][1] for key in floats))

    @classmethod
    def of(cls, trained: Arrays, initial: Arrays, private: Sequence[str]) -> Self:
        """Build a flattener from the keys, shapes and dtypes of the arrays that training returned.

        `initial` is the model before training. `private` selects the arrays that are not shared.
        """
        if trained.keys() == initial.keys():  # Nodes may return them in different orders.
            trained = {key: trained[key] for key in initial}
        has_floats = any(value.dtype.kind == "f" for value in trained.values())
        spec = {}
        for key, value in trained.items():
            dtype = value.dtype
            if dtype.kind in "iub" and (start := initial.get(key, value)).dtype.kind == "f":
                dtype = start.dtype
            elif dtype.kind in "iub" and not has_floats:  # The integers are the model, then.
                dtype = np.dtype(float)
            spec[key] = value.shape, str(dtype)
        return cls(spec, private)

    @property
    def shared_shapes(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The key and shape of each shared array, on which all nodes must agree."""
        return tuple((key, self.layout.shapes[key]) for key in self.layout.public_keys)

    def check(self, arrays: Arrays) -> None:
        shapes = {key: value.shape for key, value in arrays.items()}
        wanted = {key: shape for key, (shape, _) in self.spec.items()}
        if odd := [key for key in wanted | shapes if shapes.get(key) != wanted.get(key)]:
            raise Unmixable(
                f"its arrays differ from the run's in {listing(odd, 3)}. Mixing takes the same "
                "arrays in every round and on every node, frozen ones too"
            )

    def completed(self, arrays: Arrays, fallback: Arrays) -> Arrays:
        """Return every array of the model: from `arrays`, else `fallback`, else zeros.

        An array of the wrong shape counts as missing.
        """
        return {
            key: next(
                (s[key] for s in (arrays, fallback) if key in s and s[key].shape == shape),
                np.zeros(shape, dtype),
            )
            for key, (shape, dtype) in self.spec.items()
        }

    def kept(self, trained: Arrays, given: Arrays, earlier: Arrays | None = None) -> Arrays:
        """Return the values in `trained` that are not mixed: non-float arrays and extreme entries.

        `given` is what training started from, and `earlier` is this method's previous result. A
        huge number that could be mixed is kept only if it was there from the start and has never
        moved.
        """
        kept = {}
        for key, value in trained.items():
            before = given[key] if key in given and given[key].shape == value.shape else None
            if key not in self.layout.shapes:
                kept[key] = value.astype(self.spec[key][1])
            elif (marks := _is_extreme(value)).any():
                is_unmixable = ~(np.abs(value) < np.float64(UNMIXABLE))
                if before is None:
                    marks = is_unmixable & ~np.isnan(value)
                else:
                    was_kept = _is_extreme(
                        before if earlier is None else earlier.get(key, np.zeros(()))
                    )
                    is_same = was_kept & (value == before.astype(value.dtype))
                    marks &= np.where(is_unmixable, _is_unchanged(value, before), is_same)
                kept[key] = np.where(marks, value, 0)
        return kept

    def row(self, arrays: Arrays, kept: Arrays) -> Tensor:
        """Flatten arrays to shape [1, parameters], with zeros for the entries that are kept."""
        row = torch.empty(1, self.layout.size, dtype=getattr(torch, self.dtype.name))
        for key, part in self.layout.unflatten(row[0]).items():
            values = arrays[key]
            part.numpy()[...] = (
                np.where(_is_extreme(kept[key]), 0, values) if key in kept else values
            )
        return row

    def first_row(self, initial: Arrays, trained: Arrays) -> Tensor:
        """Return the initial row x₀. Missing or extreme values come from `trained`, or are 0."""
        start = self.completed(initial, trained)
        for key in self.layout.shapes:
            for substitute in (trained.get(key, 0), 0):
                if (marks := _is_extreme(start[key])).any():
                    start[key] = np.where(marks, substitute, start[key])
        return self.row(start, {})

    def arrays(self, row: Tensor, kept: Arrays) -> Arrays:
        """Unflatten a row to the app's arrays and dtypes, with the kept values put back."""
        named, arrays = self.layout.unflatten(row[0]), {}
        for key, (_, dtype) in self.spec.items():
            if key not in named:
                arrays[key] = kept[key]
                continue
            limits = np.finfo(dtype)
            values = named[key].numpy()
            if values.size and not limits.min <= values.min() <= values.max() <= limits.max:
                values = values.clip(limits.min, limits.max)
            if key in kept:
                values = np.where(_is_extreme(kept[key]), kept[key], values)
            arrays[key] = np.asarray(values, dtype)
        return arrays

    def mean(self, rows: Iterable[tuple[Floats, float]], rest: Arrays) -> Arrays:
        """Return the weighted mean of (flat model, weight) pairs as arrays, skipping invalid ones.

        Values that agents do not share, such as private arrays, are taken from `rest`.
        """
        rest = self.completed(rest, {})
        kept = self.kept(rest, rest)
        mean, width, total = self.row(rest, kept), self.layout.public_size, 0.0
        for values, weight in rows:
            row = torch.from_numpy(values[None, :width])
            if 0 < weight < np.inf and is_valid_norm(norms(row)).all():
                total += weight
                mean[:, :width].lerp_(row.to(mean), weight / total)
        return self.arrays(mean, kept)

    def is_close(self, one: Arrays, other: Arrays) -> bool:
        """Return whether the shared arrays of two models are equal up to rounding."""
        return len(one) <= len(other) and all(
            key in one
            and one[key].shape == shape
            and np.allclose(
                one[key], other[key], _rounding_tolerance(other[key]), 1e-6, equal_nan=True
            )
            for key, shape in self.shared_shapes
        )


def _is_extreme(values: NDArray[Any]) -> Mask:
    return ~((values < np.float64(EXTREME)) & (values > np.float64(-EXTREME)))


def _is_unchanged(one: NDArray[Any], other: NDArray[Any]) -> Mask:
    return np.isclose(one, other, rtol=1e-2, equal_nan=True)  # The dtypes may differ.


def _rounding_tolerance(values: NDArray[Any]) -> float:
    return 1e-2 if values.dtype == np.float16 else 1e-4


def is_same(one: ArrayRecord, other: ArrayRecord) -> bool:
    return list(one) == list(other) and all(one[key].data == other[key].data for key in one)
