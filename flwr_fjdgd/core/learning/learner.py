"""What a round needs from whatever holds the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.network import Floats, Indices, Mask
from flwr_fjdgd.core.learning.capabilities import Capabilities
from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.core.learning.statistics import Statistics


class SummedLosses(Protocol):
    """Each agent's loss summed over its rows, and a matrix B that is at least its Hessian."""

    rows: Tensor  # [agents, 1]
    is_intercept: Tensor  # [parameters]

    @property
    def curvature(self) -> Tensor:
        """B's largest eigenvalue, [agents, 1]."""
        ...

    def gradient(self, models: Tensor) -> Tensor: ...

    def divide(self, vectors: Tensor, ties: Tensor) -> Tensor:
        """Return (B + diag(ties))⁻¹·vectors."""
        ...


class Losses(NamedTuple):
    each: Floats  # Of the candidates.
    blank: Floats  # Each agent's, with a model of zeros,
    noise: Floats  # and how much of a difference chance alone can make there.


class Errors(NamedTuple):
    """Each agent's share of wrong answers on its own data. For numbers: of a blank model's loss."""

    shared: Floats
    local: Floats  # NaN if there is no local model.
    noise: Floats  # How much of a difference chance alone can make.


class Learner:
    """Trains and scores a block of agents: a built-in task, or an app's functions.

    A `Rule` gets one, and calls its `train` or `steps`. Models are tensors [agents, parameters].

    Examples
    --------
    >>> from flwr_fjdgd import Learner, Rule, simulate
    >>> class HalfSteps(Rule):
    ...     def send(self, state, learner: Learner, round):
    ...         (step,) = learner.steps([state], round)
    ...         return {"model": state - step / 2}, state
    ...
    ...     def update(self, state, mixed, stubbornness):
    ...         return mixed["model"]
    >>> simulate(algorithm=HalfSteps, num_rounds=5)
    <Run: 10 agents, 5 rounds>
    """

    capabilities: Capabilities = frozenset()
    statistics = Statistics()
    layout: Layout
    agents: Indices
    examples: Indices  # Each agent's number of training samples.
    own_models: Tensor | None = None  # During a mix: the shared variable,
    local_models: Tensor | None = None  # and the local one if there is one.
    active: Mask | None = None  # Who trains in this round, if not all. The others' steps are 0.

    def start(self) -> Tensor:
        """Return x₀."""
        raise NotImplementedError

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        """Return how far a round of training moves each variable: α∇f, for a gradient step."""
        raise NotImplementedError

    def train(self, models: Tensor, round: int) -> Tensor:
        """Return the models after a round of training: x − α∇f(x), for a gradient step."""
        (step,) = self.steps([models], round)
        return models - step

    def train_alone(self, models: Tensor, round: int) -> Tensor:
        """The same for models that are never sent."""
        return self.train(models, round)

    def evaluate(self, models: Any, split: str) -> Tensor:
        """Score `Personalized` models on a split of their agents' data: [agents, (score, loss)]."""
        raise NotImplementedError

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses | None:
        """Test `messages[rows]`, each on its receiver's data. Return None if there is no way to.

        The receivers are rows of the block, in order. A message begins with the shared tensors.
        """
        return None

    def errors(self, messages: Tensor) -> Errors | None:
        """Test the block's own messages and local models, if there is a way to."""
        return None

    def candidates(
        self, messages: Tensor, rows: Indices, receivers: Indices
    ) -> tuple[Tensor, Indices]:
        """Return whole models and the rows of them to test. Private tensors are the receiver's."""
        shared = messages[:, : self.layout.public_size]
        if self.own_models is None or shared.shape[1] == self.layout.size:
            return shared, rows
        private = self.own_models[torch.from_numpy(receivers), shared.shape[1] :]
        return torch.cat([shared[torch.from_numpy(rows)], private], dim=1), np.arange(len(rows))

    def optima(self, like: Tensor) -> Tensor:
        """Solve each agent's own problem."""
        raise NotImplementedError

    def summed_losses(self) -> SummedLosses:
        raise NotImplementedError

    def pulled_step(self, models: Tensor, anchor: Tensor, strength: float, round: int) -> Tensor:
        """Return the step on f(x) + strength/2·‖x − anchor‖²."""
        raise NotImplementedError


class Idle(Learner):
    """For opinions, which have no data."""

    def __init__(self, start: Tensor, agents: Indices) -> None:
        self.layout, self.agents, self._start = Layout({"x": start.shape[1:]}), agents, start

    def start(self) -> Tensor:
        return self._start

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        return [torch.zeros_like(rows) for rows in variables]

    def optima(self, like: Tensor) -> Tensor:
        return self._start
