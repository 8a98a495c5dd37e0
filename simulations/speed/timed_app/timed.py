"""FedAvg with a dense network of width 64 and 2,000 samples a node. It times its own functions."""

import time
from collections.abc import Callable
from functools import cache

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


def timed(message: Message, context: Context, call_next: Callable[..., Message]) -> Message:
    began = time.perf_counter()
    reply = call_next(message, context)
    ended = time.perf_counter()
    with open("calls.txt", "a") as file:
        print(began, ended, file=file)
    return reply


server = ServerApp()
client = ClientApp(mods=[timed])


def network(arrays: ArrayRecord | None = None) -> nn.Module:
    module = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    if arrays:
        module.load_state_dict(arrays.to_torch_state_dict())
    return module


@cache
def samples(node: int, count: int) -> TensorDataset:
    features = torch.randn(count, 784, generator=torch.Generator().manual_seed(node * count))
    return TensorDataset(features, (features[:, :10] + torch.eye(10)[node % 10]).argmax(dim=1))


@client.train()
def train(message: Message, context: Context) -> Message:
    module = network(message.content["arrays"])
    data = samples(int(context.node_config["partition-id"]), 1600)
    optimizer = torch.optim.SGD(module.parameters(), 0.01, momentum=0.9)
    for features, labels in DataLoader(data, batch_size=32, shuffle=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(module(features), labels).backward()
        optimizer.step()
    metrics = MetricRecord({"num-examples": len(data)})
    content = {"arrays": ArrayRecord(module.state_dict()), "metrics": metrics}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
@torch.no_grad()
def evaluate(message: Message, context: Context) -> Message:
    module = network(message.content["arrays"])
    data = samples(int(context.node_config["partition-id"]), 400)
    right = sum((module(x).argmax(dim=1) == y).sum().item() for x, y in DataLoader(data, 100))
    metrics = MetricRecord({"accuracy": right / len(data), "num-examples": len(data)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    FedAvg().start(grid, ArrayRecord(network().state_dict()), int(context.run_config["num-rounds"]))
