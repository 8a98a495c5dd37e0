"""What an app with the two lines leaves behind, on nodes that count as deployed."""

import logging
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as strategies
from numpy.testing import assert_allclose, assert_array_equal

from flwr_fjdgd import (
    FJDGD,
    InputError,
    LegacyFJDGD,
    Run,
    RunError,
    fjdgd_mod,
    load_arrays,
    load_model,
)
from tests.flower.local_grid import LocalGrid
from tests.flower.test_existing_apps import ZERO, OwnLoop, app_of, plain, weights, with_momentum
from tests.flower.test_mod import record


def app_with(train, evaluate=lambda arrays, context: {"loss": 1.0}):
    app = ClientApp(mods=[fjdgd_mod])

    @app.train()
    def on_train(message, context):
        arrays = train(message.content["arrays"], message.content["config"], context)
        content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def on_evaluate(message, context):
        metrics = evaluate(message.content["arrays"], context) | {"num-examples": 1}
        return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)

    return app


def number(context):
    return context.node_config["partition-id"]


def grid_of(app, shares=True, nodes=3):
    configs = [{"partition-id": n, "share-models": shares} for n in range(nodes)]
    return LocalGrid(app, Path("nodes"), configs)


def distance(arrays, context):
    return {"loss": float(arrays["w"].numpy()[0] - number(context)) ** 2}


TOWARD_ITS_NUMBER = app_with(
    lambda _, __, context: record({"w": [float(number(context))]}), distance
)


@pytest.mark.draws
@pytest.mark.parametrize("kind", [FJDGD, OwnLoop])
def test_a_run_ends_by_naming_a_folder_that_the_readers_open(kind, caplog, fjdgd):
    strategy = kind("complete", 0.5)
    with caplog.at_level(logging.INFO, "flwr"):
        strategy.start(grid_of(TOWARD_ITS_NUMBER), record(ZERO), 2)
    (folder,) = Path("runs").absolute().iterdir()
    assert f"load_arrays({str(folder)!r}, '0')" in caplog.text
    run = Run.load(folder)
    assert run.summary == strategy.run.summary
    assert [plain(load_arrays(folder, agent))["w"] for agent in range(3)] == [[0.5], [1], [1.5]]
    assert [row["local-test-loss"] for row in run.metrics] == [0.25, 0, 0.25] * 2
    curve = {row["stubbornness"]: row["local-test-loss"]["max"] for row in run.summary["trade-off"]}
    assert curve == pytest.approx({value: (1 - value) ** 2 for value in curve})
    assert run.summary["global-test-loss"] is None  # No deployed node gets another's model.
    assert fjdgd("report", folder).status == 0
    with pytest.raises(InputError, match="load_arrays"):
        load_model(folder, 0)


def test_a_deployed_node_keeps_its_model_in_the_apps_order():
    layers = ArrayRecord([np.full(1, at, "f") for at in range(12)])
    grid, strategy = grid_of(app_with(lambda *_: layers), shares=False), FJDGD(out_dir="out")
    strategy.start(grid, layers, 1)
    assert not any("fjdgd.models" in reply.content for _, reply in grid.traffic)
    with pytest.raises(InputError, match="on its node"):
        load_arrays("out", 1)
    (folder,) = Path("nodes").glob("*/node-1")
    assert_allclose(np.ravel(load_arrays(folder, 1).to_numpy_ndarrays()), range(12), rtol=1e-6)
    with pytest.raises(InputError, match="no model of '2'"):
        load_arrays(folder, 2)


def test_arrays_of_any_order_and_private_shape_come_back_from_the_run_folder():
    def train(arrays, config, context):
        return record({"z": [1.0], "head": np.ones(1 + number(context)), "a": np.array(3)})

    strategy = FJDGD(private_keys="head", out_dir="out")
    strategy.start(grid_of(app_with(train)), ArrayRecord(), 1)
    for agent, model in strategy.models.items():
        assert list(plain(load_arrays("out", agent)).items()) == list(plain(model).items())


def test_load_model_fills_the_apps_own_module():
    start = ArrayRecord(list(map(torch.Tensor.numpy, torch.nn.Linear(2, 1).state_dict().values())))
    FJDGD(out_dir="out").start(grid_of(app_with(lambda arrays, *_: arrays)), start, 1)
    module = load_model("out", 0, lambda: torch.nn.Linear(2, 1))
    assert_allclose(module.weight.detach(), start["0"].numpy(), rtol=1e-6)


@pytest.mark.parametrize("stubbornness", [1, 0.3])
def test_a_head_in_the_state_is_paired_with_its_body_and_saved(stubbornness):
    def train(arrays, config, context):
        body = record({"body": (arrays["body"].numpy() + 10 * number(context)) / 2})
        context.state["head"] = ArrayRecord({"head": body["body"]})
        context.state["moments"] = record({"step": config["server-round"]})
        return body

    def gap(arrays, context):
        head = context.state["head"]["head"].numpy() if "head" in context.state else 99
        return {"error": float(np.abs(arrays["body"].numpy() - head)[0])}

    strategy = FJDGD("complete", stubbornness, private_keys="body" * (stubbornness < 1))
    result = strategy.start(grid_of(app_with(train, gap)), record({"body": [0.0]}), 3)
    assert result.evaluate_metrics_clientapp[3]["error"] == pytest.approx(0)
    assert plain(strategy.models["1"]) == {"body": [8.75], "context.state/head/head": [8.75]}


