"""`fjdgd run APP`, in process, against the update rules written out."""

import json

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord
from flwr.clientapp import ClientApp
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, fjdgd_mod, load_arrays
from flwr_fjdgd.experiments.grid import SettingsGrid
from flwr_fjdgd.flower.server import scorer as scoring
from flwr_fjdgd.settings.choices import ATTACKS
from tests.flower.local_grid import LocalGrid
from tests.trials.apps.digits import digits_app
from tests.trials.apps.digits.digits_app import rows, scores, trained

BOTH_APIS = pytest.mark.parametrize("app", ["digits", "older"])
SIZES = np.array([40, 50, 60, 70])
START = np.concatenate([np.eye(3), np.zeros(3)], axis=None)
PLAIN = {"preset": "none", "topology": "ring", "stubbornness": 0.25, "tie": 0.5, "gossip_steps": 2}


def train(models, pull=0.0):
    each = (trained(m[:9].reshape(3, 3), m[9:], node, pull) for node, m in enumerate(models))
    return np.array([np.concatenate(arrays, axis=None) for arrays in each])


def fedavg(rounds=3, pull=0.0, sign=1):
    model = START
    for _ in range(rounds):
        model = SIZES * sign @ train([model] * 4, pull) / SIZES.sum()
    return np.array([model] * 4)


def fj_dgd_2(pull=0.0):
    W = (np.eye(4) + np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)) / 3
    y = z = np.array([START] * 4)
    for _ in range(3):
        y, z = train((y + z) / 2, pull), W @ W @ train(z, pull)
    return 0.25 * y + 0.75 * z


def own_and_everyones(run, key="accuracy"):
    """Score the saved models with nothing of the package."""
    nodes = range(len(run.arrays))
    pooled = [np.concatenate(part) for part in zip(*(rows(n, "test") for n in nodes), strict=True)]
    own = [scores(*run.arrays[node], *rows(node, "test"))[key] for node in nodes]
    return np.mean(own), np.mean([scores(*arrays, *pooled)[key] for arrays in run.arrays])


def reported(run, key="accuracy"):
    return [run.summary[f"{scope}-test-{key}"]["mean"] for scope in ("local", "global")]


@BOTH_APIS
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"algorithm": "app"}, fedavg),
        ({"algorithm": "fedavg"}, fedavg),
        ({"algorithm": "fedavg-finetune", "finetune_rounds": 1}, lambda: train(fedavg())),
        ({"algorithm": "local"}, lambda: train(train(train([START] * 4)))),
        (PLAIN, fj_dgd_2),
    ],
)
def test_each_method_gives_its_formula_and_scores_the_saved_models(apps, app, settings, expected):
    run = apps.run(app, **settings)
    assert_allclose(run.flat, expected(), atol=1e-12)
    for key in ("accuracy", "loss"):
        assert_allclose(reported(run, key), own_and_everyones(run, key), atol=1e-12)
    assert sorted({row["round"] for row in run.metrics}) == [1, 2, 3]
    sent = {"local": 0, None: 2}.get(settings.get("algorithm"), 1) * 2 * 4 * 12 * 8
    assert run.summary["bytes-per-round"] == sent


@BOTH_APIS
def test_the_strategys_config_reaches_the_nodes(apps, app):
    assert_allclose(apps.run(app, config={"strategy": "FedProx"}, **PLAIN).flat, fj_dgd_2(0.1))


@BOTH_APIS
def test_a_server_optimizer_moves_only_the_app_as_written(apps, app):
    config = {"strategy": "FedAdam"}
    assert_allclose(apps.run(app, config=config, **PLAIN).flat, fj_dgd_2())
    assert not np.allclose(apps.run(app, config=config, algorithm="app").flat, fedavg(), atol=0.01)


@BOTH_APIS
def test_an_app_that_has_our_strategy_runs_as_written_or_under_another_method(apps, app):
    config = {"strategy": "FJDGD"}
    assert_allclose(apps.run(app, config=config).flat, fj_dgd_2())
    assert_allclose(
        apps.run(app, config=config, algorithm="fedavg-finetune", finetune_rounds=1).flat,
        train(fedavg()),
    )


