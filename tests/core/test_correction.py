"""Corrected mixing, the expander and the preset."""

import json
import logging

import networkx as nx
import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, InputError, Run, simulate
from flwr_fjdgd.core.defense.auto_defense import PersistentPull
from flwr_fjdgd.core.graphs.graph import Graph, Neighborhood
from flwr_fjdgd.core.graphs.participation import Participation
from flwr_fjdgd.core.graphs.topologies import named_graph
from flwr_fjdgd.core.learning.statistics import statistics_in
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings
from tests.flower.apps import step_client
from tests.flower.local_grid import LocalGrid
from tests.flower.test_existing_apps import app_of, weights
from tests.flower.test_mod import record
from tests.problem import STEP

CORRECTED = {"correction": 0.25, "order": "train-first"}
SMALL_NETWORK = {"model": "mlp", "hidden_units": 16, "samples_per_agent": 60, "num_rounds": 3}


@pytest.fixture
def grid_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flwr_fjdgd.results.run.write_report_of", lambda *_: None)

    def build(app, nodes):
        configs = [{"partition-id": n, "share-models": True} for n in range(nodes)]
        return LocalGrid(app, tmp_path / "nodes", configs)

    return build


@pytest.mark.parametrize("steps", [1, 3])
def test_it_is_the_formula(problem, steps):
    z = c = np.zeros((6, 3))
    for _ in range(12):
        step = -STEP * problem.gradient(z)
        lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in (step, c)]
        c = c * np.minimum(1, 0.8 * lengths[0] / np.maximum(lengths[1], 1e-300))
        sent = z + step - c
        z = np.linalg.matrix_power(problem.W, steps) @ sent
        c = 0.98 * c + 0.25 * (sent - z)
    found = problem.models(**CORRECTED, algorithm="dgd", gossip_steps=steps, num_rounds=12)
    assert_allclose(found, z, atol=1e-12)


def test_with_absent_neighbors_the_drag_is_learned_from_the_present_ones(problem):
    z, c, last, seen = *np.zeros((3, 6, 3)), np.zeros(6, bool)
    between, draws = problem.W - np.diag(problem.W.diagonal()), Participation(6, 3, seed=0)
    for round in range(1, 13):
        present = ~draws.absence(round).now
        step, seen = -STEP * problem.gradient(z), seen | present
        lengths = [np.linalg.norm(each, axis=1) for each in (step, c)]
        short = c * np.minimum(1, 0.8 * lengths[0] / np.maximum(lengths[1], 1e-300))[:, None]
        last[present] = (z + step - short)[present]
        for i in np.flatnonzero(present):
            heard, fresh = between[i] * seen, between[i] * present
            scale = min(2, heard.sum() / max(fresh.sum(), 1e-300))
            z[i] = last[i] + heard @ (last - last[i])
            c[i] = 0.98 * short[i] - 0.25 * scale * fresh @ (last - last[i])
    assert_allclose(problem.models(**CORRECTED, algorithm="dgd", fraction_train=0.5), z, atol=1e-12)


def test_it_brings_agents_much_nearer_to_fedavgs_model():
    def distance(**settings):
        common = {"num_rounds": 300, "local_epochs": 3, "step_size": 0.05, "num_agents": 16}
        ends = (
            simulate(**common, **each).models["weight"]
            for each in (settings, {"algorithm": "fedavg"})
        )
        return torch.dist(*ends)

    graph = {"algorithm": "dgd", "topology": "expander"}
    assert distance(**graph, correction=0.5) < distance(**graph) / 3


@pytest.mark.parametrize(
    "extra",
    [
        {"tie": 0.2, "compression": "int8", "weighting": "examples"},
        {"fraction_train": 0.5, "gossip_steps": 2, "drop_rate": 0.2},
        {"attack": "sign-flip", "attackers": "4", "defense": "clipping"},
    ],
)
def test_an_app_on_the_relay_gives_the_in_process_models(problem, grid_for, extra):
    strategy = FJDGD(
        problem.settings["topology"], problem.settings["stubbornness"], **CORRECTED, **extra
    )
    strategy.start(grid_for(step_client, 6), ArrayRecord([np.zeros(3)]), 8)
    expected = problem.models(**CORRECTED, **extra, num_rounds=8, local_epochs=1, batch_size=100)
    assert_allclose(weights(strategy), expected, atol=1e-12)


