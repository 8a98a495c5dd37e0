"""Flower's FedAvg on the MNIST task, as an ordinary app: one full-batch step a node and round."""

import json
import time
from functools import cache
from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import Tensor

from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.settings.model import Settings

WARM_UP = 2  # Rounds in which the nodes load their data. They are not timed.

client = ClientApp()
server = ServerApp()


@cache
def load(text: str) -> tuple[Settings, list[tuple[Tensor, Tensor]]]:
    settings = Settings.parse(json.loads(text)).with_defaults()
    data = load_dataset(settings)[0]
    return settings, [(data.features[rows].flatten(1), data.targets[rows]) for rows in data.train]


@client.train()
def train(message: Message, context: Context) -> Message:
    settings, shards = load(str(context.run_config["settings"]))
    images, labels = shards[int(context.node_config["partition-id"])]
    weight = message.content["arrays"].to_torch_state_dict()["weight"].requires_grad_()
    loss = torch.nn.functional.cross_entropy(images @ weight.T, labels)
    (loss + settings.regularization * weight.square().sum()).backward()
    arrays = ArrayRecord({"weight": (weight - settings.step_size * weight.grad).detach()})
    metrics = MetricRecord({"num-examples": len(labels)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    settings, ticks = json.loads(str(context.run_config["settings"])), []
    nodes, rounds = settings["num-agents"], settings["num-rounds"]
    FedAvg(fraction_evaluate=0, min_train_nodes=nodes, min_available_nodes=nodes).start(
        grid,
        ArrayRecord({"weight": torch.zeros(10, 784)}),
        WARM_UP + rounds,
        evaluate_fn=lambda *_: ticks.append(time.perf_counter()),
    )
    Path(str(context.run_config["result"])).write_text(str((ticks[-1] - ticks[WARM_UP]) / rounds))
