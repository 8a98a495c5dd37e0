"""Matching the graph that the settings name to the agents."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from flwr_fjdgd.core.graphs.graph import Graph, Indices
from flwr_fjdgd.core.graphs.topologies import named_graph
from flwr_fjdgd.errors import InputError, listing, suggestion
from flwr_fjdgd.names import in_order, is_number
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.presets import MOST_NEIGHBORS
from flwr_fjdgd.settings.queries import is_named, stages
from flwr_fjdgd.tables.graphs.reader import read_graph, undirected
from flwr_fjdgd.tables.spelling import respell

if TYPE_CHECKING:
    from flwr_fjdgd.runs.plan import Plan


def given_names(settings: Settings) -> list[str] | None:
    """Return the agents' names in the user's own graph, or None for a built-in topology."""
    graph = stages(settings)[0]
    if is_named(graph):
        return None
    if isinstance(graph, str | os.PathLike):
        graph = read_graph(Path(graph).expanduser(), (), settings.text_encoding)
    return in_order(map(str, graph if isinstance(graph, nx.Graph) else range(len(graph))))


def graph_size(settings: Settings) -> int | None:
    return None if (names := given_names(settings)) is None else len(names)


def edges_among(plan: "Plan", present: Indices, groups: Sequence[str]) -> list[Indices]:
    """Return the edges of each stage of a run's graph, within each group of the `present` agents.

    A built-in topology is drawn anew for each group. The user's own loses its edges between them.
    """
    settings, labels = plan.settings, np.array(groups or [""] * len(plan.names))
    blocks = [present[labels[present] == label] for label in dict.fromkeys(labels[present])]
    given = (plan.graph.first or plan.graph).stages
    return [
        np.concatenate([_edges_of(settings, stage, block, number) for block in blocks])
        if is_named(stage)
        else edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
        for number, (stage, edges) in enumerate(zip(stages(settings), given, strict=True))
    ]


def _edges_of(settings: Settings, name: str, agents: Indices, stage: int) -> Indices:
    try:
        graph = _named(settings, name, len(agents), stage)
    except InputError as error:
        warnings.warn(f"A ring stands in for the {name} graph. {error}", stacklevel=1)
        graph = nx.cycle_graph(len(agents))
    return agents[Graph.from_graphs(graph).stages[0]]


def _named(settings: Settings, name: str, size: int, stage: int) -> nx.Graph:
    degree, radius = settings.topology_degree, settings.topology_radius
    if degree == "auto":
        degree = MOST_NEIGHBORS if name == "expander" else Settings().topology_degree
    return named_graph(
        name, size, degree=int(degree), radius=radius, seed=settings.seed, stage=stage
    )


def build_graph(settings: Settings, names: list[str], can_rename: bool) -> tuple[Graph, list[str]]:
    """Return the graph and its agents' names.

    Agents that are merely numbered (`can_rename`) take the names that the graph has for them.
    """
    graphs = []
    for number, stage in enumerate(stages(settings)):
        if is_named(stage):
            graph = _named(settings, stage, len(names), number)
        else:
            is_file = isinstance(stage, str | os.PathLike)
            known = () if can_rename else names
            graph = (
                read_graph(Path(stage).expanduser(), known, settings.text_encoding)
                if is_file
                else nx.relabel_nodes(undirected(stage, "The graph"), str)
            )
            # In a file, a number that is out of range is more likely a mistake than a name.
            has_names = not is_file or not any(map(is_number, graph))
            if can_rename and has_names and len(graph) == len(names):
                names, can_rename = in_order(graph), False
            graph = _numbered(graph, names, str(stage) if is_file else "The graph")
        graphs.append(graph)
    graph = Graph.from_graphs(*graphs)
    if (parts := graph.count_components()) > 1:
        warnings.warn(
            f"The graph is disconnected: its {parts} parts learn nothing from each other.",
            stacklevel=1,
        )
    return graph, names


def _numbered(graph: nx.Graph, names: Sequence[str], source: str) -> nx.Graph:
    """Relabel each vertex of a graph with its agent's index in `names`.

    A vertex is an agent's name, or else a number counted from 0 or 1.
    """
    size, nodes = len(names), set(graph)
    positions = {name: at for at, name in enumerate(names)}
    if not nodes <= set(positions):
        counts_from = [
            first for first in (0, 1) if nodes == set(map(str, range(first, first + size)))
        ]
        if counts_from:
            positions = {node: int(node) - counts_from[0] for node in nodes}
        else:
            spellings = respell(nodes, names).items()
            positions = {node: positions[name] for node, name in spellings if name in positions}
    for node, attributes in graph.nodes.items():
        if node not in positions:
            hint = suggestion(node, names)
            if all(map(is_number, [*nodes, *names])):
                hint = f"They are {listing(names)}. Change the graph or num-agents."
            where = attributes.get("where", source)
            raise InputError(f"{where}: {node!r} is not one of the {size} agents. {hint}")
    if missing := set(range(size)) - {positions[node] for node in nodes}:
        raise InputError(
            f"{source} has {size - len(missing)} of the {size} agents, and lacks "
            f"{listing(names[at] for at in sorted(missing))}. Add them, or change the agents."
        )
    return nx.relabel_nodes(graph, positions)
