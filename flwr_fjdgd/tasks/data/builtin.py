"""The built-in synthetic and image data sets, which every node can make or read for itself."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.choices import SYNTHETIC
from flwr_fjdgd.tasks.data import partitions, synthetic
from flwr_fjdgd.tasks.data.dataset import Dataset, standardized
from flwr_fjdgd.tasks.data.images import IMAGE_SETS, read_images
from flwr_fjdgd.tasks.options import DataOptions

SYNTHETIC_SAMPLES = 500
MAX_SYNTHETIC_SAMPLES = 50_000_000


def builtin_dataset(options: DataOptions) -> Dataset:
    is_synthetic = options.dataset in SYNTHETIC
    features, labels, shards = _generate(options) if is_synthetic else _images(options)
    names = [str(agent) for agent in range(options.num_agents)]
    train, test = partitions.train_and_test(shards, names, labels, options)
    if is_synthetic and options.standardize:
        features = standardized(features, train)
    classes = [str(label) for label in range(2 if is_synthetic else 10)]
    return Dataset(features, torch.from_numpy(labels), classes, names, train, test)


def _generate(options: DataOptions) -> tuple[Tensor, Indices, list[Indices]]:
    agents, samples = options.num_agents, options.samples_per_agent or SYNTHETIC_SAMPLES
    if options.dirichlet_alpha:
        raise InputError("Synthetic agents draw their own data. Remove dirichlet-alpha.")
    if agents * samples > MAX_SYNTHETIC_SAMPLES:
        raise InputError(
            f"That is over {MAX_SYNTHETIC_SAMPLES:,} samples. "
            "Lower num-agents or samples-per-agent."
        )
    is_flat = options.dataset == "synthetic-2d"
    features = np.empty((agents, samples, 2 if is_flat else synthetic.FEATURES), options.dtype)
    labels = np.empty((agents, samples), np.int64)
    for agent, tilt in enumerate(synthetic.boundary_tilts(agents, options.heterogeneity)):
        random = generator(options.seed, "data", agent)
        features[agent], labels[agent] = (
            synthetic.draw_tilted(random, samples, tilt)
            if is_flat
            else synthetic.draw_heterogeneous(random, samples)
        )
    shards = list(np.arange(agents * samples).reshape(agents, samples))
    return torch.from_numpy(features).flatten(0, 1), labels.ravel(), shards


def _images(options: DataOptions) -> tuple[Tensor, Indices, list[Indices]]:
    pixels, digits = read_images(options.dataset, Path(options.data_dir).expanduser())
    labels = digits.astype(np.int64)
    shards = partitions.deal_to_agents(
        labels,
        options.num_agents,
        options.samples_per_agent,
        options.dirichlet_alpha,
        options.seed,
    )
    features = torch.from_numpy(pixels.astype(options.dtype)).div_(255)
    if options.standardize:
        _, mean, deviation = IMAGE_SETS[options.dataset]
        features.sub_(features.new_tensor(mean)[:, None, None])
        features.div_(features.new_tensor(deviation)[:, None, None])
    return features, labels, shards
