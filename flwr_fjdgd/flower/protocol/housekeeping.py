"""Keeping a node's state-dir usable and small."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

from flwr_fjdgd.writing import write_atomically

SPENT = (
    "spent"  # Marks the folder of a run that no later one can resume, and holds Flower's run id.
)
GRACE_SECONDS = 600  # That run may be between two calls of `start`.


def check_writable(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        probe.write(b"\0")


def mark_as_spent(folder: Path, run: int) -> None:
    write_atomically(folder / SPENT, str(run))


def remove_spent_checkpoints(state_dir: Path, run: int) -> None:
    """Leave only the models of earlier runs that cannot be resumed."""
    with suppress(OSError):
        for mark in state_dir.glob(f"*/node-*/{SPENT}"):
            files = list(mark.parent.iterdir())
            is_idle = all(time.time() > file.stat().st_mtime + GRACE_SECONDS for file in files)
            if is_idle and mark.read_bytes() != str(run).encode():
                for file in files:
                    if file.name.startswith(("agent-", "state", SPENT)):
                        file.unlink()
