"""Keeping a node's state-dir usable, private and small."""

import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from flwr.app import Context

from flwr_fjdgd.writing import make_folder, owner_only_files, write_atomically

# The file that marks the folder of a run that cannot be resumed. It holds Flower's run id.
UNRESUMABLE_MARK = "spent"
GRACE_SECONDS = 600  # A marked folder is spared this long: its run may call `start` again.


def state_dir_of(config: Mapping[str, Any]) -> Path:
    home = Path(os.environ.get("FLWR_HOME", "~/.flwr"), "fjdgd")
    return Path(str(config.get("state-dir", config.get("state_dir", home)))).expanduser()


def name_of(context: Context) -> str | None:
    name = context.node_config.get("name", context.node_config.get("partition-id"))
    return None if name is None else str(name).strip()


def label_of(context: Context) -> str:
    return name_of(context) or str(context.node_id)


def close_to_others(state_dir: Path) -> None:
    """Take other users' access to the nodes' folders away, which earlier releases left open."""
    for folder in state_dir.glob("*/node-*"):
        with suppress(OSError):  # It may be another user's.
            folder.chmod(0o700)


def check_writable(folder: Path) -> None:
    with owner_only_files():
        make_folder(folder)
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