def test_the_preset_resumes_exactly(tmp_path):
    given = SMALL_NETWORK | {"preset": "recommended", "defense": "auto", "fraction_train": 0.7}
    given |= {"drop_rate": 0.1, "attack": "noise", "num_attackers": 2}
    simulate(**given, out_dir=tmp_path)
    resumed = simulate(out_dir=tmp_path, resume=True, num_rounds=6)
    unbroken = simulate(**given | {"num_rounds": 6})
    assert all(resumed.models[key].equal(value) for key, value in unbroken.models.items())


@pytest.mark.parametrize("settings", [{"order": "mix-first"}, {"algorithm": "exact-diffusion"}])
def test_a_rule_that_sends_no_trained_model_is_refused(settings):
    with pytest.raises(InputError, match="Remove correction"):
        simulate(correction=0.5, **settings)


def test_running_statistics_and_counts_are_not_corrected():
    settings = {"model": "tests.tasks.nets:with_batch_norm", "batch_size": 8, "local_epochs": 1}
    simulation = LocalFleet.set_up(
        Settings.parse(settings | {"preset": "recommended", "samples_per_agent": 40})
    )
    for _ in range(3):
        simulation.train(simulation.round + 1)
    client = simulation.node.honest
    drag = client.pipeline.correction.state
    assert not drag[:, -1].any()
    for key, values in client.learner.layout.unflatten(drag[:, :-1]).items():
        assert bool(values.any()) != ("running" in key), key


def test_an_apps_statistics_are_found_with_and_without_names():
    net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 2))
    floats = {key: value for key, value in net.state_dict().items() if value.is_floating_point()}
    assert statistics_in(floats) == (("1.running_mean", "1.running_var"), ("1.running_var",))
    unnamed = statistics_in({str(at): value for at, value in enumerate(floats.values())})
    assert {"4", "5"} <= set(unnamed.keys) and "5" in unnamed.variances
    assert not {"0", "6", "7"} & set(unnamed.keys)


@pytest.mark.parametrize("compression", ["int8", "sign"])
@pytest.mark.parametrize("keys", [("w", "bn.running_mean", "bn.running_var"), ("0", "1", "2")])
def test_a_small_variance_stays_positive(grid_for, compression, keys):
    seen = []

    def update(arrays, config, context):
        seen.append(arrays[keys[2]].min())
        noise = np.random.default_rng([config["server-round"], context.node_config["partition-id"]])
        return dict(
            zip(keys, [noise.normal(0, 9, (4, 5)), np.zeros(3), np.full(3, 1e-6)], strict=True)
        )

    start = record(dict(zip(keys, [np.zeros((4, 5)), np.zeros(3), np.ones(3)], strict=True)))
    FJDGD(preset="recommended", compression=compression, fraction_evaluate=0, stubbornness=0).start(
        grid_for(app_of(update), 4), start, 6
    )
    assert min(seen) > 0


@pytest.mark.parametrize("size", [1, 2, 5, 8, 9, 10, 11, 40, 41, 301])
def test_the_expander_is_regular_and_mixes_fast(size):
    graph, again, other = (
        named_graph("expander", size, degree=7, radius=0, seed=s) for s in (0, 0, 1)
    )
    degrees = sorted(degree for _, degree in graph.degree)
    assert set(graph) == set(range(size)) and graph.edges == again.edges
    assert set(degrees[1:]) <= {min(7, size - 1)} and degrees[0] >= min(6, size - 1)
    if size >= 40:
        assert graph.edges != other.edges
        second = np.linalg.eigvalsh(nx.to_numpy_array(graph))[-2]
        assert second < 2 * 6**0.5 + 0.2  # Friedman's bound.


