"""The preset leaves no site worse off, and trains twice only where that pays."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from flwr_fjdgd import Run, load_model, simulate
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES, overruled_by_own_data
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.model import Settings
from tests.safety import sites
from tests.safety.sites import ALIKE, NETWORK, OUTLIER, TWO_GROUPS, Federation, own_scores, samples

START = np.zeros((sites.WIDTH, sites.CLASSES))


def weights_of(strategy, site):
    return strategy.models[str(site)].to_numpy_ndarrays()[0]


def test_following_and_averaging_obey_their_formulas(tmp_path):
    given = {"preset": "none", "topology": "complete", "order": "train-first", "stubbornness": 0.7}
    strategy = Federation(tmp_path, [0, 1, 2]).run(5, follow=0.5, averaging=0.3, **given)
    shared, local, mean = START, np.array([START] * 3), 0
    for round in range(1, 6):
        mixed = np.mean([sites.trained(shared, site, site) for site in range(3)], axis=0)
        local = np.array([sites.trained(local[s], s, s) for s in range(3)]) + 0.5 * (mixed - shared)
        shared, mean = mixed, mean + (local - mean) / (1 + 0.3 * (round - 1))
    for site in range(3):
        assert np.allclose(weights_of(strategy, site), 0.7 * mean[site] + 0.3 * shared, atol=1e-6)


@pytest.mark.parametrize("shifts", [OUTLIER, TWO_GROUPS])
@pytest.mark.parametrize("defense", ["none", "auto"])
def test_no_site_is_far_below_training_alone(shifts, defense):
    ours = simulate(dataset=samples(shifts), defense=defense, **NETWORK)
    alone = simulate(dataset=samples(shifts), algorithm="local", **NETWORK)
    for site, shift in enumerate(shifts):
        features, labels = sites.rows(site, shift, 5000, salt=1)
        outputs = (load_model(run, site)(torch.tensor(features)) for run in (ours, alone))
        joined, apart = (np.mean(each.argmax(dim=1).numpy() == labels) for each in outputs)
        assert joined > apart - 0.04


def test_on_an_app_only_the_outlier_goes_on_training_twice(tmp_path):
    federation = Federation(tmp_path, OUTLIER + ALIKE)
    run = federation.run(30).run
    assert [federation.calls[site] for site in range(12)] == [60, *[38] * 11]
    assert run.summary["stubbornness"][0] > 0.5 and own_scores(run).min() > 0.8


def test_without_follow_the_local_model_is_always_trained(tmp_path):
    federation = Federation(tmp_path, ALIKE)
    federation.run(12, tie=0)
    assert set(federation.calls.values()) == {24}


def test_own_data_overrules_the_peers_only_beyond_two_standard_errors():
    rising = np.linspace(0.5, 0.6, len(PEER_CANDIDATES))
    chosen = overruled_by_own_data(np.zeros(2), np.array([rising] * 2), np.array([50, 5000]))
    assert chosen.tolist() == [0, 1]


def test_a_site_that_still_does_badly_is_named():
    data = samples(ALIKE)
    data[4] = data[4][0], np.random.default_rng(0).integers(sites.CLASSES, size=200)
    with pytest.warns(UserWarning, match="the score of '4' is far below"):
        simulate(dataset=data, **NETWORK)


@pytest.mark.parametrize("given", [{"tie": 0}, {"tie": 0.2}, {"epsilon": 1}])
def test_the_preset_does_not_follow_beside_a_tie_or_epsilon(given):
    settings = Settings.parse({"preset": "recommended", **given})
    assert (settings.follow, settings.averaging) == (0, 0)


@pytest.mark.parametrize(
    ("given", "is_alone"),
    [({}, False), ({"tie": 0.2}, False), ({"follow": 0}, False), ({"tie": 0}, True)],
)
def test_the_report_calls_the_local_model_training_alone_only_if_it_is(tmp_path, given, is_alone):
    task = {"preset": "recommended", "num_agents": 4, "num_rounds": 7, "samples_per_agent": 40}
    simulate(out_dir=tmp_path, **task, **given)
    page = " ".join((tmp_path / "report.html").read_text().split())
    at_one, alone = simulate(stubbornness=1, **task, **given), simulate(algorithm="local", **task)
    assert at_one.models["weight"].allclose(alone.models["weight"], atol=1e-5) == is_alone
    assert ("at 1 each agent trains alone" in page) == is_alone


def test_reading_the_models_gives_those_just_scored_and_changes_nothing(tmp_path):
    compared = []

    def watch(strategy, round):
        for name, scores in strategy.evaluate_metrics.get(round, {}).items():
            kept = sites.accuracy(weights_of(strategy, name), int(name), OUTLIER[int(name)])
            compared.append(kept == scores["accuracy"])

    watched = Federation(tmp_path / "watched", OUTLIER).run(10, watch)
    unwatched = Federation(tmp_path / "unwatched", OUTLIER).run(10)
    assert len(compared) == 60 and all(compared)
    assert all((weights_of(watched, s) == weights_of(unwatched, s)).all() for s in range(6))


@pytest.mark.parametrize("stop", [5, 8, 11])
@pytest.mark.parametrize("groups", ["none", "auto"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, stop, groups):
    task = NETWORK | {"dataset": samples([0, 0, 0, 0, 1, 1, 1, 2]), "groups": groups}
    simulate(**task | {"num_rounds": stop}, out_dir=tmp_path)
    resumed, unbroken = simulate(**task, out_dir=tmp_path, resume=True), simulate(**task)
    assert all(resumed.models[key].equal(rows) for key, rows in unbroken.models.items())


def test_a_run_of_the_preset_in_format_3_resumes_with_its_tie(tmp_path):
    stored = Path(__file__).parents[1] / "results/format-3-preset"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    assert load_model(tmp_path, 2).weight.equal(Run.load(tmp_path).models["weight"][2])
    task = {"preset": "recommended", "num_agents": 4, "samples_per_agent": 30, "dtype": "float64"}
    simulate(out_dir=tmp_path, resume=True, num_rounds=9, **task)
    resumed = simulate(out_dir=tmp_path, resume=True, num_rounds=12, **task)
    assert [resumed.summary["config"][key] for key in ("tie", "follow", "averaging")] == [0.2, 0, 0]
    fresh = simulate(num_rounds=12, tie=0.2, **task)
    assert torch.allclose(resumed.models["weight"], fresh.models["weight"], atol=1e-12)


def test_ditto_on_an_app_takes_the_penaltys_proximal_step(tmp_path):
    given = {"algorithm": "ditto", "ditto_strength": 0.5, "preset": "none"}
    strategy, shared, local = Federation(tmp_path, [0, 1, 2]).run(4, **given), START, [START] * 3
    for _ in range(4):
        local = [sites.trained((local[s] + 0.5 * shared) / 1.5, s, s) for s in range(3)]
        shared = np.mean([sites.trained(shared, s, s) for s in range(3)], axis=0)
    assert all(np.allclose(weights_of(strategy, s), local[s], atol=1e-6) for s in range(3))


def test_fine_tuning_takes_more_rounds_where_sites_differ(tmp_path):
    def rounds(shifts):
        task = simulate(dataset=samples(shifts), algorithm="fedavg-finetune", **NETWORK)
        app = Federation(tmp_path / str(len(shifts)), shifts).run(algorithm="fedavg-finetune").run
        return [np.median(list(run.summary["finetune-rounds"].values())) for run in (task, app)]

    assert all(np.less(rounds(ALIKE), rounds(TWO_GROUPS)))


def test_a_resumed_run_refuses_a_follow_that_it_did_not_have(tmp_path):
    task = {"preset": "recommended", "tie": 0, "num_agents": 4, "out_dir": tmp_path}
    simulate(num_rounds=2, **task)
    with pytest.raises(InputError, match=r"follow \(was 0.0, now 0.5"):
        simulate(num_rounds=4, resume=True, follow=0.5, **task)