@pytest.mark.parametrize(
    "extra",
    [
        {"compression": "int8", "weighting": "examples", "drop_rate": 0.2},
        {"defense": "auto", "attack": "sign-flip", "attackers": "1"},
        {"private_keys": "bias", "stubbornness": "auto"},
        {"algorithm": "fedmedian", "attack": "noise", "attackers": "2"},
    ],
)
@pytest.mark.filterwarnings("ignore:No message has crossed")
def test_the_block_in_process_gives_the_models_of_separate_nodes(apps, tmp_path, extra):
    client = ClientApp(mods=[fjdgd_mod])
    client.train()(digits_app.train)
    client.evaluate()(digits_app.evaluate)
    grid = LocalGrid(
        client, tmp_path, [{"partition-id": n, "share-models": True} for n in range(5)]
    )
    for context in grid.contexts.values():
        context.run_config = {"quirk": "", "evaluates": "nodes"}
    strategy = FJDGD(**PLAIN | extra, fraction_train=0.6)
    strategy.start(grid, ArrayRecord({"weights": Array(np.eye(3)), "bias": Array(np.zeros(3))}), 6)
    expected = [np.concatenate(m.to_numpy_ndarrays(), axis=None) for m in strategy.models.values()]
    config = {"strategy": "FJDGD", "fraction": 0.6, "rounds": 6}
    run = apps.run("digits", nodes=5, config=config, **PLAIN | extra)
    assert_allclose(run.flat, expected, atol=1e-12)
    assert run.summary["distrust"] == strategy.run.summary["distrust"]


def test_a_head_in_the_state_is_blended_saved_and_scored_with_its_body(apps):
    config = {"quirk": "head"}
    run = apps.run("digits", config=config, **PLAIN)
    assert run.summary["array-keys"] == ["weights", "context.state/head/bias"]
    assert_allclose(reported(run, "loss"), own_and_everyones(run, "loss"), atol=1e-12)
    stubborn = apps.run("digits", config=config, stubbornness=1, tie=0)
    assert_allclose(stubborn.flat, train(train(train([START] * 4))))
    for algorithm in ("app", "fedavg-finetune"):
        run = apps.run("digits", config=config, algorithm=algorithm)
        assert_allclose(reported(run, "loss"), own_and_everyones(run, "loss"), atol=1e-12)


def test_the_curve_is_what_runs_at_its_values_give(apps):
    curve = apps.run("digits", **PLAIN).summary["trade-off"]
    point = next(row for row in curve if row["stubbornness"] == 0.75)
    expected = own_and_everyones(apps.run("digits", **PLAIN | {"stubbornness": 0.75}))
    assert_allclose([point[f"{s}-test-accuracy"]["mean"] for s in ("local", "global")], expected)


def test_with_many_nodes_everyones_score_is_an_estimate_that_says_so(apps, monkeypatch):
    monkeypatch.setattr(scoring, "MOST_PAIRS", 0)
    run = apps.run("digits", nodes=12, **PLAIN, trade_off="")
    assert run.summary["global-scored-on"] == 5
    assert reported(run)[1] == pytest.approx(own_and_everyones(run)[1], abs=0.02)


def test_a_loss_serves_where_there_is_no_accuracy_and_another_metric_can_be_named(apps):
    run = apps.run("digits", config={"quirk": "loss only"}, **PLAIN)
    assert run.summary["metric"] == {"key": "loss", "measure": "loss", "is-loss": True}
    assert run.summary["local-test-accuracy"] is None
    assert apps.run("digits", metric="loss").summary["metric"]["key"] == "loss"


@BOTH_APIS
@pytest.mark.parametrize("settings", [PLAIN, {"algorithm": "app"}])
def test_an_app_that_evaluates_only_on_its_server_gets_that_and_is_told(apps, app, settings):
    run = apps.run(app, config={"evaluates": "server"}, **settings)
    assert_allclose(run.flat, fj_dgd_2() if settings is PLAIN else fedavg())
    expected = np.mean([scores(*arrays, *rows(9, "test"))["accuracy"] for arrays in run.arrays])
    assert run.summary["global-test-accuracy"]["mean"] == pytest.approx(expected)
    assert run.summary["local-test-accuracy"] is None
    assert any("no score on own data" in note for note in run.summary["notes"])


@BOTH_APIS
def test_attackers_lie_to_the_apps_own_strategy(apps, app):
    run = apps.run(app, algorithm="app", attack="sign-flip", attackers="2")
    assert_allclose(run.flat, fedavg(sign=np.array([1, 1, -1, 1])), atol=1e-12)


def test_an_aimed_attack_on_the_apps_fedavg_is_that_on_ours(apps):
    attack = {"attack": "alie", "attackers": "2"}
    theirs, ours = (apps.run("digits", algorithm=each, **attack) for each in ("app", "fedavg"))
    assert_allclose(theirs.flat, ours.flat, atol=1e-12)
    assert not np.allclose(ours.flat, fedavg(), atol=0.01)


