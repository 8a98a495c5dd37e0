"""A deployed node's peak memory, in copies of its model. It needs Linux and its C library."""

import ctypes
import logging
import multiprocessing
import re
import tempfile
from collections.abc import Sequence
from multiprocessing.pool import Pool
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from flwr_fjdgd import FJDGD, fjdgd_mod
from flwr_fjdgd.apps.serialization import from_bytes, to_bytes
from flwr_fjdgd.experiments.trials import identity
from flwr_fjdgd.experiments.trials.grids import SynchronousGrid, answer, node_id
from simulations.study import Study

LAYERS = 10
PRESET = {"preset": "recommended", "tie": 0.2, "defense": "auto"}
CASES = {
    "FedAvg": (None, 4),
    "a ring": ({"topology": "ring"}, 4),
    "a ring, `defense=auto` and `sign`": ({"defense": "auto", "compression": "sign"}, 4),
    "the preset, `tie=0.2` and `defense=auto`, 3 neighbors": (PRESET, 4),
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


def _serve(
    node: int, config: dict[str, Any], kind: str, *packed: bytes
) -> tuple[bytes, bytes, int]:
    """Return the reply, the node's context, and by how much its memory has grown meanwhile."""
    assert identity.can_make_messages()
    content, state = map(from_bytes, packed)
    context, message = (
        Context(identity.RUN_ID, node, config, state, {}),
        Message(content, node, kind),
    )
    del content
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _resident("VmRSS") - sum(map(len, packed))  # The message and the context count too.
    reply = client(message, context)
    growth = _resident("VmHWM") - before
    return to_bytes(reply.content), to_bytes(context.state), growth


class WeighingGrid(SynchronousGrid):
    """Serves each message in a new process, as a SuperNode does, and notes its peak."""

    def __init__(self, nodes: int, folder: str, pool: Pool) -> None:
        super().__init__(SimpleNamespace(run_id=identity.RUN_ID))
        self.configs = {node_id(a): {"partition-id": a, "state-dir": folder} for a in range(nodes)}
        self.states = dict.fromkeys(self.configs, to_bytes(RecordDict()))
        self.pool, self.peaks = pool, list[int]()

    def get_node_ids(self) -> list[int]:
        return list(self.configs)

    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        return [answer(message, self._weighed(message)) for message in messages]

    def _weighed(self, message: Message) -> RecordDict:
        node, kind = message.metadata.dst_node_id, message.metadata.message_type
        given = node, self.configs[node], kind, to_bytes(message.content), self.states[node]
        reply, self.states[node], growth = self.pool.apply(_serve, given)
        self.peaks.append(growth)
        return from_bytes(reply)


def _bytes(settings: dict[str, str] | None, nodes: int, size: int, pool: Pool) -> np.ndarray:
    """Return each message's peak, and last what a node leaves on its disk."""
    start = ArrayRecord([np.full((size // 4 // LAYERS, 1), 0.5, np.float32)] * LAYERS)
    with tempfile.TemporaryDirectory() as folder:
        grid = WeighingGrid(nodes, f"{folder}/nodes", pool)
        own = {"out_dir": f"{folder}/run", "checkpoint_every": 3}
        (FJDGD(**settings, **own) if settings else FedAvg()).start(grid, start, 4)
        left = sum(p.stat().st_size for p in Path(folder, "nodes").rglob("*") if p.is_file())
    return np.array([*grid.peaks, left / nodes])


def node_memory(study: Study) -> None:
    """What the code itself takes is measured with a tiny model, and taken off."""
    assert identity.can_make_messages()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    processes, size, rows = multiprocessing.get_context("forkserver"), study.sized(10**7, 10**6), []
    processes.set_forkserver_preload([__name__])
    with processes.Pool(1, maxtasksperchild=1) as pool:
        for name, (settings, nodes) in CASES.items():
            large, tiny = (_bytes(settings, nodes, each, pool) for each in (size, 40_000))
            *peaks, left = (large - tiny) / size
            rows.append([name, f"{max(peaks):.1f}", f"{left:.1f}"])
    header = ["copies of the model", "a node's peak memory", "left on its disk"]
    study.table(f"A node with a model of {size / 1e6:g} MB", header, rows)
