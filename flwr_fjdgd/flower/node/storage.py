"""Storing a node's state between Flower messages: in its context, or on disk if it is large.

A deployed ClientApp hands back its context after its reply, and Flower ends it five seconds later,
done or not. With a large context, the next message could find the state of an earlier round.
"""

import json
import secrets
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from flwr.app import Array, ConfigRecord, RecordDict
from safetensors import SafetensorError
from torch import Tensor

from flwr_fjdgd.apps.records import PREFIX
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.errors import WriteError
from flwr_fjdgd.flower.commands import COPIES, SETUP, STATE
from flwr_fjdgd.writing import bytes_of, write_atomically

LARGE_BYTES = 2**22
POINTER = f"{PREFIX}.on-disk"
PACKED = (STATE, COPIES)


class TensorStore:
    """Stores a node's tensors between Flower messages, packed into a single record.

    Flower spends time on each separate array in every message. A large tensor gets a file in
    `folder`, if there is one, which is read lazily and written again only if the tensor changed.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        # For each tensor that has a file, by id: a weak reference, its version and the file's name.
        self._filed: dict[int, tuple[weakref.ref[Tensor], int, str]] = {}

    def pack(self, tensors: Mapping[str, Tensor]) -> ConfigRecord:
        entries: dict[int, dict[str, Any]] = {}  # A model that is in a state twice is stored once.
        data: list[bytes] = []
        for key, tensor in tensors.items():
            if id(tensor) not in entries:
                array = tensor.numpy(force=True)
                if not (file := self._file_for(tensor)):
                    data.append(array.tobytes())
                form = {"dtype": array.dtype.str, "shape": array.shape}
                entries[id(tensor)] = form | {"at": file or len(data) - 1, "keys": []}
            entries[id(tensor)]["keys"].append(key)
        return ConfigRecord({"index": json.dumps(list(entries.values())), "data": data})

    def unpack(self, record: ConfigRecord) -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        for entry in _index(record):
            dtype, shape, place = np.dtype(entry["dtype"]), entry["shape"], entry["at"]
            if isinstance(place, str):
                assert self.folder
                mapped = np.memmap(self.folder / place, dtype, "c", shape=tuple(shape))
                tensor = torch.from_numpy(mapped)
                self._filed[id(tensor)] = weakref.ref(tensor), tensor._version, place
            else:
                data = cast(list[bytes], record["data"])[place]
                tensor = torch.tensor(np.frombuffer(data, dtype).reshape(shape))
            tensors |= dict.fromkeys(entry["keys"], tensor)
        return tensors

    def _file_for(self, tensor: Tensor) -> str | None:
        if not self.folder or tensor.nbytes < LARGE_BYTES // 4:
            return None
        known, version, name = self._filed.get(id(tensor), (None, 0, ""))
        if known and known() is tensor and version == tensor._version:
            return name
        name = f"state-{secrets.token_hex(8)}.bin"
        try:
            write_atomically(self.folder / name, [bytes_of(tensor.numpy(force=True))])
        except WriteError:
            return None  # It stays in the record.
        return name


def _index(record: ConfigRecord) -> list[dict[str, Any]]:
    return cast(list[dict[str, Any]], json.loads(str(record["index"])))


def _files_of(state: RecordDict) -> set[str]:
    records = (state.config_records[key] for key in PACKED if key in state)
    return {each["at"] for r in records for each in _index(r) if isinstance(each["at"], str)}


def is_large(state: RecordDict, more: Iterable[Tensor] = ()) -> bool:
    total = sum(_size(value) for record in state.values() for value in record.values())
    total += sum(tensor.nbytes for tensor in more)
    return total > LARGE_BYTES or bool(_files_of(state))


def _size(value: object) -> int:
    """Return the bytes of a record's value. Flower's own count fails on an empty list."""
    if isinstance(value, list):
        return sum(map(_size, value))
    if isinstance(value, Array):
        return len(value.data)
    return len(value) if isinstance(value, str | bytes) else 8


@contextmanager
def keeping_large_state_on_disk(state: RecordDict, path: Path | None = None) -> Iterator[None]:
    """Load `state` from disk on entry, and move it to `path` on exit if it is large.

    With no `path`, the state goes back to the file that it came from, if any.
    """
    if POINTER in state:
        stored = Path(str(state.config_records.pop(POINTER)["path"]))
        path = path or stored
        with suppress(OSError, SafetensorError):  # The node then says that its state is lost.
            records = from_bytes(stored.read_bytes())
            if all(stored.with_name(name).exists() for name in _files_of(records)):
                state.update(records)
    try:
        yield
    finally:
        if path:
            _put_away(state, path)


def _put_away(state: RecordDict, path: Path) -> None:
    """Move a large state to `path`, and delete the files that the state no longer uses."""
    kept = _files_of(state)
    if is_large(state):
        keys = [key for key in state if key != SETUP]  # The setup tells where the folder is.
        try:
            write_atomically(path, to_bytes(RecordDict({key: state[key] for key in keys})))
        except WriteError as error:
            warnings.warn(f"A node's state stays in Flower's context. {error}", stacklevel=1)
        else:
            for key in keys:
                del state[key]
            state[POINTER] = ConfigRecord({"path": str(path)})
            kept.add(path.name)
    for file in [path, *path.parent.glob("state-*.bin")]:
        if file.name not in kept:
            with suppress(OSError):  # Windows keeps a file that is in use. The next try gets it.
                file.unlink()
