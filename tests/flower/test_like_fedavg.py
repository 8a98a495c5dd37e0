"""Odd apps give FedAvg's result, or a warning with the true cause."""

import logging
import warnings
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server import strategy as older
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp.strategy import FedAvg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, LegacyFJDGD, RunError, fjdgd_mod, load_arrays
from tests.flower.test_existing_apps import ZERO, plain, weights
from tests.flower.test_mod import record
from tests.flower.test_run_folders import app_with, grid_of, number

pytestmark = pytest.mark.filterwarnings("ignore:Node")


def app_of(train):
    """`train` is given the arrays, the round and the node, and returns arrays and metrics."""
    app = ClientApp(mods=[fjdgd_mod])

    @app.train()
    def on_train(message, context):
        arrays = {key: array.numpy() for key, array in message.content["arrays"].items()}
        arrays, metrics = train(arrays, message.content["config"]["server-round"], number(context))
        content = {"arrays": record(arrays), "metrics": MetricRecord(metrics)}
        return Message(RecordDict(content), reply_to=message)

    return app


ARRAYS = st.dictionaries(
    st.sampled_from(["w", "0", "a.b", "head", "z"]),
    st.tuples(
        st.lists(st.integers(1, 3), max_size=2),
        st.sampled_from(["f4", "f8"]),
        st.sampled_from([1e-6, 1.0, 1e9]),
    ),
    min_size=1,
)


@settings(max_examples=25)
@given(
    ARRAYS,
    st.lists(st.integers(1, 500), min_size=2, max_size=4),
    st.integers(0, 99),
    st.sampled_from([None, "fails", "arrives"]),
    st.integers(2, 3),
)
def test_on_a_complete_graph_random_apps_end_as_under_fedavg(spec, counts, seed, event, when):
    """Training is linear here, so the weighted mean of the agents is FedAvg's model.

    In round `when` one more node may fail, or arrive. The run must name it. FedAvg then averages
    over other nodes than we do, so from there only the metrics and who trains must agree.
    """
    odd, counts = len(counts), [*counts, 7]

    def train(arrays, round, node):
        if (event, round, node) == ("fails", when, odd):
            raise OSError("no disk")
        random = np.random.default_rng([seed, round, node])
        moved = {
            key: (arrays[key] / 2 + size * random.uniform(1, 1.004, shape)).astype(dtype)
            for key, (shape, dtype, size) in spec.items()
        }
        keys = np.random.default_rng([seed, node]).permutation(list(spec)).tolist()
        return {key: moved[key] for key in keys}, {"num-examples": counts[node], "loss": node / 2}

    def run(strategy):
        def after(round, arrays):
            means.append({key: array.numpy() for key, array in arrays.items()})
            if event == "arrives" and round == when - 1:
                grid.connect({"partition-id": odd})

        means, grid = [], grid_of(app_of(train), nodes=odd + (event != "arrives"))
        start = {key: np.zeros(shape, dtype) for key, (shape, dtype, _) in spec.items()}
        return strategy.start(grid, record(start), 4, evaluate_fn=after), means

    theirs, their_means = run(FedAvg(fraction_evaluate=0))
    with warnings.catch_warnings(record=True, action="always") as said:
        ours, our_means = run(FJDGD("complete", 0, weighting="examples", fraction_evaluate=0))
    words = {"fails": "could not train: OSError: no disk", "arrives": f"joins in round {when}."}
    notes = [str(each.message) for each in said if each.category is UserWarning]
    assert notes == ([f"Node '{odd}' {words[event]}"] if event else [])
    for found, mean in list(zip(our_means, their_means, strict=True))[: when if event else None]:
        for key in spec:
            assert_allclose(found[key], mean[key], rtol=1e-5)
    for round, metrics in theirs.train_metrics_clientapp.items():
        assert dict(ours.train_metrics_clientapp[round]) == pytest.approx(dict(metrics))


def test_a_large_value_that_barely_moves_is_still_mixed():
    strategy = FJDGD("complete", 0, fraction_evaluate=0)
    app = app_of(lambda _, __, node: ({"w": [1e9 + 5e6 * node]}, {"num-examples": 1}))
    result = strategy.start(grid_of(app), record(ZERO), 4)
    assert_allclose([result.arrays["w"].numpy(), *weights(strategy)], 1.005e9)


def fails_in(rounds, nodes=(0, 1)):
    def train(arrays, round, node):
        if round in rounds and node in nodes:
            raise OSError("the share is away")
        return {"w": arrays["w"] + 1}, {"num-examples": 1}

    return app_of(train)


def test_a_bad_round_is_survived_and_the_strategy_hears_of_it():
    class Counting(FJDGD):
        def aggregate_train(self, server_round, replies):
            reasons.append([reply.error.reason for reply in replies if reply.has_error()])
            return super().aggregate_train(server_round, replies)

    reasons, strategy = [], Counting("complete", 0, fraction_evaluate=0)
    strategy.start(grid_of(fails_in([2])), record(ZERO), 3, timeout=None)
    assert reasons == [[], ["OSError: the share is away"] * 2, []]
    assert_allclose(weights(strategy), 2 + 1 / 3)


def test_a_run_that_must_end_keeps_its_models_and_says_where(caplog):
    strategy = FJDGD("complete", 0, fraction_evaluate=0, out_dir="out")
    with caplog.at_level(logging.INFO, "flwr"), pytest.raises(RunError, match="share is away"):
        strategy.start(grid_of(fails_in(range(3, 9), range(3))), record(ZERO), 8)
    assert [plain(load_arrays("out", agent))["w"] for agent in range(3)] == [[2]] * 3
    assert str(Path("out").absolute()) in caplog.text


