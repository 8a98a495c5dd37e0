"""What apps written for FedAvg do with their strategy."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as strategies
from numpy.testing import assert_allclose, assert_array_equal

from flwr_fjdgd import FJDGD, InputError, fjdgd_mod
from tests.flower.apps import step_client
from tests.flower.local_grid import LocalGrid
from tests.flower.test_mod import record
from tests.own_parts import Grudge, Momentum

ZERO = {"w": np.zeros(1)}


def plain(arrays):
    return {key: array.numpy().tolist() for key, array in arrays.items()}


def weights(strategy):
    return np.array([next(iter(model.values())).numpy() for model in strategy.models.values()])


def halfway(arrays, config, context):
    return {
        "w": arrays["w"]
        + config.get("lr", 0.5) * (context.node_config["partition-id"] - arrays["w"])
    }


def app_of(update=halfway):
    app = ClientApp(mods=[fjdgd_mod])
    app.calls = []

    @app.train()
    def train(message, context):
        arrays = {key: array.numpy() for key, array in message.content["arrays"].items()}
        config, agent = message.content["config"], context.node_config["partition-id"]
        app.calls.append((config.get("server-round"), agent))
        content = {
            "arrays": record(update(arrays, config, context)),
            "metrics": MetricRecord({"num-examples": 1 + agent, **context.state.get("spent", {})}),
        }
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)

    return app


@pytest.fixture
def grid_for(tmp_path):
    def build(app=None, nodes=3):
        configs = [{"partition-id": n, "share-models": True} for n in range(nodes)]
        return LocalGrid(app or app_of(), tmp_path / "nodes", configs)

    return build


def gradient_steps(problem, grid_for, rounds=12, **arguments):
    strategy = FJDGD(*(problem.settings[key] for key in ("topology", "stubbornness")), **arguments)
    strategy.start(grid_for(step_client, 6), ArrayRecord([np.zeros(3)]), rounds)
    return weights(strategy)


@pytest.mark.parametrize(
    "extra", [{}, {"attack": "noise", "attackers": "4", "defense": "clipping"}]
)
def test_partial_participation_gives_the_in_process_models(problem, grid_for, extra):
    settings = {"fraction_train": 0.4, "order": "train-first", **extra}
    # An epoch in one batch is the same step, and tells a defense the agents' sizes as an app does.
    expected = problem.models(**settings, local_epochs=1, batch_size=100)
    assert_allclose(gradient_steps(problem, grid_for, **settings), expected, atol=1e-12)


def test_own_parts_give_the_in_process_models(problem, grid_for):
    own = {"algorithm": Momentum, "defense": Grudge}
    assert_allclose(gradient_steps(problem, grid_for, **own), problem.models(**own), atol=1e-12)


@pytest.mark.filterwarnings("ignore:gradient-tracking takes")
def test_gradient_tracking_needs_all_nodes(problem, grid_for):
    with pytest.raises(InputError, match="fraction-train"):
        gradient_steps(problem, grid_for, algorithm="gradient-tracking", fraction_train=0.5)


@pytest.mark.parametrize(
    "sampling", [{"fraction_train": 0.5}, {"fraction_train": 0.1, "min_train_nodes": 3}]
)
def test_as_many_nodes_train_and_evaluate_as_under_fedavg(grid_for, sampling):
    counts, draws = [], []
    for kind in (strategies.FedAvg, FJDGD, FJDGD):
        grid = grid_for(app_of(), 9)
        strategy = kind(
            **sampling,
            fraction_evaluate=0.7,
            train_metrics_aggr_fn=lambda replies, _: MetricRecord({"n": len(replies)}),
            evaluate_metrics_aggr_fn=lambda replies, _: MetricRecord({"n": len(replies)}),
        )
        result = strategy.start(grid, record(ZERO), 4)
        counts.append(
            (
                len(set(grid.app.calls)),
                result.train_metrics_clientapp,
                result.evaluate_metrics_clientapp,
            )
        )
        draws.append(grid.app.calls)
    assert counts[0] == counts[1]
    assert draws[1] == draws[2]


def test_evaluation_does_not_change_the_models(grid_for):
    ends = []
    for fraction in (0, 0.5, 1):
        strategy = FJDGD(fraction_train=0.4, fraction_evaluate=fraction)
        strategy.start(grid_for(nodes=7), record(ZERO), 6)
        ends.append(weights(strategy).tolist())
    assert ends[0] == ends[1] == ends[2]


def reference(grid_for, rounds, config=None, **arguments):
    strategy = FJDGD(**arguments)
    result = strategy.start(grid_for(nodes=5), record(ZERO), rounds, train_config=config)
    return weights(strategy), plain(result.arrays)


class Logging(FJDGD):
    def configure_train(self, server_round, arrays, config, grid):
        config["lr"] = 0.25
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        self.sent = [reply.content["arrays"]["w"].numpy() for reply in replies]
        self.saved, metrics = super().aggregate_train(server_round, replies)
        return self.saved, metrics


class WithoutSuper(FJDGD):
    def configure_train(self, server_round, arrays, config, grid):
        content = RecordDict({"arrays": arrays, "config": ConfigRecord({"lr": 0.25})})
        return [Message(content, node, "train") for node in grid.get_node_ids()]

    def aggregate_train(self, server_round, replies):
        return strategies.FedAvg.aggregate_train(self, server_round, replies)


class OwnLoop(Logging):
    def start(self, grid, arrays, rounds):
        return strategies.FedAvg.start(self, grid, arrays, rounds)


@pytest.mark.parametrize("kind", [Logging, WithoutSuper, OwnLoop])
def test_subclasses_run_the_same_rounds(grid_for, kind):
    models, mean = reference(grid_for, 3, ConfigRecord({"lr": 0.25}))
    strategy = kind(fraction_evaluate=0.4)
    strategy.start(grid_for(nodes=5), record(ZERO), 3)
    assert_array_equal(weights(strategy), models)
    if kind is not WithoutSuper:
        assert plain(strategy.saved) == mean
        assert_allclose(np.mean(strategy.sent), mean["w"])


class ServerMomentum(FJDGD):
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        return record({"w": 1.1 * arrays["w"].numpy()}), metrics


class Choosy(FJDGD):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies[1:])


class Forgetful(FJDGD):
    def start(self, grid, arrays, rounds):
        for round in (1, 2):
            grid.send_and_receive(self.configure_train(round, arrays, ConfigRecord(), grid))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (ServerMomentum, "ServerMomentum.aggregate_train has a model of its own"),
        (Choosy, "Choosy.aggregate_train leaves out"),
        (Forgetful, "never reached Forgetful.aggregate_train"),
        (
            lambda: strategies.DifferentialPrivacyServerSideFixedClipping(FJDGD(), 0.1, 1, 3),
            "LocalDpMod",
        ),
        (
            lambda: strategies.DifferentialPrivacyClientSideAdaptiveClipping(FJDGD(), 0.1, 30),
            "LocalDpMod",
        ),
    ],
)
def test_what_needs_a_central_model_is_refused(grid_for, make, message):
    with pytest.raises(InputError, match=message):
        make().start(grid_for(), record(ZERO), 1)


@pytest.mark.parametrize("how", ["stop", "raise"])
def test_a_callback_stops_the_run_and_the_models_stay(grid_for, how):
    strategy = FJDGD(fraction_evaluate=0)

    def enough(round, arrays):
        if round == 2:
            strategy.stop() if how == "stop" else 1 / 0

    try:
        strategy.start(grid_for(nodes=5), record(ZERO), 9, evaluate_fn=enough)
    except ZeroDivisionError:
        assert how == "raise"
    assert_array_equal(weights(strategy), reference(grid_for, 2)[0])


def with_momentum(arrays, config, context):
    """It depends on the round's number, and on what the last call left in the state."""
    velocity = context.state["velocity"]["w"].numpy() if "velocity" in context.state else 0
    velocity = velocity / 2 + (context.node_config["partition-id"] - arrays["w"]) / 4
    context.state["velocity"] = record({"w": velocity})
    return {"w": arrays["w"] + velocity / config["server-round"]}


