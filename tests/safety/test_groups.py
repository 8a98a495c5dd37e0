"""Sites that are alike find each other, and mix only with each other."""

import html

import networkx as nx
import numpy as np
import pytest

from flwr_fjdgd import InputError, compare, simulate
from flwr_fjdgd.core.updates.grouping import SKETCH_WIDTH, find_groups
from tests.flower.test_relay import is_as_in_process, train
from tests.safety.sites import ALIKE, NETWORK, TWO_GROUPS, Federation, own_scores, samples

TRUE_GROUPS = {str(site): "ab"[shift] for site, shift in enumerate(TWO_GROUPS)}


def test_planted_directions_are_found_and_noise_is_one_group():
    random = np.random.default_rng(0)
    noise, directions = random.normal(size=(2, 12, SKETCH_WIDTH))
    assert find_groups(noise) == ["a"] * 12
    assert find_groups(np.tile(directions[:3], (4, 1)) + 0.5 * noise) == ["a", "b", "c"] * 4


def test_the_graph_is_drawn_within_the_groups_and_the_report_names_them(tmp_path):
    run = simulate(dataset=samples(TWO_GROUPS), groups="auto", out_dir=tmp_path, **NETWORK)
    assert run.summary["groups"] == TRUE_GROUPS
    assert all(TRUE_GROUPS[str(a)] == TRUE_GROUPS[str(b)] for a, b in run.summary["edges"])
    assert np.mean(list(run.summary["trade-off"][0]["by-agent"]["local"].values())) > 0.8
    assert "2 groups: a ('0', '2', '4'" in html.unescape((tmp_path / "report.html").read_text())


def test_without_groups_nothing_changes():
    plain, auto = (simulate(dataset=samples(ALIKE), groups=g, **NETWORK) for g in ("none", "auto"))
    assert set(auto.summary["groups"].values()) == {"a"}
    assert (own_scores(plain) == own_scores(auto)).all()


def test_an_app_finds_its_groups(tmp_path):
    run = Federation(tmp_path, TWO_GROUPS).run(groups="auto").run
    assert run.summary["groups"] == TRUE_GROUPS and own_scores(run).min() > 0.8


def test_a_group_by_name_hears_nothing_of_the_other():
    def first_model(shifts):
        given = NETWORK | {"groups": TRUE_GROUPS, "stubbornness": 0}
        return simulate(dataset=samples(shifts), **given).models["head.weight"][0]

    assert first_model(TWO_GROUPS).equal(first_model([0, 2] * 4))


@pytest.mark.parametrize("given", [{}, {"groups": "auto"}, {"fraction_train": 0.5}])
def test_nodes_give_the_models_of_one_process(tmp_path, given):
    given |= {"preset": "recommended", "num_agents": 8, "num_rounds": 18, "hidden_units": 8}
    assert is_as_in_process(train(tmp_path, **given)[0], **given)


@pytest.mark.parametrize(("shifts", "would_pay"), [(TWO_GROUPS, True), (ALIKE, False)])
def test_a_comparison_says_when_groups_would_pay(shifts, would_pay):
    found = compare(dataset=samples(shifts), vary={"algorithm": ["fj-dgd-2", "local"]}, **NETWORK)
    assert ("groups=none,auto" in found.answer) == would_pay


def test_a_run_too_short_for_groups_says_so():
    with pytest.warns(UserWarning, match="forms its groups after round 8"):
        simulate(groups="auto", num_rounds=5)


@pytest.mark.parametrize("groups", ["0:a,1:b", "nobody:a", "a", "0:a,0:b"])
def test_groups_that_do_not_fit_the_agents_are_refused(groups):
    with pytest.raises(InputError, match="groups"):
        simulate(groups=groups, num_rounds=1)


def test_reading_the_run_when_groups_are_due_changes_nothing(tmp_path):
    def first_model(name, watch):
        strategy = Federation(tmp_path / name, TWO_GROUPS).run(12, watch, groups="auto")
        return strategy.models["0"].to_numpy_ndarrays()[0]

    watched = first_model("watched", lambda strategy, round: round == 8 and strategy.run)
    assert (watched == first_model("unwatched", None)).all()


def test_agents_that_lose_all_neighbors_to_other_groups_are_named():
    with pytest.warns(UserWarning, match="No neighbor of '0' is in the same group"):
        simulate(topology=nx.path_graph(3), groups="0:a,1:b,2:b", num_rounds=1)
