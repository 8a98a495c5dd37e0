"""A task whose shared model is differentially private, and whose local model has no noise."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.mixing.inbox import HUGE_NORM, is_valid_norm, norms
from flwr_fjdgd.core.privacy.accounting import epsilon_of
from flwr_fjdgd.core.privacy.secrecy import SecretDraws, sealed
from flwr_fjdgd.tasks.modeling.per_sample import check_per_sample
from flwr_fjdgd.tasks.options import PrivacyOptions
from flwr_fjdgd.tasks.private.private_training import PrivateTrainer
from flwr_fjdgd.tasks.task import Task

SPENDING_COLUMNS = ("agent", "epsilon", "noise-multiplier", "steps", "sample-rate")


class BudgetMeter(Protocol):
    """A deployed node's count of the rounds in which each of its agents has drawn noise."""

    def take(self, members: Indices, active: Mask) -> Mask:
        """Count a round for each active agent that has rounds left, and return their mask."""
        ...

    def rounds(self, members: Indices) -> Indices: ...


class PrivateTask(Task):
    """A task whose messages depend on the data only through the noised steps of DP-SGD."""

    meter: BudgetMeter | None = None

    def __init__(self, privacy: PrivacyOptions, *task: Any) -> None:
        super().__init__(*task)
        check_per_sample(self.model)
        self.privacy = privacy
        self.examples = np.array(self.dataset.sizes("train"))[self.members]
        self._has_diverged = False

    @cached_property
    def private_trainer(self) -> PrivateTrainer:
        declared = self.dataset.declared
        is_blank = np.array(declared.is_blank)[self.members] if declared else self.members < 0
        return PrivateTrainer(self.trainer, self.privacy, self.examples, is_blank)

    def deploy(self, meter: BudgetMeter) -> None:
        """Switch to secret randomness, and count the privacy budget's rounds with `meter`.

        A round that is repeated then spends budget again.
        """
        self.meter, self.private_trainer.draws = meter, SecretDraws

    def on_clean_data(self) -> AbstractContextManager[None]:
        return sealed() if self.meter else nullcontext()

    def warm_up(self, models: Tensor) -> None:
        self.train_alone(models, round=0)

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        active = np.ones(len(self.agents), bool) if self.active is None else self.active
        allowed = self.meter.take(self.members, active) if self.meter else active
        together = variables[:1] if self.meter else variables  # A simulation saves a pass.
        shared, *local = self._scaled(
            self.private_trainer.steps(together, self.step_size, round, self.active)
        )
        if (active & ~allowed).any():
            shared = torch.where(shared.new_tensor(allowed, dtype=torch.bool)[:, None], shared, 0)
        if local:
            return [shared, *map(self._guarded, variables[1:], local)]
        return [shared, *(self._clean_step(rows, round) for rows in variables[1:])]

    def train_alone(self, models: Tensor, round: int) -> Tensor:
        return models - self._clean_step(models, round)

    def pulled_step(self, models: Tensor, anchor: Tensor, strength: float, round: int) -> Tensor:
        step = torch.zeros_like(models)
        with self.on_clean_data():
            step = self._guarded(models, super().pulled_step(models, anchor, strength, round))
        return step

    def _clean_step(self, models: Tensor, round: int) -> Tensor:
        step = torch.zeros_like(models)
        with self.on_clean_data():
            step = self._guarded(models, *super().steps([models], round))
        return step

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> None:  # type: ignore[override]
        """Return None: a defense's test on private data would leak through the next message."""

    def errors(self, messages: Tensor) -> None:  # type: ignore[override]
        """Return None: error rates on private data would leak through the next message."""

    def smoothness(self) -> Smoothness | None:
        """Return a smoothness bound from a table's declared columns, or None without them.

        The bound depends on no cell's value.
        """
        if not (declared := self.dataset.declared):
            return None
        spread = declared.squared_radius + bool(self.model.options.bias)
        bound = self.model.objective.curvature * spread + self.model.decay
        return Smoothness(bound, bound * float(self.examples.max()))

    def spending(self, rounds: Indices) -> Floats:
        """Return the privacy spent by each agent, as a row of `SPENDING_COLUMNS`.

        `rounds` counts the rounds in which each agent took part. A meter's count overrides it.
        """
        trainer, delta = self.private_trainer, self.privacy.delta
        rounds = self.meter.rounds(self.members) if self.meter else rounds
        each = zip(self.agents, trainer.noise_multipliers, trainer.schedules, rounds, strict=True)
        rows = []
        for agent, noise, schedule, count in each:
            rate, steps = schedule.sample_rate, int(count) * schedule.steps_a_round
            rows.append([agent, epsilon_of(float(noise), rate, steps, delta), noise, steps, rate])
        return np.array(rows, float)

    def _guarded(self, local: Tensor, step: Tensor) -> Tensor:
        """Return `step`, with zeros for each local model that has diverged.

        Ending the run would reveal something about that agent's data.
        """
        if (sound := is_valid_norm(norms(step) + norms(local), HUGE_NORM / 10)).all():
            return step
        if not self._has_diverged:
            self._has_diverged = True
            with self.on_clean_data():
                text = "A local model has diverged, and trains no more. Lower step-size."
                warnings.warn(text, stacklevel=1)
        return torch.where(step.new_tensor(sound, dtype=torch.bool)[:, None], step, 0)
