import networkx as nx
import numpy as np
import pytest
import torch
from scipy.stats import trim_mean

from flwr_fjdgd import AdversarialClient, simulate
from flwr_fjdgd.clients.parts import catalog
from flwr_fjdgd.core.graphs.graph import Graph, Neighborhood
from flwr_fjdgd.core.mixing.inbox import Inbox, Messages
from flwr_fjdgd.core.mixing.mixer import Mixer
from flwr_fjdgd.settings import choices
from flwr_fjdgd.settings.model import Settings

DEFENSES = ("bounded-confidence", "clipping", "trimmed-mean", "median")


def mix_at_hub(defense, own, others, center=0.0, round=1):
    edges = Neighborhood(Graph.from_graphs(nx.star_graph(len(others))), np.array([0]))
    mail = Messages(np.arange(1, len(others) + 1), torch.tensor(others))
    center = torch.tensor(own[None] * 0 + center)
    mixer = Mixer(edges, center, defense=catalog.defense_of(Settings(defense=defense)))
    mixed = mixer.mix(torch.tensor(own[None]), [mail], round, 1, None)
    return mixed[0].numpy(), mixer.state.counts.rejected[1:] > 0


@pytest.fixture
def models():
    own, *others = np.random.default_rng(0).normal(size=(6, 20))
    return own, np.array(others)


def test_median_and_trimmed_mean_are_bridges(models):
    own, others = models
    assert np.allclose(mix_at_hub("median", *models)[0], np.median([own, *others], axis=0))
    assert np.allclose(
        mix_at_hub("trimmed-mean", *models)[0], (own + 3 * trim_mean(others, 0.2)) / 4
    )


def test_clipping_is_clipped_gossip(models):
    own, others = models
    lengths = np.linalg.norm(others - own, axis=1)
    expected = own + np.minimum(1, np.median(lengths) / lengths) @ (others - own) / 6
    assert np.allclose(mix_at_hub("clipping", *models)[0], expected)


def test_a_rejected_neighbors_weight_stays_with_the_receiver(models):
    own, others = models
    others[2] *= 6
    mixed, rejected = mix_at_hub("bounded-confidence", own, others)
    assert rejected.tolist() == [False, False, True, False, False]
    assert np.allclose(mixed, (2 * own + np.delete(others, 2, axis=0).sum(axis=0)) / 6)


def test_an_agent_whose_mix_was_inverted_sides_with_its_own_step():
    own, others = np.array([0.5, 0.1]), np.array([[2.0, 0], [-3, 0], [-3, 0]])
    _, rejected = mix_at_hub("bounded-confidence", own, others, center=[-0.5, 0], round=20)
    assert rejected.tolist() == [False, True, True]


@pytest.mark.parametrize("agents", [5, 20], ids=["gathered", "compiled"])
def test_distances_along_edges(agents):
    edges = Neighborhood(Graph.from_graphs(nx.complete_graph(agents)), np.arange(agents))
    messages, centers = torch.from_numpy(np.random.default_rng(0).normal(size=(2, agents, 37)))
    distances = Inbox.collect(edges, messages, [], 1).distances(centers)
    assert np.allclose(distances, torch.cdist(centers, messages).flatten())


def accuracy(**settings):
    return simulate(**settings).summary["global-test-accuracy"]["mean"]


@pytest.mark.parametrize("defense", DEFENSES)
def test_each_defense_stops_a_push_that_the_shared_screens_let_through(defense, monkeypatch):
    class Push(AdversarialClient):
        def craft(self, models):
            return models + torch.tensor([0.1, -0.1])

    def harm():
        settings = {"dataset": "synthetic-2d", "heterogeneity": 0, "topology": "complete"}
        settings |= {"algorithm": "dgd", "step_size": 0.1, "num_rounds": 100, "attackers": "3"}
        runs = (simulate(**settings, defense=defense, attack=each) for each in (Push, "none"))
        return torch.dist(*(run.models["weight"][0] for run in runs))

    defended = harm()
    part = choices.DEFENSES[defense]
    monkeypatch.setitem(choices.DEFENSES, defense, part._replace(classes=part.classes[:-1]))
    assert defended < harm() / 4


def test_on_a_ring_the_shared_screens_cost_little_and_stop_noise():
    """With two neighbors the named defenses are all alike."""
    settings, defense = {"algorithm": "dgd", "num_rounds": 300, "eval_every": 0}, "clipping"
    assert accuracy(**settings, defense=defense) > accuracy(**settings) - 0.02
    attacked = settings | {"attack": "noise", "attackers": "3"}
    assert accuracy(**attacked, defense=defense) > accuracy(**attacked) + 0.1


@pytest.mark.parametrize("defense", DEFENSES)
def test_an_agent_whose_neighbors_all_attack_trains_as_if_alone(defense):
    for size in (2, 6):  # A leaf, and a hub.
        settings = {"topology": nx.star_graph(size - 1), "num_rounds": 100, "stubbornness": 0}
        attackers = list(range(1, size))
        run = simulate(
            **settings, defense=defense, attack="noise", attackers=attackers, attack_eta=500
        )
        alone = simulate(**settings, algorithm="local")
        assert torch.allclose(run.models["weight"][0], alone.models["weight"][0], atol=1e-5)
        assert run.summary["suspects"] == run.summary["attackers"]


@pytest.mark.parametrize("defense", choices.DEFENSES)
@pytest.mark.parametrize("model", ["logistic", "mlp"])
@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e30, 1e10])
def test_no_message_puts_a_non_finite_value_into_an_honest_model(defense, model, value):
    class Constant(AdversarialClient):
        def craft(self, models):
            return torch.full_like(models, value)

    run = simulate(
        attack=Constant,
        num_attackers=3,
        defense=defense,
        model=model,
        num_rounds=8,
        topology="circulant",
    )
    assert all(tensor.isfinite().all() for tensor in run.models.values())
    is_exact = defense != "balance" and value != 1e10  # BALANCE rejects honest agents too.
    assert not is_exact or run.summary["suspects"] == run.summary["attackers"]


@pytest.mark.slow
def test_on_mnist_the_recommended_defense_finds_and_stops_the_papers_attackers(mnist_dir):
    settings = {
        "dataset": "mnist",
        "data_dir": mnist_dir,
        "num_agents": 30,
        "samples_per_agent": 200,
    }
    settings |= {
        "topology": "circulant",
        "topology_degree": 8,
        "regularization": 0.1,
        "eval_every": 0,
    }
    settings |= {"algorithm": "dgd", "num_rounds": 150, "attack": "noise", "num_attackers": 4}
    summary = simulate(**settings, defense="auto").summary
    assert summary["suspects"] == summary["attackers"]
    assert summary["global-test-accuracy"]["mean"] > 0.8 > accuracy(**settings) + 0.2
