"""DP-SGD (Abadi et al.) for the agents' first variable. Other variables train without noise."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask
from flwr_fjdgd.core.privacy.accounting import Schedule, noise_multiplier_for, schedule_for
from flwr_fjdgd.core.privacy.secrecy import Draws
from flwr_fjdgd.tasks.data.batches import Batch
from flwr_fjdgd.tasks.data.dataset import PaddedSamples, take
from flwr_fjdgd.tasks.kernels.sweeper import Sweeper
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.options import PrivacyOptions
from flwr_fjdgd.tasks.training import ProximalPull, Trainer


class PrivateTrainer(Trainer):
    """Trains a block of agents by DP-SGD.

    A step draws a Poisson sample of the rows, clips each drawn row's gradient, adds Gaussian noise
    to their sum, and divides by the expected batch size.
    """

    def __init__(
        self, plain: Trainer, privacy: PrivacyOptions, sizes: Indices, is_blank: Mask
    ) -> None:
        """Wrap the non-private trainer `plain`. `sizes` are the agents' public row counts.

        `is_blank` marks the agents with no labeled row, whose data gradient is noise alone.
        """
        super().__init__(plain.model, plain.groups, plain.agents, plain.options)
        self.plain, self.privacy, self.sizes = plain, privacy, sizes
        self.is_blank = is_blank
        size, epochs = self.options.batch_size, self.options.local_epochs
        self.schedules = [schedule_for(rows, size, epochs) for rows in sizes.tolist()]
        self.draws = Draws

    @cached_property
    def noise_multipliers(self) -> Floats:
        budget, rounds = (self.privacy.epsilon, self.privacy.delta), self.privacy.num_rounds
        return np.array(
            [
                noise_multiplier_for(*budget, s.sample_rate, rounds * s.steps_a_round)
                for s in self.schedules
            ]
        )

    def steps(
        self,
        variables: Sequence[Tensor],
        step_size: float,
        round: int,
        active: Mask | None = None,
        pull: ProximalPull | None = None,
    ) -> Sequence[Tensor]:
        """Return each variable's step: by DP-SGD for the first, and without noise for the rest.

        Where all variables see the same batches, one pass over the samples serves them all.
        """
        is_whole = not self.options.batch_size and self._has_no_blanks
        if len(variables) == 1 or (self.model.is_by_formula and is_whole):
            return super().steps(variables, step_size, round, active)
        shared = super().steps(variables[:1], step_size, round, active)
        return [*shared, *self.plain.steps(variables[1:], step_size, round, active)]

    @cached_property
    def _has_no_blanks(self) -> bool:
        """Whether no unlabeled row was dropped, so that agents train on their public row counts."""
        rows = sum(int(group.counts.sum()) for group in self.groups)
        return bool(rows - self.is_blank.sum() == self.sizes.sum())

    @cached_property
    def _sweeper(self) -> Sweeper | None:
        """The compiled kernels, or None if the draws are secret or unlabeled rows were dropped.

        The kernels' noise is not secret, and they do not guard against a hostile model's overflow.
        """
        return self.plain._sweeper if self.draws is Draws and self._has_no_blanks else None

    def _descend(
        self,
        model: Model,
        start: Tensor,
        number: int,
        step_size: float,
        round: int,
        pull: ProximalPull | None,
        active: Tensor | None = None,
    ) -> Tensor:
        group, bound, momentum = self.groups[number], self.privacy.clip_norm, self.options.momentum
        at = torch.arange(len(self.agents))[group.agents].numpy()
        draws = [self.draws(self.options.seed, agent, round) for agent in self._members(group)]
        schedules = [self.schedules[row] for row in at]
        expected = self.sizes[at] * np.array([schedule.sample_rate for schedule in schedules])
        deviations = self.noise_multipliers[at] * bound / expected
        expected[self.is_blank[at]] = np.inf
        drawn = (
            list(map(_draw_rows, draws, schedules, group.counts.tolist()))
            if self.options.batch_size
            else None
        )
        if self._sweeper and drawn:
            seeds, whole = [each.seed() for each in draws], self.plain._full_batches[number]
            terms = expected, deviations, seeds
            return self._sweeper.private_epochs(
                start, whole, drawn, terms, step_size, bound, momentum
            )
        batches = _batches(group, drawn, expected) if drawn else self._whole(number, expected)
        moved, velocity = None, torch.zeros_like(start) if momentum else None
        with model.drawing(each.seed() for each in draws):
            for step, batch in enumerate(batches):
                rows = start if moved is None else start - moved
                if self._sweeper and not drawn:
                    direction = self._sweeper.gradient(rows, batch, bound=bound)
                    self._add_noise(direction[:, 0], draws, deviations)
                else:  # The noise comes first: a large penalty would round it away.
                    direction = self.noised_gradient(model, rows, batch, draws, deviations)
                    direction.add_(self._trained_part(rows), alpha=model.decay)
                if velocity is not None:
                    direction = velocity.mul_(momentum).add_(direction).clone()
                # An agent with fewer steps than others in its group skips the last steps.
                sizes = [step_size * (step < each.steps_a_round) for each in schedules]
                direction.mul_(start.new_tensor(sizes)[:, None, None])
                moved = direction if moved is None else moved.add_(direction)
        assert moved is not None
        return moved

    def noised_gradient(
        self, model: Model, rows: Tensor, batch: Batch, draws: Sequence[Draws], deviations: Floats
    ) -> Tensor:
        """Return the loss's clipped and noised gradient: all that a message takes from data."""
        gradient = model.clipped_gradient(rows, batch, self.privacy.clip_norm)
        self._add_noise(gradient[:, 0], draws, deviations)
        return gradient

    def _trained_part(self, rows: Tensor) -> Tensor:
        return rows if self._frozen is None else rows.masked_fill(self._frozen, 0)

    def _add_noise(self, rows: Tensor, draws: Sequence[Draws], deviations: Floats) -> None:
        for row, own, deviation in zip(rows, draws, deviations.tolist(), strict=True):
            noise = own.normal(len(row)).to(row)
            row.add_(
                noise if self._frozen is None else noise.masked_fill_(self._frozen, 0),
                alpha=deviation,
            )

    @cached_property
    def _frozen(self) -> Tensor | None:
        """A mask of the parameters that are not trainable, or None if all are trainable."""
        layout, trainable = self.model.layout, self.model.trainable
        marks = [torch.full((size,), key not in trainable) for key, size in layout.sizes.items()]
        return (
            torch.cat(marks).to(self.model.options.device) if len(trainable) < len(marks) else None
        )

    def _whole(self, number: int, sizes: Floats) -> Iterator[Batch]:
        batch = self.plain._full_batches[number]
        if not self._has_no_blanks:
            batch = batch.of(batch.counts.to(batch.weights) / batch.weights.new_tensor(sizes))
        return itertools.repeat(batch, self.options.local_epochs or 1)


def _draw_rows(draws: Draws, schedule: Schedule, rows: int) -> list[Indices]:
    """Return the row indices of each step of a round, drawn by Poisson sampling."""
    is_drawn = draws.uniform(schedule.steps_a_round * rows).reshape(-1, rows) < schedule.sample_rate
    return list(map(np.flatnonzero, is_drawn))


def _batches(
    group: PaddedSamples, drawn: Sequence[list[Indices]], expected: Floats
) -> Iterator[Batch]:
    features, targets = group.features.flatten(0, 1), group.targets.flatten()
    for chosen in itertools.zip_longest(*drawn, fillvalue=np.empty(0, np.int64)):
        rows = np.zeros((len(chosen), max(1, *map(len, chosen))), np.int64)
        weights = np.zeros(rows.shape)
        for agent, own in enumerate(chosen):
            rows[agent, : len(own)], weights[agent, : len(own)] = own, 1 / expected[agent]
        flat = torch.from_numpy(rows + group.targets.shape[1] * np.arange(len(rows))[:, None])
        yield Batch(take(features, flat), take(targets, flat), features.new_tensor(weights))
