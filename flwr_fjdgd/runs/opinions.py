"""The plain Friedkin-Johnsen opinion model, with no learning in it."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.mixing import Inbox
from flwr_fjdgd.core.network import Neighborhood
from flwr_fjdgd.core.rules import friedkin_johnsen
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.runs.planning import make_plan


def opinions(
    start: ArrayLike, *, topology: Any, stubbornness: Any, num_rounds: int = 1000
) -> Tensor:
    """Iterate x⁺ = (I − Λ)Wx + Λx₀ from `start`, which has a row or a number for each agent.

    The other arguments are as in `simulate`.

    Examples
    --------
    >>> opinions([0.0, 1.0], topology="complete", stubbornness=0.5).tolist()
    [0.25, 0.75]
    """
    settings = Settings.parse(
        {"topology": topology, "stubbornness": stubbornness, "num_rounds": num_rounds}
    )
    if settings.stubbornness == "auto":
        raise InputError("Opinions have no data to choose λ from. Give stubbornness as numbers.")
    start = np.array(start, float, ndmin=1)
    agents = np.arange(len(start))
    plan = make_plan(settings, [str(agent) for agent in agents], can_rename=True)
    edges, weights = (
        Neighborhood(plan.network, agents),
        torch.from_numpy(plan.stubbornness[:, None]),
    )
    current = prejudice = torch.from_numpy(start.reshape(len(start), -1))
    for round in range(1, num_rounds + 1):
        current = friedkin_johnsen(
            Inbox.collect(edges, current, [], round).mix(), prejudice, weights
        )
    return current.view(start.shape)
