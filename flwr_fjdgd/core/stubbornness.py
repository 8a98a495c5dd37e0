"""Each agent's choice of its own λ."""

from collections.abc import Callable

import torch
from torch import Tensor

CANDIDATES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


def choose_stubbornness(error: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return, for each agent, the candidate with the least held-out error."""
    errors = torch.stack([error(torch.full_like(like, value)) for value in CANDIDATES])
    return like.new_tensor(CANDIDATES)[errors.nan_to_num(torch.inf).argmin(dim=0), None]
