"""The named graphs, on agents 0 … n − 1."""

import math
from collections.abc import Callable

import networkx as nx

from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import InputError

MAX_DRAWS = 200
MAX_EDGES = 5_000_000
REWIRING = 0.1


def _grid(size: int) -> nx.Graph:
    """Return a 2-D lattice that is as square as possible. Its last row may be short."""
    width = math.ceil(math.sqrt(size))
    lattice = nx.grid_2d_graph(math.ceil(size / width), width)
    return nx.convert_node_labels_to_integers(lattice).subgraph(range(size))


def _circulant(size: int, degree: int) -> nx.Graph:
    if degree >= size - 1:
        return nx.complete_graph(size)
    if degree % 2 and size % 2:
        raise InputError(
            f"No graph gives each of {size} agents {degree} neighbors. Make topology-degree even."
        )
    opposite = [size // 2] if degree % 2 else []
    return nx.circulant_graph(size, [*range(1, degree // 2 + 1), *opposite])


def _expander(size: int, degree: int, draw: int) -> nx.Graph:
    """A random regular graph. If size and degree are both odd, one agent has a neighbor less."""
    if degree >= size - 1:
        return nx.complete_graph(size)
    if not size * degree % 2:
        return nx.random_regular_graph(degree, size, draw)
    graph = nx.random_regular_graph(degree, size - 1, draw)
    for a, b in sorted(nx.maximal_matching(graph))[: degree // 2]:  # The last agent splits these.
        graph.remove_edge(a, b)
        graph.add_edges_from([(a, size - 1), (b, size - 1)])
    graph.add_node(size - 1)
    return graph


def named_graph(
    name: str, size: int, *, degree: int, radius: float, seed: int, stage: int = 0
) -> nx.Graph:
    """Build a topology. A random one is drawn until it is connected."""
    mean_degree = {"complete": size, "geometric": math.pi * radius**2 * size}.get(name, degree)
    if size * min(mean_degree, size) / 2 > MAX_EDGES:
        raise InputError(
            f"A {name} graph on {size:,} agents has over {MAX_EDGES:,} edges. Choose a sparser one."
        )
    fixed: dict[str, Callable[[], nx.Graph]] = {
        "ring": lambda: nx.cycle_graph(size),
        "circulant": lambda: _circulant(size, degree),
        "complete": lambda: nx.complete_graph(size),
        "star": lambda: nx.star_graph(size - 1),
        "grid": lambda: _grid(size),
    }
    random: dict[str, Callable[[int], nx.Graph]] = {
        "geometric": lambda draw: nx.random_geometric_graph(size, radius, seed=draw),
        "erdos-renyi": lambda draw: nx.fast_gnp_random_graph(size, degree / max(size - 1, 1), draw),
        "expander": lambda draw: _expander(size, degree, draw),
        "small-world": lambda draw: nx.watts_strogatz_graph(
            size, min(degree, size), REWIRING, draw
        ),
    }
    if name in fixed:
        return fixed[name]()
    for draw in generator(seed, "graph", round=stage).integers(2**32, size=MAX_DRAWS):
        if nx.is_connected(graph := random[name](int(draw))):
            return graph
    knob = "topology-radius" if name == "geometric" else "topology-degree"
    raise InputError(
        f"None of {MAX_DRAWS} {name} graphs on {size} agents was connected. Raise {knob}."
    )
