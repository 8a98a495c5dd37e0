"""Rounds in one process."""

from copy import deepcopy

import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from flwr_fjdgd.config import Settings
from flwr_fjdgd.runs.simulation import set_up
from simulations.speed.timing import HEADER, Timer, interleave, round_timer, row, timer
from simulations.study import NOISE, Study

MLP = {"model": "mlp", "init": "shared", "regularization": 0, "batch_size": 32, "local_epochs": 1}


def mnist(study: Study) -> None:
    settings, side = study.settings("mnist", {}), study.sized(3072, 64)
    defended = study.settings("mnist", NOISE | {"defense": "auto"})
    matrix = torch.randn(side, side)
    plain, attacked, *products = interleave(
        study.sized(15, 1),
        round_timer(settings, 30),
        round_timer(defended, 30),
        timer(lambda: matrix.numpy() @ matrix.numpy()),
        timer(lambda: matrix @ matrix),
    )
    rate = 2 * side**3 / min(products)
    samples = settings.num_agents * round(settings.samples_per_agent * (1 - settings.test_fraction))
    flops = 2 * 2 * samples * 2 * 784 * 10  # Two variables, forward and backward.
    limit = f"{flops / 1e9:.1f} GFLOP at the best matmul rate, {rate / 1e9:.0f} GFLOP/s"
    rows = [
        row("FJ-DGD-2 round", plain, limit, flops / rate),
        row("with the defense and 10 attackers", attacked, "with neither", plain),
    ]
    study.table("MNIST, 100 agents, in process", HEADER, rows)


def mlp(study: Study) -> None:
    settings = study.settings("mnist", MLP)
    ours, loop = interleave(study.sized(7, 1), round_timer(settings, 2), _plain_loop(settings))
    case = "FJ-DGD-2 round, one epoch in batches of 32"
    study.table("MLP, 100 agents", HEADER, [row(case, ours, "a plain loop over agents", loop)])


def _plain_loop(settings: Settings) -> Timer:
    """The same round as one would first write it, with modules and an optimizer for each agent."""
    plan, node, *_ = set_up(settings)
    data, weights = node.dataset, torch.tensor(plan.network.mean_matrix.toarray()).float()
    shards = [(data.features[rows].flatten(1), data.targets[rows]) for rows in data.train]
    local, shared = ([deepcopy(node.model.module) for _ in shards] for _ in range(2))
    optimizers = [torch.optim.SGD(net.parameters(), settings.step_size) for net in local + shared]

    def play() -> None:
        for net, optimizer, (images, labels) in zip(
            local + shared, optimizers, 2 * shards, strict=True
        ):
            for batch in torch.randperm(len(labels)).split(settings.batch_size):
                optimizer.zero_grad()
                nn.functional.cross_entropy(net(images[batch]), labels[batch]).backward()
                optimizer.step()
        with torch.no_grad():
            sent = torch.stack([parameters_to_vector(net.parameters()) for net in shared])
            for net, mixed in zip(shared, weights @ sent, strict=True):
                vector_to_parameters(mixed, net.parameters())

    return timer(play)
