import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.core.graphs import theory
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.core.graphs.topologies import named_graph
from flwr_fjdgd.settings.choices import TOPOLOGIES


@pytest.mark.parametrize("name", TOPOLOGIES)
@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
def test_each_topology_is_connected_at_any_size(name, size):
    graph = named_graph(name, size, degree=4, radius=0.5, seed=0)
    assert sorted(graph) == list(range(size))
    assert nx.is_connected(graph)


def test_a_hopeless_random_graph_names_the_cure():
    with pytest.raises(InputError, match="Raise topology-radius"):
        named_graph("geometric", 20, degree=4, radius=0.01, seed=0)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7))))
def test_weights_are_metropolis_whatever_the_repeats_and_loops(pairs):
    graph = nx.Graph((a, b) for a, b in pairs if a != b)
    expected = np.zeros((8, 8))
    for a, b in graph.edges:
        expected[a, b] = expected[b, a] = 1 / (1 + max(graph.degree[a], graph.degree[b]))
    expected += np.diag(1 - expected.sum(axis=1))
    assert np.allclose(Graph(8, [np.array(pairs, int)]).mean_matrix.toarray(), expected)


def test_sparse_spectra_match_a_rings_closed_form():
    size = 3 * theory.DENSE_AGENTS
    network = Graph.from_graphs(nx.cycle_graph(size))
    assert -1 / 3 - 0.005 < theory.smallest_eigenvalue(network) <= -1 / 3
    assert theory.spectral_gap(network) == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / size)))


def test_a_directed_graph_is_used_both_ways_with_a_warning(tmp_path):
    arrows = nx.cycle_graph(4, nx.DiGraph)
    nx.write_graphml(arrows, tmp_path / "arrows.graphml")
    expected = simulate(topology=nx.cycle_graph(4), num_rounds=3).models["weight"]
    for topology in (arrows, tmp_path / "arrows.graphml"):
        with pytest.warns(UserWarning, match="is directed"):
            run = simulate(topology=topology, num_agents=4, num_rounds=3)
        assert run.models["weight"].equal(expected)
