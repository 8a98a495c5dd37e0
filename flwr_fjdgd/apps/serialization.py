"""Serializing Flower's records without pickle, for checkpoints and Flower's older API."""

import json
from typing import Any

import numpy as np
import safetensors.numpy
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

KINDS: dict[str, Any] = {"arrays": ArrayRecord, "config": ConfigRecord, "metrics": MetricRecord}


def to_bytes(records: RecordDict) -> bytes:
    """Serialize records as safetensors: a JSON index of the structure, and the binary values."""
    blobs: list[bytes] = []

    def describe(value: Any) -> Any:
        if isinstance(value, Array):
            return {"array": [value.dtype, value.shape, value.stype, describe(value.data)]}
        if isinstance(value, bytes):
            blobs.append(value)
            return {"blob": len(blobs)}
        return list(map(describe, value)) if isinstance(value, list) else value

    index = {
        name: [kind, {key: describe(value) for key, value in record.items()}]
        for name, record in records.items()
        for kind, base in KINDS.items()
        if isinstance(record, base)
    }
    parts = enumerate([json.dumps(index).encode(), *blobs])
    return safetensors.numpy.save({str(at): np.frombuffer(part, np.uint8) for at, part in parts})


def from_bytes(data: bytes) -> RecordDict:
    parts = safetensors.numpy.load(data)

    def revive(value: Any) -> Any:
        match value:
            case {"array": [dtype, shape, stype, blob]}:
                return Array(dtype=dtype, shape=tuple(shape), stype=stype, data=revive(blob))
            case {"blob": at}:
                return parts[str(at)].tobytes()
        return list(map(revive, value)) if isinstance(value, list) else value

    return RecordDict(
        {
            name: KINDS[kind]({key: revive(value) for key, value in values.items()})
            for name, (kind, values) in json.loads(parts["0"].tobytes()).items()
        }
    )
