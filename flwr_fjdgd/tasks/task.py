"""The learner for built-in tasks: a model and a data set, for one block of agents."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.learning.capabilities import TASK_CAPABILITIES
from flwr_fjdgd.core.learning.learner import ErrorRates, Learner, Losses
from flwr_fjdgd.core.learning.statistics import Statistics
from flwr_fjdgd.core.randomness import generator, normal_like
from flwr_fjdgd.core.updates.reviews import PersonalizedModels
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.data import partitions
from flwr_fjdgd.tasks.data.dataset import Dataset, PaddedSamples, pack
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.options import TrainingOptions
from flwr_fjdgd.tasks.scoring import evaluation, probe
from flwr_fjdgd.tasks.scoring.own_metrics import OwnMetrics
from flwr_fjdgd.tasks.scoring.site_scores import Predictions
from flwr_fjdgd.tasks.sites.site_losses import SiteLosses, SiteRows
from flwr_fjdgd.tasks.training import ProximalPull, Trainer

HELD_OUT_SHARE = 0.2  # The share of its training samples on which an agent chooses its λ.
BACKDOOR_CLASS = 0
GROUP_PARAMETERS = 1_100_000  # The parameters that stay in cache between minibatches.


class Task(Learner):
    """Trains and scores a block of agents' models on their samples of a data set.

    `agents` are the agents' indices in the graph, and `members` their indices in the data set. The
    two differ on a node that holds only its own table.
    """

    capabilities = TASK_CAPABILITIES

    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        agents: Indices,
        members: Indices,
        options: TrainingOptions,
    ) -> None:
        self.options, self.metrics = options, OwnMetrics()
        self.step_size = 0.0  # Set once all nodes have measured their data.
        self.mean_examples = 0.0  # If not 0, steps are scaled by examples / mean_examples.
        self.model = model
        self.layout = model.layout
        buffers = [key for key in self.layout.shapes if key not in model.trainable]
        self.statistics = Statistics(
            tuple(buffers), tuple(k for k in buffers if k.endswith("_var"))
        )
        self.dataset = dataset
        self.agents = agents
        self.members = members
        self.features = dataset.features.view(len(dataset.features), *model.shape)
        self.targets = dataset.targets
        self.shards = {
            "train": [dataset.train[member] for member in members],
            "test": [dataset.test[member] for member in members],
        }
        if options.holds_out:
            names = [dataset.names[member] for member in members]
            self.shards["train"], self.shards["held-out"] = partitions.split(
                self.shards["train"],
                names,
                HELD_OUT_SHARE,
                options.seed,
                "held-out",
                dataset.subjects,
            )
        self.examples = np.array([len(shard) for shard in self.shards["train"]])
        self._groups: dict[str, list[PaddedSamples]] = {}

    def groups(self, split: str) -> list[PaddedSamples]:
        """Return the agents' samples of a split, packed into padded groups."""
        if split not in self._groups:
            most, device = self._most_in_a_group(), self.model.options.device
            self._groups[split] = pack(
                self.features, self.targets, self.shards[split], device, most
            )
        return self._groups[split]

    def _most_in_a_group(self) -> int:
        """Return the most agents that a group may hold, chosen to divide evenly among threads.

        Threads divide a group's agents if the gradient has a closed form, and else the groups.
        """
        most, agents = GROUP_PARAMETERS // self.layout.size, len(self.agents)
        if self.model.is_by_formula:
            return max(2, most // 2 * 2)
        if self.model.options.device != "cpu" or most < 2:
            return 1
        return most if agents <= most else math.ceil(agents / (2 * math.ceil(agents / most / 2)))

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.model, self.groups("train"), self.agents, self.options)

    def start(self) -> Tensor:
        """Return the initial models x₀: zeros, one random draw for all agents, or one for each."""
        options, device = self.options, self.model.options.device
        like = self.features.new_zeros(len(self.agents), self.layout.size, device=device)
        if options.init == "zeros":
            return like
        drawers = self.agents.tolist() if options.init == "independent" else [0]
        if self.model.options.model == "logistic":
            return like + normal_like(like[: len(drawers)], options.seed, "start", drawers, 0)
        seeds = (int(generator(options.seed, "start", agent).integers(2**62)) for agent in drawers)
        rows = [self.layout.flatten(self.model.new_module(seed).state_dict()) for seed in seeds]
        return like + torch.stack(rows).to(like)

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        return self._scaled(self.trainer.steps(variables, self.step_size, round, self.active))

    def on_clean_data(self) -> AbstractContextManager[None]:
        """Return the context for work whose outcome must not leave under differential privacy."""
        return nullcontext()

    def warm_up(self, models: Tensor) -> None:
        self.steps([models], round=0)

    def smoothness(self) -> Smoothness | None:
        """Return the smoothness constants L of the agents' losses. The model must be linear."""
        return self.trainer.smoothness()

    def _scaled(self, steps: Sequence[Tensor]) -> Sequence[Tensor]:
        if not self.mean_examples:
            return steps
        scales = steps[0].new_tensor(self.examples / self.mean_examples)[:, None]
        return [scales * step for step in steps]

    def pulled_step(self, models: Tensor, anchor: Tensor, strength: float, round: int) -> Tensor:
        pull = ProximalPull(anchor, strength)
        return self.trainer.steps([models], self.step_size, round, self.active, pull)[0]

    def summed_losses(self) -> SiteLosses:
        return self._summed_losses

    @cached_property
    def _summed_losses(self) -> SiteLosses:
        groups = self.groups("train")  # Unlike the data set, the groups have any poisoned labels.
        agents = torch.arange(len(self.agents))
        sites = torch.cat([agents[g.agents].repeat_interleave(g.counts) for g in groups])
        features = torch.cat([group.features[group.weights > 0] for group in groups])
        targets = torch.cat([group.targets[group.weights > 0] for group in groups])
        return SiteLosses(self.model, SiteRows(features, targets, sites), len(self.agents))

    def optima(self, like: Tensor) -> Tensor:
        return self.trainer.optima(like)

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses:
        each = self._probe.losses(*self.candidates(messages, rows, receivers), receivers)
        return Losses(each, self._probe.blank, self._probe.noise)

    def errors(self, messages: Tensor) -> ErrorRates:
        everyone, local = np.arange(len(self.agents)), self.local_models
        shared = self._probe.errors(self.candidates(messages, everyone, everyone)[0])
        return ErrorRates(
            shared,
            shared * np.nan if local is None else self._probe.errors(local),
            self._probe.sampling_margin,
        )

    @cached_property
    def _probe(self) -> probe.ModelTester:
        self.shards["probe"] = self.probed_rows
        return probe.ModelTester(self.model, self.groups("probe"), len(self.agents))

    @property
    def probed_rows(self) -> list[Indices]:
        """The few training rows of each agent on which a defense tests models."""
        return [
            generator(self.options.seed, "probe", agent).permutation(shard)[: probe.TESTED_SAMPLES]
            for agent, shard in zip(self.agents.tolist(), self.shards["train"], strict=True)
        ]

    def plant_backdoor(self) -> None:
        """Add the trigger and the backdoor's label to every second training sample of the block."""
        for group in self.groups("train"):
            group.features[:, ::2] = self._triggered(group.features[:, ::2])
            group.targets[:, ::2] = BACKDOOR_CLASS

    def backdoor_success(self, models: PersonalizedModels) -> Tensor:
        """Return each agent's attack success rate.

        That is the share of other classes' test samples that its model assigns to `BACKDOOR_CLASS`
        once they carry the trigger.
        """
        rows = evaluation.global_rows(self.model, self.dataset.test, self.options.seed, True)
        rows = rows[self.targets[rows].numpy() != BACKDOOR_CLASS]
        marked, every = self._triggered(self.features[rows]), np.arange(len(rows))
        wanted = self.targets.new_full((len(rows),), BACKDOOR_CLASS)
        return evaluation.global_scores(self.model, models, marked, wanted, every)[:, 0]

    def _triggered(self, features: Tensor) -> Tensor:
        """Return a copy of the samples with the backdoor trigger.

        The trigger is a bright square in an image's corner, or else an outlying first feature.
        """
        shape, marked = self.dataset.features.shape[1:], features.clone().contiguous()
        samples = marked.view(-1, *shape)
        if len(shape) == 3:
            samples[..., :4, :4] = self.dataset.features[:1000].max()
        else:
            samples[:, 0] = 5
        return marked

    def poison(self, relabel: Callable[[Tensor, int], Tensor]) -> None:
        """Replace the block's training labels by `relabel(labels, number of classes)`."""
        classes, groups = len(self.dataset.classes), self.groups("train")
        for at, group in enumerate(groups):
            labels = relabel(group.targets, classes)
            if not isinstance(labels, Tensor) or labels.shape != group.targets.shape:
                raise InputError("An attack's poison must return a tensor of the labels' shape.")
            if self.model.width > 1 and not ((labels >= 0) & (labels < classes)).all():
                raise InputError(f"An attack's poison must return classes from 0 to {classes - 1}.")
            groups[at] = group._replace(targets=labels)

    def evaluate(self, models: PersonalizedModels, split: str) -> Tensor:
        scores = self.scores(models, split, is_final=False)
        return torch.stack([self.metrics.judged(scores), scores[:, 1]], dim=1)

    def scores(self, models: PersonalizedModels, split: str, is_final: bool = True) -> Tensor:
        """Return each agent's score, loss and own metrics on its samples of a split."""
        scores = evaluation.local_scores(self.model, models, self.groups(split))
        return self._with_metrics(scores, models, self.shards[split], split)

    def _with_metrics(
        self, scores: Tensor, models: PersonalizedModels, shards: Sequence[Indices], split: str
    ) -> Tensor:
        if not self.metrics.functions:
            return scores
        values = scores.new_full((len(scores), len(self.metrics.functions)), torch.nan)
        for at, rows in enumerate(map(torch.from_numpy, shards)):
            if len(rows):
                chunks = (
                    self.features[rows].to(models.weights.device).split(evaluation.SAMPLES_AT_ONCE)
                )
                own = (
                    evaluation.outputs_of(self.model, models, slice(at, at + 1), c) for c in chunks
                )
                found = torch.cat([each[0].T for each in own]), self.targets[rows]
                values[at] = values.new_tensor(self.metrics.of(*found, self.agents[at], split))
        return torch.cat([scores, values], dim=1)

    def predictions(self, models: PersonalizedModels, split: str) -> Predictions:
        """Return each agent's outputs on its own samples."""
        agents, parts = torch.from_numpy(self.agents), []
        for group in self.groups(split):
            outputs = evaluation.outputs_of(self.model, models, group.agents, group.features)
            is_sample, owners = (
                group.weights > 0,
                agents[group.agents].repeat_interleave(group.counts.cpu()),
            )
            parts.append((owners, outputs.mT[is_sample].cpu(), group.targets[is_sample].cpu()))
        nothing = agents[:0], self.features.new_empty(0, self.model.width), self.targets[:0]
        owners, outputs, targets = map(torch.cat, zip(nothing, *parts, strict=True))
        trained = torch.from_numpy(np.concatenate(self.shards["train"]))
        return Predictions(
            owners,
            outputs,
            targets,
            agents.repeat_interleave(torch.tensor(list(map(len, self.shards["train"])))),
            self.targets[trained],
            self.model,
        )

    def global_scores(self, models: PersonalizedModels, split: str, is_final: bool) -> Tensor:
        rows = evaluation.global_rows(
            self.model, getattr(self.dataset, split), self.options.seed, is_final
        )
        scores = evaluation.global_scores(self.model, models, self.features, self.targets, rows)
        return self._with_metrics(scores, models, [rows] * len(scores), f"all {split}")
