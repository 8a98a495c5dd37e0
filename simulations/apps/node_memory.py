"""A deployed node's peak memory, in copies of its model. It needs Linux and its C library."""

import ctypes
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from flwr_fjdgd import FJDGD, fjdgd_mod
from flwr_fjdgd.flower.protocol.packing import from_bytes, to_bytes
from flwr_fjdgd.trials import identity
from flwr_fjdgd.trials.grids import PromptGrid, answer, node_id, readdressed
from simulations.study import Study

LAYERS = 10
PRESET = {"preset": "recommended", "defense": "auto"}
CASES = {
    "FedAvg": (None, 4),
    "a ring": ({"topology": "ring"}, 4),
    "a ring, `defense=auto` and `sign`": ({"defense": "auto", "compression": "sign"}, 4),
    "the preset and `defense=auto`, 3 neighbors": (PRESET, 4),
    "the same, with the most neighbors, 7": (PRESET, 8),
}

client = ClientApp(mods=[fjdgd_mod])


@client.train()
def train(message: Message, context: Context) -> Message:
    layers = message.content["arrays"].to_numpy_ndarrays()
    random = np.random.default_rng(context.node_id)
    trained = [0.9 * each + 0.1 + 0.01 * random.random(each.shape, np.float32) for each in layers]
    content = {"arrays": ArrayRecord(trained), "metrics": MetricRecord({"num-examples": 10})}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    layers = message.content["arrays"].to_numpy_ndarrays()
    loss = float(np.mean([np.square(each - 1).mean() for each in layers]))
    metrics = MetricRecord({"loss": loss, "num-examples": 10})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


class WeighingGrid(PromptGrid):
    """Serves deployed nodes' messages one at a time, and notes the most that any has needed."""

    def __init__(self, nodes: int, folder: str) -> None:
        super().__init__(SimpleNamespace(run_id=identity.RUN_ID))
        configs = ({"partition-id": agent, "state-dir": folder} for agent in range(nodes))
        self.contexts = {
            node_id(agent): Context(identity.RUN_ID, node_id(agent), config, RecordDict(), {})
            for agent, config in enumerate(configs)
        }
        self.peak = 0

    def get_node_ids(self) -> list[int]:
        return list(self.contexts)

    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        return [answer(message, self._weighed(message)) for message in messages]

    def _weighed(self, message: Message) -> Message:
        """The peak includes the node's own copies of the message and of its context."""
        context, packed = self.contexts[message.metadata.dst_node_id], to_bytes(message.content)
        held = len(to_bytes(context.state))
        ctypes.CDLL(None).malloc_trim(0)
        before = _resident("VmRSS")
        own = readdressed(message, from_bytes(packed), id=message.metadata.message_id)
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        reply = client(own, context)
        self.peak = max(self.peak, _resident("VmHWM") - before + held)
        return reply


def _copies(settings: dict[str, str] | None, nodes: int, size: int) -> tuple[float, float]:
    """Return a node's peak, and what it leaves on its disk, in models of `size` bytes."""
    start = ArrayRecord([np.full(size // 4 // LAYERS, 0.5, np.float32) for _ in range(LAYERS)])
    with tempfile.TemporaryDirectory() as folder:
        grid = WeighingGrid(nodes, f"{folder}/nodes")
        own = {"out_dir": f"{folder}/run", "checkpoint_every": 2}
        (FJDGD(**settings, **own) if settings else FedAvg()).start(grid, start, 6)
        left = sum(p.stat().st_size for p in Path(folder, "nodes").rglob("*") if p.is_file())
    return grid.peak / size, left / nodes / size


def node_memory(study: Study) -> None:
    assert identity.can_make_messages()
    size, rows = study.sized(10**7, 10**6), []
    for name, (settings, nodes) in CASES.items():
        _copies(settings, 3, 10**6)  # Loads the code, which is no copy of the model.
        rows.append([name, *(f"{each:.1f}" for each in _copies(settings, nodes, size))])
    header = ["copies of the model", "a node's peak memory", "left on its disk"]
    study.table(f"A node with a model of {size / 1e6:g} MB", header, rows)
