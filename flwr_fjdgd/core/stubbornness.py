"""Each agent's choice of its own λ."""

from collections.abc import Callable

import torch
from torch import Tensor

CANDIDATES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
TIE_BREAK = 1e-4


def choose_stubbornness(scores: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return each agent's candidate with the best held-out merit, and among equals the least loss.

    `scores` gives [agents, (merit, loss)]. Loss alone favors confident models over right ones.
    """
    merit, loss = torch.stack(
        [scores(torch.full_like(like, value)) for value in CANDIDATES]
    ).unbind(-1)
    best = (merit - TIE_BREAK * loss).nan_to_num(-torch.inf).argmax(dim=0)
    return like.new_tensor(CANDIDATES)[best, None]
