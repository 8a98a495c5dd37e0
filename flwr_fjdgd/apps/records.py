"""Flower's records: telling this package's from an app's, and reading them without copies."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from numpy.lib import format as npy
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict
from torch import Tensor

PREFIX = "fjdgd"

Spec = dict[str, tuple[tuple[int, ...], str]]  # Each array's shape and dtype.
Metrics = dict[str, float]  # The numbers in one of an app's replies.


class Payload(BaseModel):
    """Typed content, carried as JSON in a ConfigRecord."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    def record(self) -> ConfigRecord:
        return ConfigRecord({"json": self.model_dump_json()})

    @classmethod
    def read(cls, content: RecordDict, key: str = PREFIX) -> Self:
        return cls.model_validate_json(str(content.config_records[key]["json"]))


class RecordKeys(Payload):
    """The keys of the model, the config and the example count in an app's messages."""

    arrays_key: str = "arrays"
    config_key: str = "config"
    weight_key: str = "num-examples"


def to_record(tensors: Mapping[str, Tensor]) -> ArrayRecord:
    return ArrayRecord({key: Array(value.numpy(force=True)) for key, value in tensors.items()})


def view_of(array: Array) -> NDArray[Any]:
    """Return a Flower array as a NumPy array, without a copy if possible. Do not modify it."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or npy.read_magic(stream) != (1, 0):
        return array.numpy()
    shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    values = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C")


def to_tensors(record: ArrayRecord) -> dict[str, Tensor]:
    return {key: torch.from_numpy(array.numpy()) for key, array in record.items()}


def apps_records(content: RecordDict) -> RecordDict:
    """Return the app's records, without those of this package."""
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] != PREFIX})


def copy_of(content: RecordDict) -> RecordDict:
    """Return a copy of the records that is safe to modify. The arrays' bytes are shared."""
    return RecordDict(
        {
            name: type(record)({key: _copy(value) for key, value in record.items()})
            for name, record in content.items()
        }
    )


def _copy(value: Any) -> Any:
    return list(value) if isinstance(value, list) else value


def own_records(content: RecordDict) -> RecordDict:
    """Return this package's records, without those of the app."""
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] == PREFIX})


@contextmanager
def own_records_hidden(state: RecordDict) -> Iterator[None]:
    """Remove this package's records from `state` for the duration of the context.

    An app may take an empty state for a sign that it runs for the first time.
    """
    own = {key: state.pop(key) for key in own_records(state)}
    try:
        yield
    finally:
        state.update(own)
