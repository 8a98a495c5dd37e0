"""A round of the plain loop against the same training written by hand."""

import copy
import time

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from flwr_fjdgd import simulate
from simulations.study import Study

SITES, SAMPLES, BATCH = 6, 256, 32
LOSS = nn.CrossEntropyLoss(torch.tensor([1.0, 5.0]))


class Flipped(Dataset[tuple[Tensor, Tensor]]):
    def __init__(self) -> None:
        self.images, self.labels = torch.randn(SAMPLES, 3, 32, 32), torch.randint(2, (SAMPLES,))

    def __len__(self) -> int:
        return SAMPLES

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        image = self.images[row]
        return image.flip(2) if torch.rand(()) < 0.5 else image, self.labels[row]


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(3072, 64), nn.ReLU(), nn.Linear(64, 2))


def convolutional() -> nn.Module:
    first, second = nn.Conv2d(3, 16, 3, 2), nn.Conv2d(16, 32, 3, 2)
    layers = first, nn.BatchNorm2d(16), nn.ReLU(), second, nn.ReLU(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(32 * 7 * 7, 2))


def _by_hand(sets: list[Flipped], start: nn.Module, rounds: int, averages: bool) -> float:
    modules = [copy.deepcopy(start) for _ in sets]
    optimizers = [torch.optim.AdamW(module.parameters()) for module in modules]
    loaders = [DataLoader(each, BATCH, shuffle=True) for each in sets]
    started = time.perf_counter()
    for _ in range(rounds):
        for module, optimizer, loader in zip(modules, optimizers, loaders, strict=True):
            for images, labels in loader:
                optimizer.zero_grad()
                LOSS(module(images), labels).backward()
                optimizer.step()
        if averages:
            states = [module.state_dict() for module in modules]
            mean = {key: sum(state[key] for state in states) / SITES for key in states[0]}
            for module in modules:
                module.load_state_dict(mean)
    return (time.perf_counter() - started) / rounds


def against_hand(study: Study) -> None:
    sets, rounds, rows = [Flipped() for _ in range(SITES)], study.sized(5, 1), []
    for model in (perceptron, convolutional):
        for algorithm in ("local", "fedavg"):
            ours, theirs = [], []
            for _ in range(study.sized(9, 1)):
                theirs.append(_by_hand(sets, model(), rounds, algorithm == "fedavg"))
                run = simulate(
                    dataset=sets,
                    model=model,
                    optimizer=torch.optim.AdamW,
                    loss=LOSS,
                    algorithm=algorithm,
                    batch_size=BATCH,
                    num_rounds=rounds,
                    test_fraction=0,
                )
                ours.append(run.summary["seconds-per-round"])
            times = (f"{1000 * min(each):.0f} ms" for each in (theirs, ours))
            rows.append([model.__name__, algorithm, *times, f"{min(ours) / min(theirs):.2f}"])
    study.table(
        "A round of the plain loop", ["model", "algorithm", "by hand", "ours", "ratio"], rows
    )
