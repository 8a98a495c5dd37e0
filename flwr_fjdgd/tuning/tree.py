"""An exact sum over a graph: up a spanning tree to its root, and down again.

Gossip would leave each agent with a slightly different total, and so with different decisions.
"""

import numpy as np
import torch
from scipy.sparse import csgraph
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Graph, Indices
from flwr_fjdgd.errors import InputError


class SumTree:
    """A breadth-first spanning tree for exact sums, rooted near the center of the graph.

    In a complete graph every agent is a root, and a sum takes one exchange.
    """

    def __init__(self, graph: Graph) -> None:
        if len(graph.stages) > 1 or graph.count_components() > 1:
            raise InputError("The agents must agree on sums. Give one connected graph.")
        self.parents = np.full(graph.size, -1)
        self.depths = np.zeros(graph.size, int)
        if len(graph.edges) < graph.size * (graph.size - 1) // 2:
            self.depths, self.parents = _search_from(_middle(graph), graph)
        self.height = int(self.depths.max())
        self.exchanges = max(1, 2 * self.height)

    def sources(self, agent: int, exchange: int) -> Indices:
        """Return the agents whose partial sums add up to `agent`'s new one in this exchange."""
        if not self.height:
            return np.arange(len(self.depths))
        depth = self.depths[agent]
        if depth == self.height - exchange:
            return np.r_[agent, np.flatnonzero(self.parents == agent)]
        if depth and depth == exchange - self.height:
            return self.parents[agent, None]
        return np.array([agent])

    def after(self, exchange: int, agents: Indices, rows: dict[int, Tensor]) -> Tensor:
        """Return the partial sums of `agents` after an exchange.

        `rows` maps these agents and their neighbors to their partial sums before the exchange.
        """
        if not self.height:
            return _sum(rows, self.sources(0, exchange)).expand(len(agents), -1).contiguous()
        return torch.stack([_sum(rows, self.sources(agent, exchange)) for agent in agents])


def _sum(rows: dict[int, Tensor], agents: Indices) -> Tensor:
    """Add the agents' rows one by one, so that every machine rounds alike."""
    return sum((rows[agent] for agent in agents[1:]), rows[agents[0]])


def _search_from(root: int, graph: Graph) -> tuple[Indices, Indices]:
    """Return each agent's distance from the root, and its parent in the breadth-first tree."""
    depths, parents = csgraph.dijkstra(
        graph.mean_matrix, indices=root, unweighted=True, return_predecessors=True
    )
    return depths.astype(int), parents


def _middle(graph: Graph) -> int:
    """Return the agent halfway along a long shortest path."""
    end = int(_search_from(0, graph)[0].argmax())
    depths, parents = _search_from(end, graph)
    agent = int(depths.argmax())
    for _ in range(depths[agent] // 2):
        agent = int(parents[agent])
    return agent