@pytest.mark.parametrize("agents", [2, 3, 8, 9, 25])
def test_the_preset_sends_no_more_than_fedavg(agents):
    ours, theirs = (
        simulate(**SMALL_NETWORK, num_agents=agents, local_epochs=1, batch_size=16, **each).summary
        for each in ({"preset": "recommended"}, {"algorithm": "fedavg"})
    )
    assert 0 < ours["bytes-per-round"] <= theirs["bytes-per-round"]
    assert ours["config"]["gossip-steps"] == 1


@pytest.mark.parametrize(("size", "dtype"), [(20, "f4"), (1000, "f4"), (1000, "f2")])
def test_an_apps_graph_is_as_dense_as_fedavgs_bytes_allow(grid_for, size, dtype):
    strategy, start = FJDGD(preset="recommended", stubbornness=0.5), np.zeros(size, dtype)
    strategy.start(grid_for(app_of(lambda arrays, *_: arrays), 12), record({"w": start}), 1)
    assert 0.7 < strategy.run.summary["bytes-per-round"] / (2 * 12 * start.nbytes) <= 1


def test_what_the_user_gives_wins_and_the_folder_has_the_rest(fjdgd, tmp_path):
    assert (
        fjdgd("run", "--out=out", preset="recommended", topology="ring", tie=0, num_rounds=2).status
        == 0
    )
    summary = Run.load(tmp_path / "out").summary
    config = summary["config"]
    assert (config["topology"], config["tie"], len(summary["edges"])) == ("ring", 0, 10)
    assert (config["correction"], config["compression"]) == (0.5, "int8")
    again = simulate(**config | {"preset": "none", "out-dir": ""})
    assert again.summary["stubbornness"] == summary["stubbornness"]


@pytest.mark.parametrize(
    "options",
    [
        ("mine", "--run-config", 'preset="recommended" tie=0.0'),
        ("mine/pyproject.toml", "--set=preset=recommended", "--set=tie=0"),
    ],
)
def test_in_a_flower_apps_config_a_default_counts_as_left_out(fjdgd, tmp_path, options):
    fjdgd("new", "mine")
    assert fjdgd("run", *options, "--out=out", num_rounds=1).status == 0
    config = json.loads((tmp_path / "out/summary.json").read_text())["config"]
    assert (config["topology"], config["tie"]) == ("expander", 0)


@pytest.mark.parametrize(("heterogeneity", "is_low"), [(0, True), (3, False)])
def test_peers_choose_a_low_stubbornness_for_like_data_and_a_high_one_for_unlike(
    heterogeneity, is_low
):
    run = simulate(
        dataset="synthetic-2d", heterogeneity=heterogeneity, stubbornness="by-peers", num_rounds=200
    )
    assert (np.median(run.summary["stubbornness"]) <= 0.1) == is_low


def test_only_a_bare_strategy_points_to_the_preset(caplog):
    with caplog.at_level(logging.INFO, "flwr"):
        FJDGD("ring", 0.1), FJDGD(preset="recommended")
        assert not caplog.text
        FJDGD()
    assert caplog.text.count('preset="recommended"') == 1


def test_a_steady_push_is_refused_and_an_honest_neighbor_is_not():
    edges = Neighborhood(Graph.from_graphs(nx.complete_graph(8)), np.arange(8))
    screen, random = PersistentPull(), torch.Generator().manual_seed(0)
    state, push = screen.start(edges), torch.randn(2000, generator=random)
    for round in range(1, 12):
        messages = torch.randn(8, 2000, generator=random)
        messages[:2] = 2 * push  # Each message alone is only 1.6 times as far as an honest one.
        trust, state = screen.trust(Inbox.collect(edges, messages, [], round), state, round)
    honest = (edges.receivers >= 2) & edges.is_neighbor
    assert not trust[honest & (edges.senders < 2)].any()
    assert (trust[honest & (edges.senders >= 2)] == 1).all()
