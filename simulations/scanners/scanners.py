"""A FedAvg app with Adam and BatchNorm, whose sites see MNIST through different scanners."""

from functools import cache
from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import Tensor, nn

from flwr_fjdgd.tasks.data.images import read_images

TRAIN, TEST = 280, 1000  # Images at each site.
SCANNERS = {
    "alike": lambda site, x: x,
    "rotation": lambda site, x: x.rot90(site % 4, (2, 3)),
    "inverted": lambda site, x: x if site else 1 - x,
}
client, server = ClientApp(), ServerApp()


def network() -> nn.Module:
    layers = nn.Linear(196, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(nn.Flatten(), *layers)


@cache
def samples(folder: str, kind: str, site: int) -> tuple[Tensor, Tensor]:
    rows = slice(site * (TRAIN + TEST), (site + 1) * (TRAIN + TEST))
    pixels, labels = (torch.tensor(each[rows]) for each in read_images("mnist", Path(folder)))
    return SCANNERS[kind](site, nn.functional.avg_pool2d(pixels / 255, 2)), labels.long()


def unpack(message: Message, context: Context) -> tuple[nn.Module, Tensor, Tensor]:
    model, config = network(), context.run_config
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    site = int(context.node_config["partition-id"])
    return model, *samples(str(config["data-dir"]), str(config["kind"]), site)


@client.train()
def train(message: Message, context: Context) -> Message:
    model, x, y = unpack(message, context)
    optimizer = torch.optim.Adam(model.parameters(), 0.003)
    for batch in torch.randperm(TRAIN).split(35):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
    arrays, metrics = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": TRAIN})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    model, x, y = unpack(message, context)
    is_right = model.eval()(x[TRAIN:]).argmax(dim=1) == y[TRAIN:]
    metrics = MetricRecord({"accuracy": float(is_right.float().mean()), "num-examples": TEST})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    FedAvg().start(grid, ArrayRecord(network().state_dict()), int(context.run_config["num-rounds"]))
