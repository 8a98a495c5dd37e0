"""Mixed-effects linear models: each agent's model y is shrunk toward a shared model z."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.learning.capabilities import Capability
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import Message, Rule, blend

INTERCEPT_PENALTY = 1e-6  # Per row. It only keeps the intercept of an empty class finite.


class Prior(NamedTuple):
    """The penalty weights γ and K of the mixed-effects objective.

    The objective is Σᵢ [ℓᵢ(yᵢ) + ½‖yᵢ − z‖²_K] + Nγ‖z's slopes‖². Here yᵢ is agent i's model, ℓᵢ
    its loss summed over its rows, z the shared model, and N the number of all rows.
    """

    regularization: float  # γ
    slope_tie: float  # K for the slopes.
    intercept_tie: float  # K for the intercept.

    def ties(self, is_intercept: Tensor) -> Tensor:
        """Return K's diagonal: how strongly each parameter of y is pulled toward z."""
        return _by_kind(is_intercept, self.intercept_tie, self.slope_tie)

    def penalties(self, is_intercept: Tensor) -> Tensor:
        """Return the curvature of the ridge penalty on each parameter of z, per row of data."""
        return _by_kind(is_intercept, INTERCEPT_PENALTY, 2 * self.regularization)


class MixedEffects(Rule):
    """Minimize the objective of `Prior` by Nesterov's method, restarted when it goes uphill.

    Each agent moves its own model y toward the optimum given the shared model z, and proposes a new
    z with a weight that bounds its curvature. The next z is the weighted mean of all proposals, so
    a round needs enough gossip steps to reach that mean. The model is x = Λy + (I − Λ)z.
    """

    class State(NamedTuple):
        shared: Tensor
        local: Tensor
        shared_before: Tensor
        local_before: Tensor
        ahead: Tensor  # The z that `local` was fitted to.
        run: Tensor  # Rounds since the last restart.

    channels = ("model", "weight", "uphill")
    widths: ClassVar = {"uphill": 1}
    capabilities = frozenset({Capability.GRADIENTS})
    needs_stubbornness = needs_optima = needs_consensus = blends_afterwards = True
    needs_gradients = needs_symmetric_weights = needs_every_message = True
    trained = ("shared", "local")

    def __init__(self, regularization: float, slope_tie: float, intercept_tie: float) -> None:
        self.prior = Prior(regularization, slope_tie, intercept_tie)

    def start(self, x0: Tensor, learner: Learner) -> State:
        return self.State(x0, x0, x0, x0, x0, torch.zeros_like(x0[:, :1]))

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        losses, prior = learner.summed_losses(), self.prior
        ties = prior.ties(losses.is_intercept)
        penalties = losses.rows * prior.penalties(losses.is_intercept)
        z = state.shared
        y = state.local + losses.divide(ties * (z - state.ahead), ties)  # y follows z's last move.
        z_move, y_move = z - state.shared_before, y - state.local_before
        momentum = state.run / (state.run + 3)
        z_ahead, y_ahead = z + momentum * z_move, y + momentum * y_move

        y_slope = losses.gradient(y_ahead) + ties * (y_ahead - z_ahead)
        z_slope = ties * (z_ahead - y_ahead) + penalties * z_ahead
        y_step = losses.divide(y_slope, ties)
        weight = losses.curvature * ties / (losses.curvature + ties) + penalties
        message = {
            "model": weight * z_ahead - (z_slope + ties * y_step),
            "weight": weight,
            "uphill": (y_slope * y_move + z_slope * z_move).sum(dim=1, keepdim=True),
        }
        return message, self.State(z, y_ahead - y_step, z, y, z_ahead, state.run)

    def update(self, state: State, mixed: Message, stubbornness: Tensor) -> State:
        run = torch.where(mixed["uphill"] > 0, 0, state.run + 1)
        return state._replace(shared=mixed["model"] / mixed["weight"], run=run)

    def model(self, state: State, stubbornness: Tensor) -> Tensor:
        return blend(state.local, state.shared, stubbornness)


def _by_kind(is_intercept: Tensor, intercept: float, slope: float) -> Tensor:
    return torch.full(is_intercept.shape, slope, dtype=torch.float64).masked_fill(
        is_intercept, intercept
    )