def test_the_older_apis_failures_are_fedavgs():
    class Site(NumPyClient):
        def __init__(self, context):
            self.node = number(context)

        def get_parameters(self, config):
            return [np.zeros(1)]

        def fit(self, parameters, config):
            assert (self.node, config["round"]) != (1, 2)
            return [np.ones(1)], 1, {}

    def reports(kind):
        strategy = kind(
            accept_failures=False,
            fraction_evaluate=0,
            on_fit_config_fn=lambda round: {"round": round},
            fit_metrics_aggregation_fn=lambda results: {"nodes": len(results)},
        )
        context = LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(3), strategy)
        app = ClientApp(client_fn=lambda context: Site(context).to_client(), mods=[fjdgd_mod])
        DefaultWorkflow()(grid_of(app), context)
        return context.history.metrics_distributed_fit

    assert reports(LegacyFJDGD) == reports(older.FedAvg) == {"nodes": [(1, 3), (3, 3)]}


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda a, r, n: (a, {"num_examples": 1}), "has no 'num-examples'"),
        (lambda a, r, n: (a | {"body": [1.0]} if r > 2 else a, {"num-examples": 1}), "frozen ones"),
        (lambda a, r, n: (a | {"n": a["n"] + r}, {"num-examples": 1}), "changes 'n', whose int64"),
    ],
)
def test_what_fedavg_would_treat_otherwise_is_named(train, words):
    with pytest.warns(UserWarning, match=words):
        start = record(ZERO | {"n": np.zeros(2, int)})
        FJDGD(fraction_evaluate=0).start(grid_of(app_of(train)), start, 4)


def test_a_schedule_that_moves_twice_is_named_unless_there_is_one_call():
    def train(arrays, config, context):
        context.state.setdefault("schedule", ConfigRecord({"rate": 1.0}))["rate"] /= 2
        return arrays

    with pytest.warns(UserWarning, match="'schedule.rate' in context.state"):
        FJDGD().start(grid_of(app_with(train)), record(ZERO), 2)
    with warnings.catch_warnings(action="error", category=UserWarning):
        FJDGD(tie=1).start(grid_of(app_with(train)), record(ZERO), 2)


@pytest.mark.parametrize(
    ("settings", "calls"),
    [({}, ["local", "shared"]), ({"tie": 1}, ["shared"]), ({"algorithm": "local"}, ["local"])],
)
def test_the_train_function_is_told_which_call_it_is(settings, calls):
    def train(arrays, config, context):
        seen.setdefault(number(context), []).append(config["fjdgd-call"])
        return arrays

    seen = {}
    FJDGD(**settings).start(grid_of(app_with(train)), record(ZERO), 2)
    assert seen == dict.fromkeys(range(3), 2 * calls)


@pytest.mark.parametrize("use", [MetricRecord, lambda c: [float(value) for value in c.values()]])
def test_an_app_that_takes_only_numbers_in_its_config_still_runs(use):
    def train(arrays, config, context):
        calls = context.state.setdefault("calls", ArrayRecord())
        calls[str(len(calls))] = arrays["w"]
        use(dict(config))
        return record({"w": [float(len(context.state["calls"]))]})

    strategy = FJDGD("complete", 0)
    strategy.start(grid_of(app_with(train)), record(ZERO), 3)
    assert_allclose(weights(strategy), 3)


def test_on_the_older_api_a_large_model_travels_as_arrays_which_flower_sends_in_chunks():
    class Site(NumPyClient):
        def get_parameters(self, config):
            return [np.zeros(400_000)]

        def fit(self, parameters, config):
            return [parameters[0] + 1], 1, {}

    grid = grid_of(ClientApp(client_fn=lambda context: Site().to_client(), mods=[fjdgd_mod]))
    strategy = LegacyFJDGD(fraction_evaluate=0)
    DefaultWorkflow()(
        grid, LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(2), strategy)
    )
    assert_allclose(weights(strategy), 2)
    contents = (message.content for pair in grid.traffic for message in pair)
    values = (v for c in contents for r in c.config_records.values() for v in r.values())
    assert max(len(value) for value in values if isinstance(value, bytes)) < 10_000


def test_a_node_with_no_data_uses_the_shared_model():
    app = app_of(lambda _, __, node: ({"w": [10.0]}, {"num-examples": node}))
    strategy = FJDGD("complete", 0.5, fraction_evaluate=0)
    strategy.start(grid_of(app), record(ZERO), 12)
    assert_allclose(weights(strategy), 10, atol=1e-3)


@pytest.mark.parametrize("extra", [np.array([1j]), np.array(["cat", "dog"]), np.ones(2, "u4")])
def test_arrays_that_safetensors_cannot_hold_are_saved_too(extra):
    strategy = FJDGD(fraction_evaluate=0, out_dir="out")
    app = app_of(lambda arrays, *_: (arrays, {"num-examples": 1}))
    strategy.start(grid_of(app), record({"extra": extra} | ZERO), 2)
    for folder in ("out", next(Path("nodes").glob("*/node-1"))):
        assert list(plain(load_arrays(folder, 1)).items()) == [
            ("extra", extra.tolist()),
            ("w", [0]),
        ]
