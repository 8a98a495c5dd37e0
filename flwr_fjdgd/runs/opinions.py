"""The plain Friedkin-Johnsen opinion model, with no learning in it."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.learner import Idle
from flwr_fjdgd.core.rules import NaiveFJDGD
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.runs.planning import make_plan
from flwr_fjdgd.runs.rounds import InProcess, train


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
    given = {"topology": topology, "stubbornness": stubbornness, "num_rounds": num_rounds}
    settings = Settings.parse(given | {"algorithm": NaiveFJDGD})  # With no loss, x* is x₀.
    if settings.stubbornness == "auto":
        raise InputError("Opinions have no data to choose λ from. Give stubbornness as numbers.")
    start = np.array(start, float, ndmin=1)
    agents = np.arange(len(start))
    plan = make_plan(settings, [str(agent) for agent in agents], can_rename=True)
    # Rounds take a huge model for a sign of trouble. Opinions are linear, so any scale will do.
    scale = 2.0 ** np.frexp(np.abs(start).max(initial=0))[1]
    rows = torch.from_numpy(start.reshape(len(start), -1) / scale)
    node = plan.node(agents, lambda _: Idle(rows, agents))
    train(node, InProcess(), num_rounds)
    return node.clients[0].models.view(start.shape) * scale
