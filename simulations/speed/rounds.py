"""Rounds in one process."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings
from simulations.speed.timing import HEADER, Timer, duration, interleave, round_timer, row, timer
from simulations.study import NOISE, Study

EPOCH = {"init": "shared", "regularization": 0, "batch_size": 32, "local_epochs": 1}
CNN = EPOCH | {"model": "cnn", "algorithm": "dgd"}
USERS = CNN | {"model": "simulations.speed.rounds:LeNet"}
PIXELS, DIGITS = 784, 10


def limits(study: Study) -> None:
    linear, mlp = (study.settings("mnist", case) for case in ({}, EPOCH | {"model": "mlp"}))
    defended = study.settings("mnist", NOISE | {"defense": "auto"})
    samples = mlp.num_agents * round(mlp.samples_per_agent * (1 - mlp.test_fraction))
    matrix, data = torch.randn(*[study.sized(3072, 64)] * 2), torch.ones(samples, PIXELS)
    plain, attacked, epoch, reading, *products = interleave(
        study.sized(15, 1),
        round_timer(linear, 30),
        round_timer(defended, 30),
        round_timer(mlp, 3),
        timer(data.sum, 5),
        timer(lambda: matrix.numpy() @ matrix.numpy()),
        timer(lambda: matrix @ matrix),
    )
    rate = 2 * len(matrix) ** 3 / min(products)

    def limit(weights: int) -> tuple[str, float]:
        flops = 2 * 2 * 2 * samples * weights  # Two variables, forward and backward.
        return f"its {flops / 1e9:.1f} GFLOP, or one pass", max(flops / rate, reading)

    rows = [
        row("FJ-DGD-2 round", plain, *limit(PIXELS * DIGITS)),
        row(
            "an MLP, one epoch in batches of 32",
            epoch,
            *limit((PIXELS + DIGITS) * mlp.hidden_units),
        ),
        row("with the defense and 10 attackers", attacked, "with neither", plain),
    ]
    machine = f"{rate / 1e9:.0f} GFLOP/s, and {duration(reading)} for one pass over the data"
    study.table(f"MNIST, 100 agents, in process, at {machine}", HEADER, rows)


def modules(study: Study) -> None:
    rows = []
    for name, case in {"`model=cnn`": CNN, "a LeNet with pooling and dropout": USERS}.items():
        settings = study.settings("mnist", case)
        ours, loop = interleave(study.sized(5, 1), round_timer(settings, 1), _plain_loop(settings))
        rows.append(row(name, ours, "a plain loop over agents", loop))
    study.table("A DGD round of one epoch in batches of 32, 100 agents", HEADER, rows)


class LeNet(nn.Module):
    """It stands for a user's module."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 6, 5), nn.Conv2d(6, 16, 5)
        self.hidden, self.head = nn.Linear(256, 120), nn.Linear(120, DIGITS)
        self.pool, self.dropout = nn.MaxPool2d(2), nn.Dropout(0.25)

    def forward(self, images: Tensor) -> Tensor:
        images = self.pool(self.second(self.pool(self.first(images).relu())).relu())
        return self.head(self.dropout(self.hidden(images.view(-1, 256)).relu()))


def _plain_loop(settings: Settings) -> Timer:
    """The same round as one would first write it, with a module and an optimizer for each agent."""
    fleet = LocalFleet.set_up(settings)
    plan, node = fleet.plan, fleet.task_node
    data, weights = node.dataset, torch.tensor(plan.graph.mean_matrix.toarray()).float()
    shards = [(data.features[rows], data.targets[rows]) for rows in data.train]
    nets = [node.model.new_module(seed=0) for _ in shards]
    optimizers = [torch.optim.SGD(net.parameters(), settings.step_size) for net in nets]

    def play() -> None:
        for net, optimizer, (images, labels) in zip(nets, optimizers, shards, strict=True):
            for batch in torch.randperm(len(labels)).split(settings.batch_size):
                optimizer.zero_grad()
                nn.functional.cross_entropy(net(images[batch]), labels[batch]).backward()
                optimizer.step()
        with torch.no_grad():
            sent = torch.stack([parameters_to_vector(net.parameters()) for net in nets])
            for net, mixed in zip(nets, weights @ sent, strict=True):
                vector_to_parameters(mixed, net.parameters())

    return timer(play)
