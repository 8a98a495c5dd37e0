"""Several of an app's nodes as one learner."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.apps.learner import AppLearner
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.learning.capabilities import APP_CAPABILITIES
from flwr_fjdgd.core.learning.learner import ErrorRates, Learner, Losses

Steps = dict[int, list[Sequence[Tensor]]]  # By agent: the steps computed ahead of the round.


class BlockLearner(Learner):
    """One learner made of several agents' `AppLearner`s, with a row for each.

    Private arrays may differ in size, so a row is padded to the widest agent's.
    """

    capabilities = APP_CAPABILITIES

    def __init__(self, members: Sequence[AppLearner], ahead: Steps, is_ahead: bool = False) -> None:
        """Combine the `members` into one learner.

        `ahead` caches training steps by agent. With `is_ahead` the team adds its steps to the
        cache. Otherwise it uses up the cached steps before it computes new ones.
        """
        self.members, self.ahead, self.is_ahead = members, ahead, is_ahead
        self.agents = np.concatenate([member.agents for member in members])
        self.statistics = members[0].statistics
        self.layout = max((member.layout for member in members), key=lambda layout: layout.size)

    @property
    def examples(self) -> Indices:  # type: ignore[override]
        return np.concatenate([member.examples for member in self.members])

    def start(self) -> Tensor:
        return _stacked([member.start() for member in self.members], self.layout.size)

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        each = []
        for row, member in enumerate(self.members):
            own = [rows[row : row + 1, : member.layout.size] for rows in variables]
            taken = self.ahead.setdefault(int(member.agents[0]), [])
            if self.is_ahead:
                taken.append(steps := member.steps(own, round))
            elif self.active is not None and not self.active[row]:
                steps = [torch.zeros_like(rows) for rows in own]
            else:
                steps = taken.pop(0) if taken else member.steps(own, round)
            each.append([*steps, *[steps[-1]] * (len(own) - len(steps))])  # It may skip one.
        return [_stacked(rows, variables[0].shape[1]) for rows in zip(*each, strict=True)]

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses | None:
        found = Losses(np.zeros(len(rows)), np.ones(len(self.agents)), np.zeros(len(self.agents)))
        has_tested = False
        for row in np.unique(receivers).tolist():
            own = receivers == row
            if tested := self._member(row).losses(messages, rows[own], receivers[own] * 0):
                found.each[own], (found.blank[row],), (found.noise[row],) = tested
                has_tested = True
        return found if has_tested else None

    def errors(self, messages: Tensor) -> ErrorRates | None:
        each = [self._member(row).errors(messages[row, None]) for row in range(len(self.agents))]
        untested = ErrorRates(*np.full((3, 1), np.nan))
        return ErrorRates(*np.hstack([found or untested for found in each])) if any(each) else None

    def _member(self, row: int) -> AppLearner:
        """Return the member in `row`, after giving it its rows of the models being mixed."""
        member = self.members[row]
        member.own_models, member.local_models = (
            None if models is None else models[row : row + 1, : member.layout.size]
            for models in (self.own_models, self.local_models)
        )
        return member


def _stacked(rows: Sequence[Tensor], width: int) -> Tensor:
    return torch.cat(
        [pad(row, (0, width - row.shape[1])) if row.shape[1] < width else row for row in rows]
    )
