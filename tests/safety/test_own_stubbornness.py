"""A site sets its own λ: by name, in its node's config, or after the run."""

import numpy as np
import pytest

from flwr_fjdgd import InputError, RunError, load_arrays, load_model, simulate
from tests.safety.sites import ALIKE, NETWORK, Federation, samples

TASK = {"num_agents": 4, "num_rounds": 9, "samples_per_agent": 40}


@pytest.mark.parametrize("own", ["2:0.9", {2: 0.9}])
def test_a_name_sets_one_agents_stubbornness(own):
    by_name = simulate(stubbornness=own, **TASK)
    by_place = simulate(stubbornness=[0.25, 0.25, 0.9, 0.25], **TASK)
    assert by_name.models["weight"].equal(by_place.models["weight"])


def test_the_peers_do_not_overrule_a_name():
    run = simulate(dataset=samples(ALIKE), stubbornness="1:0.93", **NETWORK)
    assert run.summary["stubbornness"][1] == pytest.approx(0.93)
    assert run.summary["config"]["stubbornness"] == "by-peers"


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="east"):
        simulate(stubbornness="east:0.9", **TASK)


def test_a_nodes_config_outranks_the_run_and_keeps_its_second_training(tmp_path):
    federation = Federation(tmp_path, ALIKE, {3: {"stubbornness": 0.8}})
    run = federation.run(12, stubbornness={"3": 0.1}).run
    assert run.summary["stubbornness"][3] == pytest.approx(0.8)
    assert (federation.calls[3], federation.calls[0]) == (24, 20)


@pytest.mark.parametrize("value", [1.5, "high", True])
def test_a_node_refuses_a_bad_stubbornness(tmp_path, value):
    with pytest.raises((InputError, RunError), match="stubbornness from 0 to 1"):
        Federation(tmp_path, ALIKE, {3: {"stubbornness": value}}).run(1)


def test_a_task_is_blended_anew_as_if_it_had_run_at_that_stubbornness(tmp_path):
    simulate(out_dir=tmp_path, follow=1, averaging=0.2, **TASK)
    wanted = simulate(stubbornness=0.6, follow=1, averaging=0.2, **TASK).models["weight"][1]
    assert load_model(tmp_path, 1, stubbornness=0.6).weight.allclose(wanted, atol=1e-6)


def test_an_app_is_blended_anew_and_a_stranger_gets_the_shared_model(tmp_path):
    first, second = (Federation(tmp_path / name, [0, 1, 2]) for name in "ab")
    first.run(4, stubbornness=0.2)
    wanted = second.run(4, stubbornness=0.6).models["1"].to_numpy_ndarrays()

    def loaded(name, value):
        return load_arrays(first.out, name, stubbornness=value).to_numpy_ndarrays()

    assert np.allclose(loaded("1", 0.6), wanted, atol=1e-6)
    assert np.allclose(loaded("new", 0), np.mean([loaded(name, 0) for name in "012"], axis=0))
    with pytest.raises(InputError, match="new"):
        loaded("new", 0.5)


def test_a_run_that_holds_only_the_blend_says_so():
    with pytest.raises(InputError, match="blend"):
        load_model(simulate(algorithm="fj-dgd-1", **TASK), 0, stubbornness=0.5)
