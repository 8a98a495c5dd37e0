"""A large state waits on the node's disk between messages.

A deployed ClientApp hands back its context after its reply, and Flower ends it five seconds later,
done or not. The next message would then find the state of an earlier round.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flwr.app import ConfigRecord, RecordDict
from safetensors import SafetensorError

from flwr_fjdgd.flower.protocol.packing import from_bytes, to_bytes
from flwr_fjdgd.flower.protocol.records import PREFIX, SETUP
from flwr_fjdgd.writing import write_atomically

LARGE_BYTES = 2**22
POINTER = f"{PREFIX}.on-disk"


def is_large(state: RecordDict) -> bool:
    return sum(record.count_bytes() for record in state.values()) > LARGE_BYTES


@contextmanager
def large_state_on_disk(state: RecordDict, path: Path | None = None) -> Iterator[None]:
    """Bring back what was put away, and put it away again. With no `path`, to where it was."""
    if POINTER in state:
        stored = Path(str(state.config_records.pop(POINTER)["path"]))
        path = path or stored
        with suppress(OSError, SafetensorError):  # The node then says that its state is lost.
            state.update(from_bytes(stored.read_bytes()))
    try:
        yield
    finally:
        if path and is_large(state):
            keys = [key for key in state if key != SETUP]  # The setup tells where the folder is.
            write_atomically(path, to_bytes(RecordDict({key: state.pop(key) for key in keys})))
            state[POINTER] = ConfigRecord({"path": str(path)})
        elif path and path.exists():
            path.unlink()
