"""The paper's early stopping, for each agent on its own."""

import torch
from torch import Tensor

from flwr_fjdgd.core.rules import State, select
from flwr_fjdgd.core.stateful import Stateful

ROUNDING = 1e-12  # The same scores, summed in another order, are no new best.


class EarlyStopping(Stateful):
    """Keep the state at the best moving average of a score, and go back to it for good
    after more than `patience` rounds without a new best."""

    saved = ("scores", "best_average", "best_state", "stale_rounds")

    def __init__(self, start: State, window: int, patience: int) -> None:
        agents, device = len(start.shared), start.shared.device
        self.patience = patience
        self.scores = torch.full((agents, window), torch.nan, dtype=torch.float64, device=device)
        self.best_average = torch.full_like(self.scores[:, 0], -torch.inf)
        self.best_state = start
        self.stale_rounds = torch.zeros(agents, dtype=torch.int64, device=device)

    @property
    def stopped(self) -> Tensor:
        return self.stale_rounds > self.patience

    def review(self, state: State, score: Tensor) -> State:
        """Take in this round's state and score, and return the state to go on from."""
        self.scores = torch.cat([self.scores[:, 1:], score[:, None]], dim=1)
        average = self.scores.mean(dim=1)  # NaN until the window is full.
        improved = (average > self.best_average + ROUNDING) & ~self.stopped
        self.best_average = torch.where(improved, average, self.best_average)
        self.best_state = select(improved, state, self.best_state)
        self.stale_rounds = torch.where(improved, 0, self.stale_rounds + ~average.isnan())
        return select(self.stopped, self.best_state, state)
