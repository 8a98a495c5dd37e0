import re

import networkx as nx
import numpy as np
import pytest
import torch
from flwr.app import MetricRecord, RecordDict
from numpy.testing import assert_allclose

from flwr_fjdgd import AdversarialClient, simulate
from flwr_fjdgd.apps.metrics import metrics_in, sampling_margin
from flwr_fjdgd.clients.searched_attacks import STRENGTHS, SearchedMean
from flwr_fjdgd.core.defense import auto_defense
from flwr_fjdgd.core.graphs.graph import Graph, Neighborhood
from flwr_fjdgd.settings.choices import DEFENSES

RING = {"algorithm": "dgd", "num_rounds": 150, "eval_every": 0}


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    """Ten agents with five of ten classes each, and 20 to 400 rows."""
    random, sizes = np.random.default_rng(3), [20, 400, 200, 100, 400, 20, 200, 400, 100, 200]
    agents = np.repeat(np.arange(10), sizes)
    labels = (3 * agents + random.integers(5, size=len(agents))) % 10
    features = random.normal(size=(10, 20))[labels] + random.normal(0, 1.3, (len(agents), 20))
    path, header = tmp_path_factory.mktemp("digits") / "t.csv", ",".join(f"x{n}" for n in range(20))
    np.savetxt(
        path,
        np.c_[agents, labels, features],
        "%.4g",
        ",",
        header=f"agent,label,{header}",
        comments="",
    )
    return RING | {"dataset": path, "target": "classes", "test_fraction": 0.3, "step_size": 0.1}


def overall(**settings):
    return simulate(**settings).summary["global-test-accuracy"]["mean"]


NETWORK = {"model": "mlp", "batch_size": 8, "local_epochs": 1, "num_rounds": 20, "step_size": 0.05}


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"topology": nx.barbell_graph(5, 0)},
        {"topology": "star"},
        {"fraction_train": 0.5, "drop_rate": 0.2},
        {"algorithm": "fj-dgd-2", "tie": 0.3, "gossip_steps": 3, "weighting": "examples"},
        NETWORK,
        NETWORK | {"private_keys": "head"},
    ],
    ids=["ring", "bridge", "star", "absences", "tied", "network", "private head"],
)
@pytest.mark.slow
def test_with_no_attacker_it_costs_next_to_nothing_and_suspects_nobody(digits, case):
    summary = simulate(**digits | case, defense="auto").summary
    assert summary["global-test-accuracy"]["mean"] > overall(**digits | case) - 0.01
    assert summary["suspects"] == []


@pytest.mark.parametrize("attack", ["noise", "sign-flip", "zeros", "constant", "permute-classes"])
@pytest.mark.parametrize("from_round", [1, 60])
@pytest.mark.slow
def test_on_a_ring_blunt_attacks_cost_no_more_than_cutting_them_off(digits, attack, from_round):
    attacked = digits | {"attack": attack, "attackers": "2,7", "attack_from_round": from_round}
    cut_off = overall(**attacked, known_attackers="2,7")
    assert overall(**attacked, defense="auto") > cut_off - 0.03 > overall(**attacked)


def without(screen, monkeypatch):
    part = DEFENSES["auto"]
    rest = tuple(path for path in part.classes if not path.endswith(f":{screen.__name__}"))
    assert len(rest) == len(part.classes) - 1
    monkeypatch.setitem(DEFENSES, "auto", part._replace(classes=rest))


@pytest.mark.slow
def test_only_the_agents_own_data_exposes_a_near_model_with_its_classes_rotated(
    digits, monkeypatch
):
    settings = (
        digits | NETWORK | {"attack": "permute-classes", "attackers": "2,7", "defense": "auto"}
    )

    def rejections():
        distrust = simulate(**settings).summary["distrust"]
        return sum(edge["rejected"] for edge in distrust if edge["neighbor"] in "27")

    with_data = rejections()
    without(auto_defense.FailsOnOwnData, monkeypatch)
    assert with_data > max(4 * 20 / 2, 2 * rejections())


@pytest.mark.slow
def test_harm_on_its_own_data_tightens_the_pull(digits, monkeypatch):
    settings = digits | {
        "algorithm": "fj-dgd-2",
        "attack": "stealth",
        "attackers": "2,7",
        "defense": "auto",
    }
    tightened = overall(**settings)
    monkeypatch.setattr(auto_defense, "ERROR_TOLERANCE", np.inf)
    assert tightened > overall(**settings) + 0.05


def test_a_neighbor_that_behaves_again_is_trusted_again(digits):
    class Lapse(AdversarialClient):
        def craft(self, models):
            return -models if 20 <= self.round < 45 else models

    def rejected(rounds):
        run = simulate(
            **digits | {"num_rounds": rounds}, attack=Lapse, attackers="2", defense="auto"
        )
        return sum(edge["rejected"] for edge in run.summary["distrust"])

    assert 2 * 15 < rejected(80) == rejected(150)


