"""Keeping a node's state-dir usable and small."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

from flwr_fjdgd.writing import write_atomically

# The file that marks the folder of a run that cannot be resumed. It holds Flower's run id.
UNRESUMABLE_MARK = "spent"
GRACE_SECONDS = 600  # A marked folder is spared this long: its run may call `start` again.


def check_writable(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        probe.write(b"\0")


def mark_as_unresumable(folder: Path, run: int) -> None:
    write_atomically(folder / UNRESUMABLE_MARK, str(run))


def remove_unresumable_checkpoints(state_dir: Path, run: int) -> None:
    """Delete the checkpoints of earlier runs that cannot be resumed, but keep their models."""
    with suppress(OSError):
        for mark in state_dir.glob(f"*/node-*/{UNRESUMABLE_MARK}"):
            files = list(mark.parent.iterdir())
            is_idle = all(time.time() > file.stat().st_mtime + GRACE_SECONDS for file in files)
            if is_idle and mark.read_bytes() != str(run).encode():
                for file in files:
                    if file.name.startswith(("agent-", "state", UNRESUMABLE_MARK)):
                        file.unlink()