@pytest.mark.parametrize("fraction", [1, 0.4])
@pytest.mark.parametrize("how", ["from the result", "on the same nodes", "on restarted nodes"])
@pytest.mark.slow
def test_three_rounds_and_one_are_four(grid_for, tmp_path, how, fraction):
    def new_grid():
        return grid_for(app_of(with_momentum), 5)

    arguments = {"stubbornness": 0.5, "fraction_train": fraction}
    unbroken = FJDGD(**arguments)
    expected = unbroken.start(new_grid(), record(ZERO), 4).arrays
    arguments |= {"out_dir": tmp_path / "run"} if how == "on restarted nodes" else {}
    strategy, grid = FJDGD(**arguments), new_grid()
    arrays = strategy.start(grid, record(ZERO), 3).arrays
    if how != "from the result":
        strategy, arrays = FJDGD(**arguments, resume=True), record(ZERO)
    result = strategy.start(new_grid() if how == "on restarted nodes" else grid, arrays, 1)
    assert_array_equal(weights(strategy), weights(unbroken))
    assert plain(result.arrays) == plain(expected)
    assert list(result.train_metrics_clientapp) == [1]


def test_resuming_nothing_or_something_else_is_refused(grid_for):
    grid = grid_for()
    with pytest.raises(InputError, match="out_dir"):
        FJDGD(resume=True).start(grid, record(ZERO), 1)
    FJDGD().start(grid, record(ZERO), 1)
    with pytest.raises(InputError, match=r"stubbornness \(was 0.1, now 0.5\)"):
        FJDGD("ring", 0.5, resume=True).start(grid, record(ZERO), 1)


