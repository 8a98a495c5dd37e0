"""The live view of an app's run, and the models that it keeps."""

from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from flwr_fjdgd import FJDGD, load_arrays
from tests.flower.linked_app import NODES, Site
from tests.flower.local_grid import LocalGrid
from tests.flower.test_existing_apps import ZERO
from tests.flower.test_membership import halfway
from tests.flower.test_mod import record
from tests.runs.test_watching import tensorboards_curves

WAYS = pytest.mark.parametrize(
    ("api", "transport"), [(a, t) for a in ("newer", "older") for t in ("relay", "direct")]
)


@WAYS
def test_on_round_watches_and_stops_a_run(train, api, transport):
    seen = {}

    def watch(round, scores):
        assert pd.read_csv("out/metrics.csv")["round"].max() == round
        seen[round] = scores["local-test-loss"].to_dict()
        return round == 3

    run = train(api, on_round=watch, track="tensorboard", out_dir="out", transport=transport).run
    assert list(seen) == [1, 2, 3] and run.summary["rounds"] == 3
    assert seen[3] == run.scores["local-test-loss"].to_dict()
    curve = tensorboards_curves(Path("out"))["local-test-loss/2"]
    assert curve == pytest.approx({round: seen[round]["2"] for round in seen})


@WAYS
def test_a_tracker_that_gets_its_curves_late_says_so(train, api, transport):
    run = train(api, 3, track="tensorboard", out_dir="out", transport=transport).run
    is_said = any("give on_round too" in note for note in run.summary["notes"])
    assert is_said == (transport == "direct")
    assert list(tensorboards_curves(Path("out"))["local-test-loss/2"]) == [1, 2, 3]


@WAYS
def test_a_node_that_shares_no_model_keeps_its_best(train, api, transport, monkeypatch, tmp_path):
    shown, calls, plain = {}, Counter(), Site.evaluate

    def evaluate(site, parameters, config):
        """Best when the model is about as long as the node's number says."""
        loss = abs(float(abs(parameters[0]).sum()) - 0.8 * site.node)
        calls[config["fjdgd-call"], site.node] += 1
        if config["fjdgd-call"] == "round":
            shown.setdefault(site.node, []).append((loss, len(shown[site.node]) + 1, parameters[0]))
        return loss, plain(site, parameters, config)[1], {}

    monkeypatch.setattr(Site, "evaluate", evaluate)
    run = train(api, 8, keep_best=True, shares=False, transport=transport).run
    assert len(set(run.summary["best-rounds"].values())) > 2
    for node in range(NODES):
        loss, round, model = min(shown[node], key=lambda each: each[:2])
        assert calls["round", node] == 8 and calls["trial", node]
        assert run.summary["best-rounds"][str(node)] == round
        assert run.scores.loc[str(node), "local-test-loss"] == loss
        (folder,) = tmp_path.glob(f"nodes/*/node-{node}")
        assert_array_equal(load_arrays(folder, node)["0"].numpy(), model)


def test_an_evaluate_function_that_fails_on_the_new_key_is_called_without_it(train, monkeypatch):
    plain = Site.evaluate
    monkeypatch.setattr(Site, "evaluate", lambda *given: (lambda: plain(*given))(**dict(given[-1])))
    assert train("older", 2).run.scores["local-test-accuracy"].notna().all()


def test_a_resumed_run_keeps_the_earlier_models_and_an_absent_sites():
    def run(nodes):
        strategy = FJDGD("ring", 0.5, out_dir="out", resume=True, neighbor_timeout=0.1)
        configs = [{"partition-id": n, "share-models": True} for n in nodes]
        strategy.start(LocalGrid(halfway(), "nodes", configs), record(ZERO), 2)
        return {name: model["w"].numpy() for name, model in strategy.models.items()}

    january, february = run([1, 2, 3, 4]), run([1, 2, 3])
    assert load_arrays("out", 1)["w"].numpy() == february["1"] != january["1"]
    (on_node,) = Path("nodes").glob("*/node-1/earlier/round-2")
    for folder in ("out/earlier/round-2", on_node):
        assert load_arrays(folder, 1)["w"].numpy() == january["1"]
    with pytest.warns(UserWarning, match="its model of round 2"):
        assert load_arrays("out", 4)["w"].numpy() == january["4"]
