import networkx as nx
import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from safetensors.numpy import load_file

from flwr_fjdgd import FJDGD, InputError, RunError, fjdgd_mod
from flwr_fjdgd.flower.server import dispatcher
from tests.flower.local_grid import LocalGrid, round_of

START = {
    "half": np.ones((2, 2), np.float16),
    "count": np.array(7),
    "scalar": np.array(0.5, np.float32),
    "mask": np.array([True, False]),
    "head.weight": np.zeros(3, np.float32),
}


def record(arrays):
    return ArrayRecord({key: Array(np.asarray(value)) for key, value in arrays.items()})


def number(context):
    return context.node_config.get("partition-id", 0)


def halfway(arrays, context):
    """Move each float half of the way to the node's number."""
    moved = {
        k: ((v + number(context)) / 2).astype(v.dtype)
        for k, v in arrays.items()
        if v.dtype.kind == "f"
    }
    return arrays | moved | {"count": arrays["count"] + 1}, 10


def build_app(update=halfway, mods=(fjdgd_mod,), evaluates=True):
    app = ClientApp(mods=list(mods))

    @app.train()
    def train(message, context):
        arrays = {key: array.numpy() for key, array in message.content["arrays"].items()}
        assert [(k, v.dtype, v.shape) for k, v in arrays.items()] == [
            (k, v.dtype, v.shape) for k, v in START.items()
        ]
        calls = context.state.config_records.setdefault("own", ConfigRecord({"calls": 0}))
        calls["calls"] += 1
        arrays, examples = update(arrays, context)
        metrics = {"num-examples": examples, "calls": calls["calls"], **message.content["config"]}
        metrics["loss"] = 1.0 if examples else np.nan
        content = {
            "arrays": record(arrays),
            "metrics": MetricRecord(metrics),
            "extra": ConfigRecord({"a": 1}),
        }
        return Message(RecordDict(content), reply_to=message)

    def evaluate(message, context):
        metrics = {"scalar": message.content["arrays"]["scalar"].numpy().item(), "num-examples": 1}
        return Message(
            RecordDict({"metrics": MetricRecord(metrics | dict(message.content["config"]))}),
            reply_to=message,
        )

    if evaluates:
        app.evaluate()(evaluate)
    return app


@pytest.fixture
def grid_for(tmp_path):
    def build(app, configs=None):
        return LocalGrid(
            app, tmp_path, configs or [{"partition-id": n, "share-models": True} for n in range(3)]
        )

    return build


def scalars(strategy):
    return [arrays["scalar"].numpy().item() for arrays in strategy.models.values()]


def by_formula(rounds, stubbornness=0.25):
    y = z = np.full(3, 0.5)
    W = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    for _ in range(rounds):
        y, z = (y + np.arange(3)) / 2, W @ (z + np.arange(3)) / 2
    return stubbornness * y + (1 - stubbornness) * z, z


@pytest.mark.parametrize("evaluates", [True, False])
def test_the_default_is_train_then_mix_and_any_arrays_come_back_as_they_were(grid_for, evaluates):
    strategy = FJDGD(nx.path_graph(3), 0.25, private_keys="head")
    grid = grid_for(build_app(evaluates=evaluates))
    result = strategy.start(grid, record(START), 4)
    assert scalars(strategy) == pytest.approx(by_formula(4)[0])
    for agent, arrays in enumerate(strategy.models.values()):
        assert [(k, a.dtype, a.shape) for k, a in arrays.items()] == [
            (k, str(v.dtype), v.shape) for k, v in START.items()
        ]
        assert arrays["count"].numpy() == 7 + 4
        assert arrays["head.weight"].numpy() == pytest.approx(agent * 15 / 16)
    assert result.arrays["scalar"].numpy() == pytest.approx(by_formula(4)[1].mean())
    assert not result.arrays["head.weight"].numpy().any()
    assert len(result.evaluate_metrics_clientapp) == 4 * evaluates


def test_configs_metrics_records_and_other_mods_pass_through(grid_for):
    seen, central = [], []

    def other_mod(message, context, call_next):
        seen.append(sorted(message.content))
        return call_next(message, context)

    def aggregate(contents, key):
        return MetricRecord({"extras": sum(content["extra"]["a"] for content in contents)})

    strategy = FJDGD(nx.path_graph(3), 0.25, train_metrics_aggr_fn=aggregate)
    result = strategy.start(
        grid_for(build_app(mods=[fjdgd_mod, other_mod])),
        record(START),
        2,
        train_config=ConfigRecord({"lr": 3}),
        evaluate_config=ConfigRecord({"k": 5}),
        evaluate_fn=lambda round, arrays: central.append(round) or MetricRecord({"round": round}),
    )
    # Each node has three calls a round, and at the end is scored at its λ and at six others.
    # Its untrained model is scored too, since the name of the metric gives no direction.
    # The first of each kind is made again, since this app cannot take the text in fjdgd-call.
    assert seen == [["arrays", "config"]] * 3 * (2 + 2 * 3 + 7 + 1)
    assert central == list(result.evaluate_metrics_serverapp) == [0, 1, 2]
    assert result.train_metrics_clientapp[2]["extras"] == 3
    assert strategy.train_metrics[2]["1"] == {
        "num-examples": 10,
        "calls": 4,
        "lr": 3,
        "server-round": 2,
        "loss": 1,
    }
    assert result.evaluate_metrics_clientapp[1]["k"] == pytest.approx(5)
    assert [m["scalar"] for m in strategy.evaluate_metrics[1].values()] == pytest.approx(
        by_formula(1)[0]
    )


