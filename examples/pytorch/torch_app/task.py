"""A BatchNorm network, and data of which each node sees five classes. Nothing here knows FJ-DGD."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

TRAIN_SAMPLES, TEST_SAMPLES = 640, 200


def build_network() -> nn.Module:
    return nn.Sequential(
        nn.Unflatten(1, (1, 28)),
        *(nn.Conv2d(1, 8, 5, stride=2), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 5, stride=2), nn.BatchNorm2d(16), nn.ReLU()),
        nn.Flatten(),
        nn.Linear(16 * 4 * 4, 10),
    )


@cache
def load_pool(mnist_dir: str) -> tuple[Tensor, Tensor]:
    if mnist_dir:
        from torchvision.datasets import MNIST

        mnist = MNIST(mnist_dir, download=True)
        return mnist.data / 255, mnist.targets
    random = torch.Generator().manual_seed(0)
    labels = torch.randint(10, (20_000,), generator=random)
    patterns = torch.randn(10, 7, 7, generator=random).kron(torch.ones(4, 4))
    return 0.15 * patterns[labels] + torch.randn(len(labels), 28, 28, generator=random), labels


def load_data(node: int, nodes: int, mnist_dir: str) -> tuple[TensorDataset, ...]:
    """Return a node's training set, its test set, and a test set with all the classes."""
    images, labels = load_pool(mnist_dir)
    classes = torch.randperm(10, generator=torch.Generator().manual_seed(node))[:5]
    common, rest = torch.arange(1000), torch.arange(1000 + node, len(labels), nodes)
    own = rest[torch.isin(labels[rest], classes)]
    parts = own[TEST_SAMPLES:][:TRAIN_SAMPLES], own[:TEST_SAMPLES], common
    return tuple(TensorDataset(images[rows], labels[rows]) for rows in parts)


def train(network: nn.Module, data: TensorDataset, learning_rate: float) -> float:
    optimizer = torch.optim.SGD(network.parameters(), learning_rate, momentum=0.9)
    losses = []
    for images, labels in DataLoader(data, batch_size=32, shuffle=True, drop_last=True):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(network.train()(images), labels)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return sum(losses) / len(losses)


@torch.no_grad()
def accuracy(network: nn.Module, data: TensorDataset) -> float:
    images, labels = data.tensors
    return (network.eval()(images).argmax(dim=1) == labels).float().mean().item()