@pytest.mark.slow
def test_every_attack_that_needs_only_models_runs(apps):
    honest, refused = apps.run("older", **PLAIN).flat[0], []
    for attack in list(ATTACKS)[1:]:
        status, _, err = apps.command("run", "older", **PLAIN, attack=attack, attackers="1")
        if status:
            assert "needs to change the labels" in err
            refused.append(attack)
        else:
            model = np.concatenate(load_arrays(apps.out, 0).to_numpy_ndarrays(), axis=None)
            assert not np.allclose(model, honest), attack
    assert set(refused) == {"label-flip", "adaptive", "backdoor", "stealth", "stealth-one-class"}
    assert set(SettingsGrid.with_rivals({}, {"attack": "all"}, 1).varied["attack"]) == {
        *ATTACKS
    } - {*refused}


@pytest.mark.parametrize(
    ("app", "config", "settings", "status", "words"),
    [
        (".", {}, {}, 2, "no Flower app. Give the folder that you give to `flwr run`. Did you"),
        ("nowhere", {}, {}, 2, "does not exist"),
        ("digits", {"round": 1}, {}, 2, "Did you mean 'rounds'?"),
        ("digits", {}, {"metric": "acuracy"}, 2, "Did you mean 'accuracy'?"),
        ("older", {}, {"metric": "acuracy"}, 2, "Did you mean 'accuracy'?"),
        ("digits", {"least": 9}, {}, 2, "waits for 9 nodes (min_available_nodes), and it has 4"),
        ("older", {"least": 9}, {}, 2, "Give --supernodes 9"),
        pytest.param("older", {"strategy": "Waits"}, {}, 2, "for 50 nodes", marks=pytest.mark.slow),
        ("digits", {"quirk": "imports"}, {}, 2, "'a_package_that_is_not_there', which is not inst"),
        ("digits", {"quirk": "updates"}, {}, 2, "seem to return updates"),
        ("digits", {}, {"num_rounds": 5}, 2, "in its run config"),
        ("digits", {}, {"algorithm": "fj-dgd-naive"}, 2, "needs the loss and its gradients"),
        ("digits", {}, {"transport": "direct"}, 2, "Remove transport"),
        ("digits", {}, {"resume": True}, 2, "cannot resume"),
    ],
)
def test_bad_input_gets_the_cause_and_the_cure(apps, app, config, settings, status, words):
    finished = apps.command("run", app, config=config, **settings)
    assert (finished.status, finished.err.count("\n")) == (status, 1), finished.err
    assert words in finished.err


@pytest.mark.parametrize("algorithm", ["app", "fj-dgd-2"])
def test_an_error_in_the_users_code_shows_their_traceback(apps, algorithm):
    status, _, err = apps.command("run", "digits", config={"quirk": "raises"}, algorithm=algorithm)
    assert status == 1
    assert (
        f'{apps.folder}/digits/digits_app.py", line' in err
        and "ZeroDivisionError: in my own code" in err
    )
    assert "flwr_fjdgd" not in err
    notes = apps.run("digits", config={"quirk": "one raises"}, algorithm=algorithm).summary["notes"]
    assert "Node '1' could not train: ZeroDivisionError: in my own code" in notes
    assert any(f'{apps.folder}/digits/digits_app.py", line' in note for note in notes)


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        ("import not_installed_here", 2, "'not_installed_here', which is not installed"),
        ("1 / 0", 1, 'digits_app.py", line 1'),
        ("client = None", 2, "has no 'server'"),
        ("import os\nos._exit(3)", 1, "ended too soon"),
    ],
)
def test_an_app_that_cannot_be_loaded(apps, text, status, words):
    (apps.folder / "digits/digits_app.py").write_text(text)
    finished = apps.command("run", "digits")
    assert finished.status == status
    assert words in finished.err


def test_a_folder_with_our_own_app_is_a_built_in_task(fjdgd, tmp_path):
    assert fjdgd("new", "mine").status == 0
    assert fjdgd("run", "mine", "--run-config", "num-rounds=2", "--out", "out").status == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["rounds"] == 2


def test_what_an_evaluate_function_saves_last_is_its_own_model(apps):
    run = apps.run("digits", config={"quirk": "saves"})
    for node, (weights, _) in enumerate(run.arrays):
        assert_allclose(np.load(apps.out / f"files/results/{node}.npy"), weights)


def test_a_run_says_where_the_apps_files_are(apps):
    said = apps.command("run", "digits").out
    assert (apps.out / "files/final.json").exists()
    assert f"What the app wrote is in {apps.out / 'files'}" in said


def test_a_placeholder_for_the_loss_is_not_judged_by(apps):
    assert apps.run("older", config={"quirk": "no loss"}).summary["metric"]["key"] == "f1"


def test_a_client_that_exits_ends_the_run_with_its_words(apps):
    finished = apps.command("run", "older", config={"quirk": "exits"})
    assert finished.status == 1
    assert "no data here" in finished.err
