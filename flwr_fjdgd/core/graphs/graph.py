"""The graph of agents, its Metropolis mixing weights, and the edges into a block of agents."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Indices = NDArray[np.int64]
Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]


def metropolis(size: int, edges: Indices) -> sparse.csr_array:
    """Return the mixing matrix wᵢⱼ = 1 / (1 + max(deg i, deg j)), with the rest on the diagonal."""
    degrees = np.bincount(edges.ravel(), minlength=size)
    weights = 1 / (1 + degrees[edges].max(axis=1, initial=0))
    between = sparse.coo_array((weights, tuple(edges.T)), shape=(size, size))
    between = between + between.T
    return (between + sparse.diags_array(1 - between.sum(axis=1))).tocsr()


class Graph:
    """The communication graph on agents 0 … size − 1, with its mixing matrices.

    A time-varying graph has several `stages`, which take turns by round.
    """

    def __init__(self, size: int, stages: Sequence[Indices], first: "Graph | None" = None) -> None:
        """Build the graph from `stages`, each an array of edges [edges, 2].

        `first` is the graph that a run began with, if agents have joined or left since.
        """
        self.size, self.first = size, first
        self.stages = [_distinct_edges(edges) for edges in stages]
        self.edges = _distinct_edges(np.concatenate(self.stages))
        self.matrices = [metropolis(size, edges) for edges in self.stages]

    @classmethod
    def from_graphs(cls, *graphs: nx.Graph) -> Self:
        return cls(len(graphs[0]), [np.array(list(graph.edges()), np.int64) for graph in graphs])

    @cached_property
    def mean_matrix(self) -> sparse.csr_array:
        """The mixing matrix averaged over the stages, with an entry for each edge of any stage."""
        mean = sum(self.matrices[1:], start=self.matrices[0]) / len(self.matrices)
        return mean.tocsr().sorted_indices()

    @cached_property
    def degrees(self) -> Indices:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def count_components(self) -> int:
        return int(sparse.csgraph.connected_components(self.mean_matrix)[0])

    def around(self, agents: Indices) -> Indices:
        """Return the agents outside `agents` that have a neighbor among them."""
        return np.setdiff1d(self.mean_matrix[agents].indices, agents).astype(np.int64)


def _distinct_edges(edges: Indices) -> Indices:
    """Drop self-loops, directions and repeats."""
    edges = np.sort(edges.reshape(-1, 2), axis=1)
    return np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0)


class Neighborhood:
    """The edges into a block of agents, grouped by receiver. Each agent has one from itself.

    A screen's `start` gets it, to size its state.

    Attributes
    ----------
    agents : numpy.ndarray
        The block's agents, by their numbers in the graph.
    senders : numpy.ndarray
        Each edge's sender, by its number in the graph.
    receivers : numpy.ndarray
        Each edge's receiver, as a position in `agents`.

    Examples
    --------
    >>> from flwr_fjdgd import Neighborhood, Screen, simulate
    >>> class Count(Screen):
    ...     def start(self, edges: Neighborhood):
    ...         print(len(edges.agents), len(edges.senders))
    >>> run = simulate(defense=Count, topology="ring", num_rounds=0)
    10 30
    """

    def __init__(self, graph: Graph, agents: Indices) -> None:
        block = graph.mean_matrix[agents]
        self._graph, self.network_size = graph, graph.size
        self.agents = agents
        self.offsets = block.indptr[:-1].astype(np.int64)
        self.counts = np.diff(block.indptr)
        self.receivers = np.repeat(np.arange(len(agents)), self.counts)  # Rows of the block.
        self.senders = block.indices.astype(np.int64)  # Agents of the graph.
        self.is_neighbor = self.senders != agents[self.receivers]
        self.weights = [matrix[agents[self.receivers], self.senders] for matrix in graph.matrices]
        self.sender_degrees = graph.degrees[self.senders]
        # Each edge's number in the whole graph, so that all blocks agree on per-edge random draws.
        self.all_edges = graph.mean_matrix.nnz
        firsts = graph.mean_matrix.indptr[agents] - self.offsets
        self.numbers = np.arange(len(self.senders)) + firsts[self.receivers]

    @cached_property
    def slack(self) -> Floats:
        """The factor that widens a defense's distance limit on each edge.

        It is the larger degree of the edge's ends over the smaller, counting self-loops. Unequal
        degrees make a weak edge, whose honest ends stay farther apart for longer.
        """
        degrees = np.stack([self.counts[self.receivers], self.sender_degrees + 1])
        return degrees.max(axis=0) / degrees.min(axis=0)

    @cached_property
    def conductance(self) -> Floats:
        """How strongly each edge's ends are coupled: its weight plus that of the two-hop paths."""
        matrix = self._graph.mean_matrix
        between = matrix - sparse.diags_array(matrix.diagonal())
        roots = between.sqrt()  # Two equal weights in series count as half of one.
        paths = between[self.agents] + roots[self.agents] @ roots / 2
        return np.where(
            self.is_neighbor, sparse.csr_array(paths)[self.receivers, self.senders], 1.0
        )

    @cached_property
    def pairs(self) -> Indices:
        """Each edge's receiver and sender, by their numbers in the graph: [edges, 2]."""
        return np.stack([self.agents[self.receivers], self.senders], axis=1)

    @property
    def has_changed(self) -> bool:
        """Whether the graph has been drawn anew since the run began."""
        return self._graph.first is not None

    @property
    def first_pairs(self) -> Indices:
        """The block's `pairs` in the graph that the run began with."""
        return (
            Neighborhood(first, self.agents).pairs if (first := self._graph.first) else self.pairs
        )

    def differ_from(self, pairs: Indices | None) -> bool:
        """Whether the edges are others than the stored `pairs`, where None means the first."""
        return not np.array_equal(self.first_pairs if pairs is None else pairs, self.pairs)

    def weights_in(self, round: int) -> Floats:
        """Return each edge's mixing weight in a round, which is 0 if that stage lacks the edge."""
        return self.weights[(round - 1) % len(self.weights)]

    def total(self, values: NDArray[Any]) -> Floats:
        """Sum per-edge `values` over the edges into each agent."""
        return np.bincount(self.receivers, values, len(self.agents)).astype(float)

    def median(self, values: Floats, among: Mask) -> Floats:
        """Return each agent's upper median of per-edge `values`, over the edges in `among`."""
        values = np.where(among, values, np.inf)
        ranked = values[np.lexsort((values, self.receivers))]
        return ranked[self.offsets + self.total(among).astype(int) // 2]