def test_each_agent_can_have_a_start_of_its_own(grid_for):
    strategy = FJDGD(algorithm="local")
    strategy.start(grid_for(), {str(n): record({"w": [10.0 * n]}) for n in range(3)}, 1)
    assert weights(strategy).tolist() == [[0], [5.5], [11]]


MASK = np.array([0, -np.inf, np.nan, np.finfo(np.float32).min], np.float32)


@pytest.mark.parametrize(
    ("initial", "update"),
    [
        ({"w": [0.0], "mask": MASK}, lambda a, n: {"w": a["w"] + n, "mask": a["mask"] + n}),
        ({}, lambda a, n: {"w": a.get("w", 0) + np.ones(2) * n, "mask": MASK[:2]}),
        ({"base": [5.0], "w": [0.0]}, lambda a, n: {"w": a["w"] + n}),
        ({"w": [0.0], "b": [0]}, lambda a, n: {key: value + 0.4 * n for key, value in a.items()}),
        ({"w": [0]}, lambda a, n: {"w": np.array([n])}),
        ({"w": [0.0]}, lambda a, n: {"w": np.full(3, a["w"][0] + n, np.float32)}),
        ({"least": [np.inf]}, lambda a, n: {"least": np.minimum(a["least"], n)}),
    ],
    ids=["mask", "none", "adapters", "integer start", "integers", "reshaped", "observer"],
)
def test_on_a_complete_graph_any_arrays_end_as_under_fedavg(grid_for, initial, update):
    app = app_of(lambda arrays, _, context: update(arrays, context.node_config["partition-id"]))
    equal = {"weighted_by_key": "spent", "fraction_evaluate": 0}

    def on_grid(strategy):
        grid = grid_for(app)
        for context in grid.contexts.values():
            context.state["spent"] = ConfigRecord({"spent": 1})
        return strategy.start(grid, record(initial), 3).arrays

    expected, arrays = on_grid(strategies.FedAvg(**equal)), on_grid(FJDGD("complete", 0, **equal))
    assert [(k, a.dtype, a.shape) for k, a in arrays.items()] == [
        (k, a.dtype, a.shape) for k, a in expected.items()
    ]
    for key, array in expected.items():
        assert_allclose(arrays[key].numpy(), array.numpy(), rtol=1e-6)


def test_private_heads_may_differ_in_shape(grid_for):
    def update(arrays, config, context):
        size = 2 + context.node_config["partition-id"]
        return halfway(arrays, config, context) | {"head": np.resize(arrays["head"], size) + 1}

    strategy = FJDGD(private_keys="head", min_live_fraction=1)
    strategy.start(grid_for(app_of(update)), record(ZERO | {"head": np.zeros(2)}), 3)
    assert [plain(model)["head"] for model in strategy.models.values()] == [
        [3] * n for n in (2, 3, 4)
    ]


def test_a_node_whose_arrays_differ_is_named_and_takes_no_step(grid_for):
    def update(arrays, config, context):
        return {"w": np.ones(2) if context.node_config["partition-id"] == 0 else np.ones(1)}

    strategy = FJDGD("complete", 0)
    with pytest.warns(UserWarning, match="Node '0' could not train: .*arrays differ"):
        strategy.start(grid_for(app_of(update)), record(ZERO), 2)
    assert_allclose(weights(strategy), [[2 / 3]] * 3)


def test_both_calls_see_the_nodes_state_and_each_model_has_its_own_arrays_there(grid_for):
    def update(arrays, config, context):
        state = context.state
        assert set(state) <= {"prepared", "options", "spent", "optimizer"}
        assert state["prepared"]["scale"].numpy() == state["options"]["scale"] == 2
        state["spent"] = ConfigRecord({"passes": state.get("spent", {"passes": 0})["passes"] + 1})
        steps = state["optimizer"]["steps"].numpy() if "optimizer" in state else 0
        assert steps == config["server-round"] - 1
        state["optimizer"] = record({"steps": steps + 1})
        return arrays

    grid = grid_for(app_of(update))
    for context in grid.contexts.values():
        context.state["prepared"] = record({"scale": 2})
        context.state["options"] = ConfigRecord({"scale": 2})
    strategy = FJDGD(algorithm="fj-dgd-1", min_live_fraction=1)
    strategy.start(grid, record(ZERO), 3)
    assert [strategy.train_metrics[round]["0"]["passes"] for round in (1, 2, 3)] == [2, 4, 6]
    assert len(grid.app.calls) == 3 * 6


