"""Writing files whole or not at all, and keeping users' text from running in a spreadsheet."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from flwr_fjdgd.errors import RunError
from flwr_fjdgd.names import is_number

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_atomically(path: Path, content: bytes | str, mode: int = 0o666) -> None:
    """A crash or a full disk leaves the earlier file as it was."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Free some space, or choose another folder."
        ) from None


def to_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cell(value: object) -> object:
    """A leading apostrophe is how a spreadsheet knows that a cell is text."""
    if isinstance(value, str) and value.startswith(FORMULA_STARTS) and not is_number(value):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
