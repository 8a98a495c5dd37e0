"""The plain Friedkin-Johnsen opinion model, with no learning in it."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from flwr_fjdgd.core.learning.learner import IdleLearner
from flwr_fjdgd.core.updates.rules import NaiveFJDGD
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.runs.driver import RunDriver
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.planning import make_plan
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.types import Topology


def opinions(
    start: ArrayLike,
    *,
    topology: "Topology",
    stubbornness: float | Iterable[float],
    num_rounds: int = 1000,
) -> Tensor:
    """Run the Friedkin-Johnsen opinion model x⁺ = (I − Λ)Wx + Λx₀, which learns nothing.

    In each round an agent averages its neighbors' opinions, with the graph's Metropolis weights W,
    and then moves back toward its first opinion by its stubbornness λ.

    Parameters
    ----------
    start : array-like
        The first opinions x₀: a number or a row for each agent.
    topology : str, path or networkx.Graph
        The graph, as in `simulate`.
    stubbornness : float or sequence of float
        λ in [0, 1], for all agents or for each.
    num_rounds : int, default 1000
        The number of rounds.

    Returns
    -------
    torch.Tensor
        The last opinions, in the shape of `start`.

    Raises
    ------
    InputError
        If the graph or λ is invalid, or is for another number of agents.

    Examples
    --------
    >>> from flwr_fjdgd import opinions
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
    # Training treats huge values as divergence. The dynamics are linear, so rescaling is exact.
    scale = 2.0 ** np.frexp(np.abs(start).max(initial=0))[1]
    rows = torch.from_numpy(start.reshape(len(start), -1) / scale)
    node = plan.node(agents, lambda _: IdleLearner(rows, agents))
    RunDriver(LocalFleet(plan, node)).train(num_rounds)
    return node.clients[0].models.view(start.shape) * scale
