"""A model and a data set, as one block of agents sees them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.core.randomness import generator, normal_like
from flwr_fjdgd.tasks import evaluation, partitions
from flwr_fjdgd.tasks.dataset import Dataset, Group, pack
from flwr_fjdgd.tasks.evaluation import Personalized
from flwr_fjdgd.tasks.models import Model
from flwr_fjdgd.tasks.training import Trainer

HELD_OUT = 0.2  # The share of its training samples on which an agent chooses its λ.
GROUP_PARAMETERS = 2**20  # So many stay in cache from one minibatch to the next.


class Task:
    """`agents` are places in the network, and `members` the same agents' places in the data set.

    They differ on a node that holds only its own table.
    """

    def __init__(self, model: Model, dataset: Dataset, agents: Indices, members: Indices) -> None:
        self.model = model
        self.layout = model.layout
        self.dataset = dataset
        self.agents = agents
        self.members = members
        self.features = dataset.features.view(-1, *model.shape)
        self.targets = dataset.targets
        self.shards = {
            "train": [dataset.train[member] for member in members],
            "test": [dataset.test[member] for member in members],
        }
        settings = model.settings
        if settings.is_stubborn and settings.stubbornness == "auto":
            names = [dataset.names[member] for member in members]
            self.shards["train"], self.shards["held-out"] = partitions.split(
                self.shards["train"], names, HELD_OUT, settings.seed, "held-out"
            )
        self.examples = np.array([len(shard) for shard in self.shards["train"]])
        self._groups: dict[str, list[Group]] = {}

    def groups(self, split: str) -> list[Group]:
        if split not in self._groups:
            most = max(2, GROUP_PARAMETERS // self.layout.size) if self.model.is_batched else 1
            device = self.model.settings.device
            self._groups[split] = pack(
                self.features, self.targets, self.shards[split], device, most
            )
        return self._groups[split]

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.model, self.groups("train"), self.agents)

    def start(self, settings: Settings) -> Tensor:
        """x₀: zeros, one draw for all agents, or a draw for each."""
        like = self.features.new_zeros(len(self.agents), self.layout.size, device=settings.device)
        if settings.init == "zeros":
            return like
        drawers = self.agents.tolist() if settings.init == "independent" else [0]
        if settings.model == "logistic":
            return like + normal_like(like[: len(drawers)], settings.seed, "start", drawers, 0)
        seeds = (int(generator(settings.seed, "start", agent).integers(2**62)) for agent in drawers)
        rows = [self.layout.flatten(self.model.new_module(seed).state_dict()) for seed in seeds]
        return like + torch.stack(rows).to(like)

    def steps(self, variables: Sequence[Tensor], step_size: float, round: int) -> Sequence[Tensor]:
        return self.trainer.steps(variables, step_size, round)

    def poison(self, relabel: Callable[[Tensor, int], Tensor]) -> None:
        """Change the labels that this block trains on."""
        classes = len(self.dataset.classes)
        groups = self.groups("train")
        groups[:] = [group._replace(targets=relabel(group.targets, classes)) for group in groups]

    def local_scores(self, models: Personalized, split: str) -> Tensor:
        return evaluation.local_scores(self.model, models, self.groups(split))

    def global_scores(self, models: Personalized, split: str, is_final: bool) -> Tensor:
        settings = self.model.settings
        rows = evaluation.global_rows(getattr(self.dataset, split), settings.seed, is_final)
        # A node with a private table cannot know how its models do on the others' rows.
        rows = rows[:0] if settings.dataset == "private" else rows
        return evaluation.global_scores(self.model, models, self.features, self.targets, rows)
