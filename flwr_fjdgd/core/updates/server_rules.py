"""The server baselines on tensors, for fast sweeps. Tests hold them equal to Flower's."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from flwr_fjdgd.core.learning.capabilities import Capability
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.mixing.aggregators import median, trimmed_mean
from flwr_fjdgd.core.updates.rules import DGD, Message, State


class FedAvg(DGD):
    """Federated averaging: agents train and send, and the server's model replaces their mix."""

    needs_server = True

    def __init__(self) -> None:
        super().__init__("train-first")

    def aggregate(self, models: Tensor, examples: Tensor) -> Tensor:
        weights = examples.to(models)
        return weights / weights.sum() @ models


class AsWritten(FedAvg):
    """The rule for an app's own strategy, which computes the server's model itself."""

    capabilities = frozenset({Capability.STRATEGY})


# The rounds of fine-tuning that the candidates for λ stand for.
CANDIDATE_ROUNDS = (0, 1, 2, 3, 5, 10, 20, 50)


class FineTunedFedAvg(FedAvg):
    """FedAvg, after which each agent trains the server's model on its own data.

    With `auto`, its rounds are chosen among `CANDIDATE_ROUNDS`, and are no more than the run's.
    """

    trains_at_end = True

    def __init__(self, finetune_rounds: int | str) -> None:
        super().__init__()
        self.chooses_rounds = isinstance(finetune_rounds, str)
        self.candidates = CANDIDATE_ROUNDS if self.chooses_rounds else (int(finetune_rounds),)

    def finish(self, models: Tensor, learner: Learner, round: int) -> Iterator[Tensor]:
        for done, wanted in pairwise([0, *self.candidates]):
            for extra in range(done, min(wanted, round) if self.chooses_rounds else wanted):
                models = learner.train_alone(models, round + 1 + extra)
            yield models


class FedPer(FedAvg):
    """FedAvg with a private head (Arivazhagan et al.)."""

    keeps_head = True


class Ditto(FedAvg):
    """Ditto (Li et al.): FedAvg on z, while each agent trains its y on f(y) + μ/2·‖y − z‖².

    An app's loss is out of reach. There y takes the penalty's proximal step once a round, to
    (y + μz) / (1 + μ), and is then trained.
    """

    predicts_with_local = True
    variables = 2
    trained = ("shared", "local")

    def __init__(self, ditto_strength: float) -> None:
        super().__init__()
        self.strength = ditto_strength

    def start(self, x0: Tensor, learner: Learner) -> State:
        return State(shared=x0, local=x0)

    def send(self, state: Any, learner: Learner, round: int) -> tuple[Message, State]:
        if Capability.GRADIENTS not in learner.capabilities:
            local = torch.lerp(state.local, state.shared, self.strength / (1 + self.strength))
            steps = learner.steps([state.shared, local], round)
            return self.share(state.shared, steps[0], local - steps[1])
        local = state.local - learner.pulled_step(state.local, state.shared, self.strength, round)
        return super().send(state._replace(local=local), learner, round)

    def model(self, state: Any, stubbornness: Tensor) -> Tensor:
        return state.local


class FedMedian(FedAvg):
    def aggregate(self, models: Tensor, examples: Tensor) -> Tensor:
        return median(models)


class FedTrimmedAvg(FedAvg):
    def __init__(self, trim: float) -> None:
        super().__init__()
        self.trim = trim

    def aggregate(self, models: Tensor, examples: Tensor) -> Tensor:
        return trimmed_mean(models, int(self.trim * len(models)))


class MultiKrum(FedAvg):
    """Multi-Krum (Blanchard et al.): average the models that lie closest to their nearest peers."""

    def __init__(self, trim: float) -> None:
        super().__init__()
        self.trim = trim

    def aggregate(self, models: Tensor, examples: Tensor) -> Tensor:
        kept = len(models) - int(self.trim * len(models))
        distances = torch.cdist(models.double(), models.double()).square().sort(dim=1).values
        chosen = distances[:, 1 : max(1, kept - 2) + 1].sum(dim=1).argsort()[:kept].cpu()
        return super().aggregate(models[chosen], examples[chosen])