def test_a_strategy_can_start_again(grid_for):
    strategy, grid = FJDGD(nx.path_graph(3), 0.25), grid_for(build_app())
    for rounds in (3, 2):
        strategy.start(grid, record(START), rounds)
    assert scalars(strategy) == pytest.approx(by_formula(2)[0])


@pytest.mark.parametrize("trouble", ["raises", "no examples", "nan"])
@pytest.mark.filterwarnings("ignore:Node '1' could not train")
def test_a_node_in_trouble_neither_stops_nor_poisons_the_others(grid_for, trouble):
    def update(arrays, context):
        if number(context) != 1:
            return halfway(arrays, context)
        if trouble == "raises":
            raise OSError("disk on fire")
        broken = {"scalar": np.array(np.nan)}
        return arrays | broken, 0 if trouble == "no examples" else 10

    strategy = FJDGD("complete", 0)
    result = strategy.start(grid_for(build_app(update)), record(START), 1)
    assert scalars(strategy) == pytest.approx([(0.25 + 0.5 + 1.25) / 3] * 3)
    assert result.train_metrics_clientapp[1]["loss"] == 1


@pytest.mark.filterwarnings("ignore:Node")
def test_when_all_nodes_fail_the_run_says_why(grid_for):
    with pytest.raises(RunError, match=r"Only 0 of 3.*ZeroDivisionError"):
        FJDGD().start(grid_for(build_app(lambda *_: 1 / 0)), record(START))


def test_an_app_that_forgot_the_mod_is_told(grid_for):
    with pytest.raises(InputError, match=r"mods=\[fjdgd_mod\]"):
        FJDGD().start(grid_for(build_app(mods=[])), record(START))


def test_named_nodes_keep_their_models_unless_they_allow_more(grid_for, tmp_path):
    configs = [{"name": "b", "share-models": True}, {"name": "a"}]
    strategy = FJDGD(nx.Graph([("a", "b")]))
    strategy.start(grid_for(build_app(), configs), record(START), 1)
    assert list(strategy.models) == ["b"]
    assert load_file(next(tmp_path.glob("*/node-a/model.safetensors")))["scalar"] == 0.25


def test_nameless_nodes_are_told_how_they_were_assigned(grid_for, caplog):
    grid = grid_for(build_app(), [{}, {}, {}])
    FJDGD().start(grid, record(START), 1)
    assert ", ".join(map(str, sorted(grid.nodes))) in caplog.text


def test_attackers_and_defenses_work_in_an_app(grid_for):
    """A lie that is small enough to pass every screen, so that only the median can stop it."""
    configs = [{"partition-id": n, "share-models": True} for n in range(5)]
    sent = (0.5 + np.arange(5)) / 2 * [1, 1, 1, 1, -1]
    for defense, expected in {"none": sent.mean(), "median": np.median(sent)}.items():
        strategy = FJDGD("complete", 0, attack="sign-flip", attackers="4", defense=defense)
        strategy.start(grid_for(build_app(), configs), record(START), 1)
        assert scalars(strategy)[2:4] == pytest.approx([expected] * 2)
        assert list(strategy.evaluate_metrics[1]) == ["0", "1", "2", "3"]


def test_an_app_names_its_suspects(grid_for):
    loud = {"attack": "noise", "attackers": "2", "attack_eta": 1e6, "attack_kappa": 1e6}
    strategy = FJDGD("complete", **loud, defense="median")
    strategy.start(grid_for(build_app()), record(START), 4)
    assert strategy.neighbors["suspects"] == ["2"]
    assert all(0 < value < 1 for value in scalars(strategy)[:2])


@pytest.mark.parametrize(
    "settings",
    [
        {"step_size": 1},
        {"stubbornness": "auto", "algorithm": "fj-dgd-1"},
        {"attack": "label-flip"},
        {"algorithm": "fj-dgd-naive"},
    ],
)
def test_what_needs_the_built_in_task_is_refused(settings):
    with pytest.raises(InputError, match="built-in app"):
        FJDGD(**settings)


@pytest.mark.filterwarnings("ignore:Node '2' has rejoined")
def test_a_silent_node_is_waited_for_once_and_rejoins_from_its_checkpoint(grid_for, monkeypatch):
    monkeypatch.setattr(dispatcher, "WATCH_SECONDS", 0)
    grid, rounds_awaited = grid_for(build_app()), []
    strategy = FJDGD("complete", fraction_evaluate=0, neighbor_timeout=0.05, checkpoint_every=2)

    def stage(messages):
        round = round_of(messages[0]) if len(messages) > 1 else 0
        asked = {message.metadata.dst_node_id for message in messages}
        if (
            round
            and grid.nodes[2] in asked
            and not strategy._peer_runs.fleet.session.dispatcher.is_gone(grid.nodes[2])
        ):
            rounds_awaited.append(round)
        if round == 4:
            grid.silent.add(grid.nodes[2])
        if round == 9:
            grid.connect({"partition-id": 2, "share-models": True})

    grid.before_push = stage
    strategy.start(grid, record(START), 14)
    assert rounds_awaited == [1, 2, 3, 4]
    assert "2" in strategy.train_metrics[14]
    missed = [edge for edge in strategy.neighbors["missed"] if edge["agent"] == "0"]
    assert [(edge["neighbor"], edge["first-round"]) for edge in missed] == [("2", 4)]
    # Its local model took 2 steps before the checkpoint, and one for each round since it came back.
    sent = (m for m, _ in grid.traffic if m.metadata.dst_node_id not in grid.nodes)
    steps = 2 + len({round_of(message) for message in sent} - {0})
    assert scalars(strategy)[2] == pytest.approx(
        scalars(strategy)[1] + 0.1 * (1 - 1.5 / 2**steps), abs=1e-5
    )
