"""A deployed node's audit log: a line for each thing that leaves it, written before it does."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from flwr_fjdgd.errors import WriteError
from flwr_fjdgd.writing import for_owner

FILE = "audit.jsonl"
SERVER = "server"


class AuditLog:
    """Appends to a file of JSON lines, which says what left but holds none of it."""

    def __init__(
        self, path: Path | None = None, source: Mapping[str, object] | None = None
    ) -> None:
        """Begin each line with `source`, such as the run. With no `path`, nothing is kept."""
        self.path, self.source = path, source or {}

    def record(
        self, to: str, kind: str, parts: Iterable[bytes | memoryview], **more: object
    ) -> None:
        """Note that the bytes in `parts` are about to leave. They must not if this raises."""
        if not self.path:
            return
        digest, size = hashlib.sha256(), 0
        for part in parts:
            digest.update(part)
            size += len(part)
        line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **self.source}
        line |= {"to": to, "kind": kind, "bytes": size, "sha256": digest.hexdigest(), **more}
        try:
            lock = FileLock(self.path.with_name(".audit.lock"), mode=0o600)  # Nodes may share it.
            with lock.acquire(poll_interval=1e-3), open(self.path, "a+b", opener=for_owner) as file:
                # A full disk or a crash may have cut the last line short.
                is_cut = file.tell() and file.seek(-1, os.SEEK_END) + 1 and file.read() != b"\n"
                file.write(b"\n" * bool(is_cut) + json.dumps(line).encode() + b"\n")
        except OSError as error:
            raise WriteError(
                f"The node sends nothing, since it cannot write its {FILE} ({error.strerror}). "
                "Free some space in its state-dir."
            ) from None
