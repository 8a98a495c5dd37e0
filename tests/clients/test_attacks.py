import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from flwr_fjdgd import AdversarialClient, simulate
from flwr_fjdgd.clients import attacks
from flwr_fjdgd.clients.carrier import Carrier, play_round
from flwr_fjdgd.clients.parts import catalog
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings import choices
from flwr_fjdgd.settings.model import Settings
from tests.problem import STEP


def node_after(rounds, **settings):
    node = LocalFleet.set_up(Settings.parse(settings)).node
    for _ in range(rounds):
        play_round(node, Carrier())
    return node


def test_each_name_in_the_catalog_builds_its_part():
    builders = {"algorithm": catalog.rule_of, "attack": catalog.attack_of}
    builders |= {"defense": catalog.defense_of, "transport": catalog.transport_of}
    for key, parts in choices.PARTS.items():
        for name in parts.keys() - {"none"}:
            assert builders[key](Settings.parse({key: name}))


@pytest.mark.parametrize("attack", ["sign-flip", "alie", "ipm", "dissensus", "non-finite"])
def test_a_round_under_attack_matches_the_definition(problem, attack):
    settings = {"algorithm": "dgd", "init": "independent", "attack": attack, "attackers": "3"}
    x, W = problem.models(**settings, num_rounds=0), problem.W
    around = x[[0, 1, 2, 4]]  # Agent 0 and its honest neighbors.
    sent = {
        "sign-flip": -x[3],
        "alie": around.mean(axis=0) - 1.5 * around.std(axis=0),
        "ipm": -1.5 * around.mean(axis=0),
        "dissensus": x[0] - 1.5 * W[0, [1, 2, 4]] @ (x[[1, 2, 4]] - x[0]) / W[0, 3],
        "non-finite": x[0],  # Left out: its weight stays with the receiver.
    }[attack]
    expected = W @ x - STEP * problem.gradient(x)
    expected[0] += W[0, 3] * (sent - x[3])
    assert_allclose(
        problem.models(**settings, num_rounds=1)[[0, 1, 3]], expected[[0, 1, 3]], atol=1e-12
    )


def test_the_papers_noise_has_variance_min_eta_x_kappa():
    adversary = node_after(
        0, attack="noise", num_attackers=1, attack_eta=10, attack_kappa=3
    ).adversary
    for value, variance in [(-0.1, 1), (2, 3)]:
        assert adversary.craft(torch.full((1, 40_000), value * 1.0)).var() == pytest.approx(
            variance, rel=0.03
        )


def test_label_flippers_learn_the_opposite(problem):
    flipped = problem.models(algorithm="local", attack="label-flip", attackers="2")
    assert_allclose(flipped[2], -problem.models(algorithm="local")[2])


def test_the_adaptive_attack_is_never_rejected_but_a_little_more_is(monkeypatch):
    def rejections():
        settings = {"topology": "complete", "dataset": "synthetic-2d", "num_rounds": 30}
        summary = simulate(
            **settings, attack="adaptive", attackers="3", defense="bounded-confidence"
        ).summary
        return sum(edge["rejected"] for edge in summary["distrust"] if edge["neighbor"] == "3")

    assert rejections() == 0
    monkeypatch.setattr(attacks, "JUST_INSIDE", 1.01)
    assert rejections() > 0.9 * 9 * 29


@pytest.mark.parametrize("lie", [lambda m: m[:, :2], lambda m: None, lambda m: m + 100])
def test_misshapen_and_overlong_messages_are_left_out_and_counted(problem, lie):
    attack = type("Odd", (AdversarialClient,), {"craft": lambda self, models: lie(models)})
    run = problem.run(attack=attack, attackers="5", max_norm=50)
    assert run.summary["invalid-messages"] == 12
    cut_off = problem.models(known_attackers="5")
    assert_allclose(run.models["weight"][:5, 0], cut_off[:5])


def test_honest_code_does_not_know_the_attackers_and_metrics_leave_them_out():
    settings = {"attack": "noise", "num_attackers": 3, "num_rounds": 2}
    honest = node_after(0, **settings).honest
    assert (honest.settings.attack, honest.settings.num_attackers) == ("none", 0)
    run = simulate(**settings)
    assert (
        sorted([row["agent"] for row in run.metrics] + run.summary["attackers"])
        == run.summary["agents"]
    )


def test_known_attackers_are_cut_off_from_their_round_and_stubbornness_drops(problem):
    attack = {"algorithm": "fj-dgd-1", "attack": "sign-flip", "attackers": "5"}
    x, W = problem.models(**attack, num_rounds=4), problem.W.copy()
    W[4, 4], W[4, 5] = W[4, 4] + W[4, 5], 0
    run = problem.run(
        **attack, num_rounds=5, known_attackers="5", known_from_round=5, stubbornness_after=0
    )
    assert_allclose(run.models["weight"][:5, 0], (W @ x - STEP * problem.gradient(x))[:5])
    assert run.summary["stubbornness"][:5] == [0] * 5


def test_lost_messages_come_at_their_rate_and_leave_agents_alone_at_worst(problem):
    missed = problem.run(drop_rate=0.2, num_rounds=300).summary["missed"]
    assert sum(edge["messages"] for edge in missed) == pytest.approx(0.2 * 14 * 300, rel=0.1)
    with pytest.warns(UserWarning, match="No message has crossed"):
        alone = problem.models(drop_rate=1, algorithm="dgd")
    assert_allclose(alone, problem.models(algorithm="local"))


@pytest.mark.parametrize("algorithm", ["fj-dgd-2", "fj-dgd-1"])
def test_auto_stubbornness_is_high_where_agents_differ_and_never_reads_test_data(algorithm):
    settings = {"dataset": "synthetic-2d", "stubbornness": "auto", "algorithm": algorithm}
    chosen = []
    for is_spoiled in (False, True):
        node = node_after(0, **settings, heterogeneity=5)
        if is_spoiled:
            node.dataset.features[np.concatenate(node.dataset.test)] = torch.nan
        for _ in range(60):
            play_round(node, Carrier())
        chosen.append(node.honest.personalized().stubbornness)
    assert torch.equal(*chosen)
    assert chosen[0][[0, -1]].min() >= 0.5