def test_it_resumes(digits, tmp_path):
    settings = digits | {"attack": "stealth", "attackers": "2", "defense": "auto", "num_rounds": 30}
    simulate(**settings | {"num_rounds": 13}, out_dir=tmp_path)
    resumed = simulate(**settings, out_dir=tmp_path, resume=True)
    assert resumed.models["weight"].equal(simulate(**settings).models["weight"])


def test_conductance_counts_the_paths_through_one_other_agent():
    edges = Neighborhood(Graph.from_graphs(nx.barbell_graph(4, 0)), np.array([0, 3]))
    found = dict(
        zip(zip(edges.receivers, edges.senders, strict=True), edges.conductance, strict=True)
    )
    assert (found[1, 4], found[0, 1]) == pytest.approx((1 / 5, 1 / 4 + 1 / 8 + 1 / 10))


def test_bounded_confidence_keeps_the_edges_that_hold_a_thin_graph_together(digits):
    settings = digits | {
        "topology": "circulant",
        "attack": "zeros",
        "attackers": "2,7",
        "known_attackers": "2,7",
    }
    assert overall(**settings, defense="bounded-confidence") > overall(**settings) - 0.01


@pytest.mark.parametrize("defense", ["cs-plus", "nna", "balance"])
def test_the_published_defenses_match_their_definitions(defense):
    settings = {"algorithm": "dgd", "order": "mix-first", "topology": "complete", "num_agents": 8}
    settings |= {"step_size": 1e-30, "init": "independent", "dtype": "float64", "attackers": "6,7"}

    class Near(AdversarialClient):
        def aim(self, view):
            return 1.05 * view.model if defense == "balance" else 3 * view.model

    x = simulate(**settings, num_rounds=0).models["weight"][:, 0].numpy()
    mixed = simulate(**settings, attack=Near, defense=defense, num_rounds=1).models["weight"][0, 0]
    d = np.r_[x[1:6], [(1.05 if defense == "balance" else 3) * x[0]] * 2] - x[0]
    lengths = np.linalg.norm(d, axis=1)
    expected = {
        "cs-plus": np.minimum(1, np.sort(lengths)[-5] / lengths) @ d / 8,
        "nna": d[lengths.argsort()[:-2]].sum(axis=0) / 8,
        "balance": d[-1] / 2,
    }[defense]
    assert_allclose(mixed, x[0] + expected, atol=1e-12)


def test_the_searched_attacks_pick_the_strength_that_the_defense_lets_through():
    chosen = []

    class Spy(SearchedMean):
        def aim(self, view):
            lies = super().aim(view)
            chosen.append(self.strength)
            return lies

    for defense in ("none", "nna"):
        simulate(topology="complete", attack=Spy, attackers="3", defense=defense, num_rounds=11)
    assert chosen[10] == max(STRENGTHS) > chosen[-1]


def test_the_spectral_attack_pushes_two_cliques_apart():
    def gap(attack):
        graph = nx.barbell_graph(4, 0)
        graph.add_edges_from((8, agent) for agent in range(8))
        weights = simulate(
            **RING, topology=graph, attack=attack, attackers="8", defense="nna"
        ).models["weight"]
        return torch.dist(weights[:4].mean(dim=0), weights[4:8].mean(dim=0))

    assert gap("spectral") > 1.2 * gap("non-finite")


def test_a_backdoor_is_measured(digits):
    rates = [
        simulate(**digits | each, attack="backdoor", attackers="1,4,7").summary["backdoor-success"][
            "mean"
        ]
        for each in ({}, {"algorithm": "local"})
    ]
    assert rates[0] > rates[1] + 0.1
    assert simulate(num_rounds=1).summary["backdoor-success"] is None


@pytest.mark.parametrize(
    ("graph", "said"),
    [
        (nx.cycle_graph(8), "Two attackers could be all the neighbors of '0', .*3 are cut off"),
        (nx.barbell_graph(4, 0), "one agent can split the graph: without '[34]', 3 are cut off"),
        (nx.star_graph(7), "One attacker could be all the neighbors of '1'"),
        (nx.circulant_graph(8, [1, 2]), "^$"),
    ],
)
def test_check_names_the_weak_spots(fjdgd, graph, said):
    nx.write_edgelist(graph, "graph.txt", data=False)
    assert re.search(said, fjdgd("check", topology="graph.txt", num_agents=8).err)


@pytest.mark.parametrize("topology", ["ring", "circulant"])
def test_a_flipped_sign_cannot_hide_by_holding_the_models_near_zero(topology):
    case = RING | {"topology": topology, "attack": "sign-flip", "attackers": [4], "num_rounds": 400}
    assert overall(**case, defense="auto") > overall(**case) + 0.05


@pytest.mark.parametrize("key", ["num-examples", "num-samples"])
def test_an_apps_sampling_margin_goes_by_its_own_count(key):
    reply = RecordDict({"metrics": MetricRecord({"accuracy": 0.5, key: 900})})
    assert sampling_margin(metrics_in(reply, key)) == pytest.approx(3 * np.sqrt(0.5 * 0.5 / 900))
