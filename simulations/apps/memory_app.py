"""An ordinary app that trains a torchvision network, and a server that watches its own memory."""

import gc
import json
from collections.abc import Iterable
from pathlib import Path
from types import FunctionType, ModuleType

import numpy as np
import psutil
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from torchvision.models import get_model

from flwr_fjdgd import FJDGD, fjdgd_mod

client = ClientApp(mods=[fjdgd_mod])
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    network = get_model(str(context.run_config["model"]))
    network.load_state_dict(message.content["arrays"].to_torch_state_dict())
    network(torch.randn(4, 3, 32, 32)).logsumexp(dim=1).mean().backward()
    torch.optim.SGD(network.parameters(), 0.001).step()
    metrics = MetricRecord({"num-examples": 4})
    content = RecordDict({"arrays": ArrayRecord(network.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


class WatchedGrid:
    """Notes the most that the strategy holds at once, with the messages of an exchange."""

    def __init__(self, grid: Grid, strategy: FJDGD) -> None:
        self.grid, self.strategy, self.get_node_ids = grid, strategy, grid.get_node_ids
        self.exchange: list[Message] = []
        self.most_held = 0

    def push_messages(self, messages: list[Message]) -> Iterable[str]:
        self.exchange = list(messages)
        self._weigh()
        return self.grid.push_messages(messages)

    def pull_messages(self, ids: list[str]) -> list[Message]:
        if replies := list(self.grid.pull_messages(ids)):
            self.exchange += replies
            self._weigh()
        return replies

    def _weigh(self) -> None:
        seen, due, held = {id(self)}, [self.strategy, self.exchange], 0
        while due:
            thing = due.pop()
            if id(thing) in seen or isinstance(thing, type | ModuleType | FunctionType):
                continue
            seen.add(id(thing))
            if isinstance(thing, bytes | np.ndarray):
                held += memoryview(thing).nbytes
            due += gc.get_referents(thing)
        self.most_held = max(self.most_held, held)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config, strategy, resident = context.run_config, FJDGD("ring", min_available_nodes=4), []
    arrays = ArrayRecord(get_model(str(config["model"])).state_dict())
    watched, own = WatchedGrid(grid, strategy), psutil.Process()

    def measure(round: int, _: ArrayRecord) -> None:
        """Flower's engine and Ray's workers are this process and its children."""
        if round:  # The proportional size counts Ray's shared memory once, not once a process.
            processes = [own, *own.children(recursive=True)]
            resident.append(sum(process.memory_full_info().pss for process in processes))

    result = strategy.start(watched, arrays, int(config["num-rounds"]), evaluate_fn=measure)
    assert len(result.train_metrics_clientapp) == config["num-rounds"]
    for model in strategy.models.values():
        assert [(k, a.shape, a.dtype) for k, a in model.items()] == [
            (k, a.shape, a.dtype) for k, a in arrays.items()
        ]
    found = {"model": arrays.count_bytes(), "held": watched.most_held, "resident": resident}
    Path(str(config["result"])).write_text(json.dumps(found))
