"""Finding the weak spots of a graph, where it is too sparse for any defense."""

from collections.abc import Iterable, Iterator, Sequence

import networkx as nx

from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.errors import listing

CUT_SEARCH_BUDGET = 2_000_000  # The budget of the search for two-agent cuts, in agents times edges.


def weak_spots(whole: Graph, names: Sequence[str]) -> Iterator[str]:
    """Yield sentences on the agents that one or two others could surround or cut off."""
    graph = nx.Graph(whole.edges.tolist())

    def named(agents: Iterable[int]) -> str:
        return listing((names[agent] for agent in sorted(agents)), 6)

    for degree, others in ((1, "one attacker"), (2, "two attackers")):
        if surrounded := [a for a in graph if graph.degree[a] == degree < whole.size - 1]:
            yield f"{others.capitalize()} could be all the neighbors of {named(surrounded)}."
    if not graph or not nx.is_connected(graph):
        return
    for count, cuts in (("one agent", _single_cuts(graph)), ("two agents", _pair_cuts(graph))):
        if found := [(cut, part) for cut in cuts if (part := _cut_off(graph, cut))]:
            cut, part = max(found, key=lambda each: len(each[1]))
            yield (
                f"The loss of {count} can split the graph: without {named(cut)}, "
                f"{len(part):,} are cut off from the rest ({named(part)})."
            )


def _single_cuts(graph: nx.Graph) -> Sequence[tuple[int, ...]]:
    return [(agent,) for agent in nx.articulation_points(graph)][:200]


def _pair_cuts(graph: nx.Graph) -> Sequence[tuple[int, ...]]:
    """Return up to 200 pairs of agents whose removal disconnects the graph.

    A large graph is searched only from its agents of lowest degree, as far as `CUT_SEARCH_BUDGET`
    allows.
    """
    single, cuts = set(nx.articulation_points(graph)), []
    starts = sorted(graph.nodes - single, key=graph.degree)[
        : 1 + CUT_SEARCH_BUDGET // (10 * len(graph.edges))
    ]
    for first in starts:
        edges = list(graph.edges(first))
        graph.remove_node(first)
        cuts += [
            (first, second) for second in nx.articulation_points(graph) if second not in single
        ]
        graph.add_edges_from(edges)
    return cuts[:: 1 + len(cuts) // 200]


def _cut_off(graph: nx.Graph, lost: tuple[int, ...]) -> set[int]:
    parts = sorted(nx.connected_components(nx.restricted_view(graph, lost, ())), key=len)
    return set().union(*parts[:-1])