def test_a_run_in_which_nothing_crossed_an_edge_warns(grid_for):
    with pytest.warns(UserWarning, match="No message has crossed"):
        FJDGD(drop_rate=1).start(grid_for(), record(ZERO), 2)


def test_a_graph_of_another_size_gets_advice_that_works(grid_for, problem):
    grid = grid_for()
    for context in grid.contexts.values():
        context.node_config["num-partitions"] = 3
    with pytest.raises(
        InputError, match=r'6 agents, but there are 3 nodes.*"ring".*num-supernodes=6'
    ):
        FJDGD(problem.settings["topology"]).start(grid, record(ZERO), 1)


def test_the_tie_and_gossip_steps_give_the_in_process_models(problem, grid_for):
    settings = {"tie": 0.3, "gossip_steps": 3, "order": "train-first", "fraction_train": 0.7}
    assert_allclose(
        gradient_steps(problem, grid_for, **settings), problem.models(**settings), atol=1e-12
    )


def test_with_a_full_tie_a_round_is_one_call(grid_for):
    grid = grid_for()
    FJDGD(tie=1, gossip_steps=2).start(grid, record(ZERO), 4)
    assert sorted(grid.app.calls) == [(round, agent) for round in range(1, 5) for agent in range(3)]


@pytest.mark.slow
def test_weighting_by_examples_ends_at_fedavgs_model(grid_for):
    expected = strategies.FedAvg().start(grid_for(nodes=4), record(ZERO), 2).arrays["w"].numpy()
    strategy = FJDGD("ring", 0, weighting="examples", gossip_steps=40)
    result = strategy.start(grid_for(nodes=4), record(ZERO), 2)
    assert_allclose(result.arrays["w"].numpy(), expected)
    assert_allclose(weights(strategy), [expected] * 4, atol=1e-6)


@pytest.mark.filterwarnings("ignore:defense=auto cannot")
@pytest.mark.parametrize(
    "defense", ["auto", "bounded-confidence", "clipping", "trimmed-mean", "median"]
)
@pytest.mark.parametrize("batches", [0, 1])
@pytest.mark.slow
def test_a_defense_does_not_shut_out_a_node_with_little_data(grid_for, defense, batches):
    app = ClientApp(mods=[fjdgd_mod])

    @app.train()
    def train(message, context):
        count = 30 if context.node_config["partition-id"] else batches
        w = 10 + (message.content["arrays"]["w"].numpy() - 10) * 0.99**count
        content = {"arrays": record({"w": w}), "metrics": MetricRecord({"num-examples": count})}
        return Message(RecordDict(content), reply_to=message)

    plain, defended = FJDGD("complete", 0), FJDGD("complete", 0, defense=defense)
    for strategy in (plain, defended):
        strategy.start(grid_for(app, 4), record(ZERO), 8)
    assert_allclose(weights(defended), weights(plain), rtol=0.11)


@pytest.mark.slow
def test_auto_tests_neighbors_with_the_evaluate_function_or_says_that_it_cannot(grid_for):
    """The attacker's model is as near as an honest one, but wrong in the one entry that counts."""
    app = ClientApp(mods=[fjdgd_mod])

    @app.train()
    def train(message, context):
        arrays = record({"body": np.full(100, 1.0), "head": np.array([[1.0], [0.0]])})
        return Message(
            RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 9})}),
            reply_to=message,
        )

    @app.evaluate()
    def evaluate(message, context):
        context.state["evaluations"] = ConfigRecord(
            {"n": context.state.get("evaluations", {"n": 0})["n"] + 1}
        )
        head = message.content["arrays"]["head"].numpy()
        metrics = MetricRecord({"eval_acc": float(head[0, 0] > head[1, 0]), "num-examples": 100})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    start = record({"body": np.zeros(100), "head": np.zeros((2, 1))})
    attacked = {"attack": "permute-classes", "attackers": "2", "defense": "auto"}
    strategy, grid = FJDGD(**attacked), grid_for(app, 5)
    strategy.start(grid, start, 40)
    distrust = strategy.neighbors["distrust"]
    assert [(edge["neighbor"], edge["rejected"] > 20) for edge in distrust] == [("2", True)] * 2
    assert {context.state["evaluations"]["n"] for context in grid.contexts.values()} == {40}

    strategy = FJDGD(**attacked, fraction_evaluate=0)
    with pytest.warns(UserWarning, match="distances alone"):
        strategy.start(grid_for(app, 5), start, 40)
    assert strategy.neighbors["distrust"] == []
