"""The `Learner` interface, through which a round trains and scores models on the agents' data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Floats, Indices, Mask
from flwr_fjdgd.core.learning.capabilities import Capabilities
from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.core.learning.statistics import Statistics


class SummedLosses(Protocol):
    """Each agent's loss summed over its rows, with a matrix B that bounds its Hessian above."""

    rows: Tensor  # [agents, 1]
    is_intercept: Tensor  # [parameters]

    @property
    def curvature(self) -> Tensor:
        """The largest eigenvalue of the Hessian bound B, [agents, 1]."""
        ...

    def gradient(self, models: Tensor) -> Tensor: ...

    def divide(self, vectors: Tensor, ties: Tensor) -> Tensor:
        """Return (B + diag(ties))⁻¹·vectors, for the Hessian bound B and penalty weights `ties`."""
        ...


class Losses(NamedTuple):
    """The losses of received models on their receivers' data, as `each`.

    For comparison, `blank` is each agent's loss with a model of zeros, and `noise` is the sampling
    margin of its loss.
    """

    each: Floats  # The loss of each tested model.
    blank: Floats  # Each agent's loss with a model of zeros.
    noise: Floats  # The sampling margin of each agent's loss.


class ErrorRates(NamedTuple):
    """Error rates of each agent's shared and local models on its data, and a sampling margin.

    For regression, the error rate is the loss divided by that of a model of zeros.
    """

    shared: Floats
    local: Floats  # NaN if there is no local model.
    noise: Floats  # The sampling margin of each agent's error rate.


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
    own_models: Tensor | None = None  # The shared variable, during a mix.
    local_models: Tensor | None = None  # The local variable, if any, during a mix.
    skips_local: Mask | None = None  # The agents whose local model is not trained, if any.
    active: Mask | None = None  # Who trains in this round, if not all. The others' steps are 0.

    def start(self) -> Tensor:
        """Return the initial models x₀, [agents, parameters]."""
        raise NotImplementedError

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        """Return the step that a round of training subtracts from each variable, such as α∇f.

        A variable is one model for each agent, such as the shared or the local one.
        """
        raise NotImplementedError

    def train(self, models: Tensor, round: int) -> Tensor:
        """Return the models after a round of training: x − α∇f(x), for a gradient step."""
        (step,) = self.steps([models], round)
        return models - step

    def train_alone(self, models: Tensor, round: int) -> Tensor:
        """Return the models after a round of training, for models that are never sent."""
        return self.train(models, round)

    def evaluate(self, models: Any, split: str) -> Tensor:
        """Score `PersonalizedModels` on a split of their agents' data: [agents, (score, loss)]."""
        raise NotImplementedError

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses | None:
        """Return the loss of each of `messages[rows]` on its receiver's data, or None if unable.

        `receivers` are rows of the block, in ascending order. A message begins with the shared
        tensors.
        """
        return None

    def errors(self, messages: Tensor) -> ErrorRates | None:
        """Return the error rates of the block's `messages` and local models, or None if unable."""
        return None

    def candidates(
        self, messages: Tensor, rows: Indices, receivers: Indices
    ) -> tuple[Tensor, Indices]:
        """Complete `messages[rows]` into whole models with their receivers' private tensors.

        Return a table of models, and each message's row in that table.
        """
        shared = messages[:, : self.layout.public_size]
        if self.own_models is None or shared.shape[1] == self.layout.size:
            return shared, rows
        private = self.own_models[torch.from_numpy(receivers), shared.shape[1] :]
        return torch.cat([shared[torch.from_numpy(rows)], private], dim=1), np.arange(len(rows))

    def optima(self, like: Tensor) -> Tensor:
        """Return the minimizer of each agent's own loss, shaped like `like`."""
        raise NotImplementedError

    def summed_losses(self) -> SummedLosses:
        raise NotImplementedError

    def pulled_step(self, models: Tensor, anchor: Tensor, strength: float, round: int) -> Tensor:
        """Return the training step on the proximal objective f(x) + strength/2·‖x − anchor‖²."""
        raise NotImplementedError


class IdleLearner(Learner):
    """A learner with no data, whose steps are all zero. It serves for pure opinion dynamics."""

    def __init__(self, start: Tensor, agents: Indices) -> None:
        self.layout, self.agents, self._start = Layout({"x": start.shape[1:]}), agents, start

    def start(self) -> Tensor:
        return self._start

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        return [torch.zeros_like(rows) for rows in variables]

    def optima(self, like: Tensor) -> Tensor:
        return self._start