def test_auto_chooses_before_the_last_evaluation():
    strategy = FJDGD("complete", "auto")
    result = strategy.start(grid_of(TOWARD_ITS_NUMBER, nodes=6), record(ZERO), 2)
    assert strategy.run.summary["stubbornness"] == [1] * 6
    assert_allclose(weights(strategy)[:, 0], range(6))
    assert [m["loss"] == 0 for m in result.evaluate_metrics_clientapp.values()] == [False, True]
    with pytest.warns(UserWarning, match="stays 0.5"):
        FJDGD("ring", "auto", fraction_evaluate=0).start(grid_of(app_of()), record(ZERO), 1)


def test_a_folder_that_cannot_be_written_loses_no_model():
    Path("runs").write_text("a file")
    strategy = FJDGD()
    with pytest.warns(UserWarning, match="run folder was not written"):
        strategy.start(grid_of(TOWARD_ITS_NUMBER), record(ZERO), 1)
    assert len(strategy.models) == len(strategy.run.summary["model-agents"]) == 3


def test_an_apps_checkpoints_in_format_2_resume():
    arguments = {"stubbornness": 0.5, "compression": "int8"}
    unbroken = FJDGD(**arguments)
    unbroken.start(grid_of(app_of(with_momentum)), record(ZERO), 5)
    shutil.rmtree("nodes")
    shutil.copytree(Path(__file__).parents[1] / "results/format-2", ".", dirs_exist_ok=True)
    assert list(load_arrays(next(Path("nodes").glob("*/node-2")), 2)) == ["w"]
    resumed = FJDGD(**arguments, out_dir="server", resume=True)
    resumed.start(grid_of(app_of(with_momentum)), record(ZERO), 2)
    assert_array_equal(weights(resumed), weights(unbroken))
    assert Run.load("server").summary["rounds"] == 5


def test_proximal_mu_gives_fedproxs_model():
    def train(arrays, config, context):
        mu = config["proximal-mu"]
        return record({"w": (1 + mu * arrays["w"].numpy()) / (1 + mu)})

    def end_of(strategy):
        return strategy.start(grid_of(app_with(train)), record(ZERO), 2).arrays["w"].numpy()

    assert_allclose(end_of(FJDGD(proximal_mu=3.0)), end_of(strategies.FedProx(proximal_mu=3.0)))
    with pytest.raises(InputError, match="Give the strategy proximal_mu="):
        end_of(FJDGD())


@pytest.mark.parametrize("kind", [FJDGD, LegacyFJDGD])
@pytest.mark.parametrize(
    ("argument", "cure"),
    [
        ("server_momentum", "server optimizer"),
        ("eta", "FedAdam"),
        ("beta", "trimmed-mean"),
        ("num_malicious_nodes", "auto"),
        ("q", "QFedAvg"),
    ],
)
def test_the_arguments_of_other_strategies_get_their_cure(kind, argument, cure):
    with pytest.raises(InputError, match=cure):
        kind(**{argument: 1})


@pytest.mark.filterwarnings("ignore:Node")
def test_a_train_function_that_never_works_is_not_blamed_on_the_quorum():
    with pytest.raises(RunError, match="Mend that in the train function"):
        FJDGD().start(grid_of(app_with(lambda *_: ConfigRecord()["lr"])), record(ZERO))


@pytest.mark.parametrize("defense", ["median", "trimmed-mean"])
def test_a_median_of_too_few_neighbors_warns(defense):
    with pytest.warns(UserWarning, match="needs 3 neighbors.*denser graph"):
        FJDGD(defense=defense).start(grid_of(app_of(), nodes=4), record(ZERO), 1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        FJDGD("complete", defense=defense).start(grid_of(app_of(), nodes=4), record(ZERO), 1)


@pytest.mark.parametrize(("action", "shown"), [("ignore", 0), ("default", 1), ("always", 60)])
def test_the_apps_warning_filters_hold(action, shown, caplog):
    def train(arrays, config, context):
        for _ in range(10):
            warnings.warn("A remark about a batch.", stacklevel=1)
        return arrays

    strategy = FJDGD(tie=1)
    with warnings.catch_warnings(record=True, action=action) as caught:
        strategy.start(grid_of(app_with(train)), record(ZERO), 2)
    assert sum("a batch" in str(warning.message) for warning in caught) == shown
    assert "a batch" not in caplog.text


def test_the_apps_own_files_in_out_dir_are_not_replaced():
    def log(round, arrays):
        Path("out/metrics.csv").write_text("mine")

    FJDGD(out_dir="out").start(grid_of(TOWARD_ITS_NUMBER), record(ZERO), 1, evaluate_fn=log)
    assert Path("out/metrics.csv").read_text() == "mine"
    assert Run.load("out/fjdgd").summary["rounds"] == 1


def test_a_resumed_run_says_where_it_will_end(caplog):
    FJDGD(out_dir="out").start(grid_of(app_of(with_momentum)), record(ZERO), 4)
    with caplog.at_level("INFO", "flwr"):
        resumed = FJDGD(out_dir="out", resume=True)
        resumed.start(grid_of(app_of(with_momentum)), record(ZERO), 8)
    assert "will end at round 12. To end at round 8, give num_rounds=4." in caplog.text
    assert resumed.run.summary["rounds"] == 12
