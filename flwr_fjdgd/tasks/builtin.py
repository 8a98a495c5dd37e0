"""The data sets that every node can make or read for itself."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.config import SYNTHETIC, Settings
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks import partitions, synthetic
from flwr_fjdgd.tasks.dataset import Dataset
from flwr_fjdgd.tasks.images import IMAGE_SETS, read_images

SYNTHETIC_SAMPLES = 500
MAX_SYNTHETIC_SAMPLES = 50_000_000


def builtin_dataset(settings: Settings) -> Dataset:
    is_synthetic = settings.dataset in SYNTHETIC
    features, labels, shards = _generate(settings) if is_synthetic else _images(settings)
    names = [str(agent) for agent in range(settings.num_agents)]
    train, test = partitions.split(shards, names, settings.test_fraction, settings.seed, "test")
    train, test = (
        partitions.drop_classes(part, labels, settings.drop_classes, settings.seed)
        for part in (train, test)
    )
    partitions.require_data(train, names)
    if is_synthetic and settings.standardize:
        seen = features[np.concatenate(train)]
        features = (features - seen.mean(dim=0)) / seen.std(dim=0, correction=0).clamp(min=1e-12)
    classes = [str(label) for label in range(2 if is_synthetic else 10)]
    return Dataset(features, torch.from_numpy(labels), classes, names, train, test)


def _generate(settings: Settings) -> tuple[Tensor, Indices, list[Indices]]:
    agents, samples = settings.num_agents, settings.samples_per_agent or SYNTHETIC_SAMPLES
    if settings.dirichlet_alpha:
        raise InputError("Synthetic agents draw their own data. Remove dirichlet-alpha.")
    if agents * samples > MAX_SYNTHETIC_SAMPLES:
        raise InputError(
            f"That is over {MAX_SYNTHETIC_SAMPLES:,} samples. "
            "Lower num-agents or samples-per-agent."
        )
    is_flat = settings.dataset == "synthetic-2d"
    features = np.empty((agents, samples, 2 if is_flat else synthetic.FEATURES), settings.dtype)
    labels = np.empty((agents, samples), np.int64)
    for agent, tilt in enumerate(synthetic.tilts(agents, settings.heterogeneity)):
        random = generator(settings.seed, "data", agent)
        features[agent], labels[agent] = (
            synthetic.tilted(random, samples, tilt)
            if is_flat
            else synthetic.heterogeneous(random, samples)
        )
    shards = list(np.arange(agents * samples).reshape(agents, samples))
    return torch.from_numpy(features).flatten(0, 1), labels.ravel(), shards


def _images(settings: Settings) -> tuple[Tensor, Indices, list[Indices]]:
    pixels, digits = read_images(settings.dataset, Path(settings.data_dir).expanduser())
    labels = digits.astype(np.int64)
    shards = partitions.deal(
        labels,
        settings.num_agents,
        settings.samples_per_agent,
        settings.dirichlet_alpha,
        settings.seed,
    )
    features = torch.from_numpy(pixels.astype(settings.dtype)).div_(255)
    if settings.standardize:
        _, mean, deviation = IMAGE_SETS[settings.dataset]
        features.sub_(features.new_tensor(mean)[:, None, None])
        features.div_(features.new_tensor(deviation)[:, None, None])
    return features, labels, shards
