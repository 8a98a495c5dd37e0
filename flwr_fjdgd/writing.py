"""Atomic file writes, safetensors output, and CSV that is safe from formula injection."""

import csv
import errno
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr_fjdgd.errors import WriteError
from flwr_fjdgd.names import is_number

if TYPE_CHECKING:
    from numpy.typing import NDArray

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


_are_private = ContextVar("are_private", default=False)


@contextmanager
def owner_only_files() -> Iterator[None]:
    """Make the files and folders that this module writes meanwhile unreadable to other users.

    Unlike a umask, it leaves alone what an app's own code writes.
    """
    before = _are_private.set(True)
    try:
        yield
    finally:
        _are_private.reset(before)


def for_owner(path: str, flags: int) -> int:
    """An opener for `open` that makes a new file its owner's alone."""
    return os.open(path, flags, 0o600)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(0o700 if _are_private.get() else 0o777, exist_ok=True)


def write_atomically(path: Path, content: bytes | str | Iterable[bytes | memoryview]) -> None:
    """Write a file through a temporary one, so a crash or a full disk leaves the old one intact."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        make_folder(path.parent)
        with open(partial, "wb", opener=for_owner if _are_private.get() else None) as file:
            content = content.encode() if isinstance(content, str) else content
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        cure = (
            "Free some space"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            else "Check its permissions"
        )
        raise WriteError(
            f"Cannot write {path}: {error.strerror}. {cure}, or choose another folder."
        ) from None


def bytes_of(array: "NDArray[Any]") -> memoryview:
    """Return an array's bytes, without a copy if it is contiguous."""
    return array.ravel().view("u1").data


def write_tensors(
    path: Path, arrays: Mapping[str, "NDArray[Any]"], metadata: dict[str, str]
) -> None:
    """Write a safetensors file array by array, without the two copies that the library makes."""
    header: dict[str, Any] = {"__metadata__": metadata}
    keys, end = sorted(arrays, key=lambda key: -arrays[key].itemsize), 0  # Keeps each aligned.
    for key in keys:
        array, start, end = arrays[key], end, end + arrays[key].nbytes
        kind = array.dtype.kind.upper()
        dtype = "BOOL" if kind == "B" else f"{kind}{8 * array.itemsize}"
        header[key] = {"dtype": dtype, "shape": array.shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    body = (bytes_of(arrays[key]) for key in keys)
    write_atomically(path, chain([len(text).to_bytes(8, "little"), text], body))


def to_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cell(value: object) -> object:
    """Return a value as a CSV cell: NaN becomes empty, and formula-like text is escaped.

    The escape is a leading apostrophe, which tells a spreadsheet that the cell is text.
    """
    if isinstance(value, str) and value.startswith(FORMULA_STARTS) and not is_number(value):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
