"""Nodes that come, go, or are broken, on a grid that stages it."""

import networkx as nx
import numpy as np
import pytest
from flwr.app import Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, InputError, LegacyFJDGD, fjdgd_mod, load_arrays
from flwr_fjdgd.flower.client_app import app as built_in
from flwr_fjdgd.flower.server import greeting
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from tests.flower.local_grid import LocalGrid
from tests.flower.test_existing_apps import ZERO
from tests.flower.test_like_fedavg import app_of
from tests.flower.test_mod import record
from tests.flower.test_run_folders import grid_of, number

pytestmark = pytest.mark.filterwarnings("ignore:Node")


def weights(strategy):
    return [model["w"].numpy()[0] for model in strategy.models.values()]


def halfway(seen=None):
    """Each call goes half of the way to the node's number."""

    def train(arrays, round, node):
        if seen is not None:
            seen.setdefault(node, []).append((round, arrays["w"][0]))
        return {"w": (arrays["w"] + node) / 2}, {"num-examples": 1}

    return app_of(train)


def staged(grid, events):
    """After a round, node n connects for +n, and disconnects for −n. Serves as `evaluate_fn`."""

    def after(round, *_):
        for node in events.get(round, ()):
            if node > 0:
                grid.connect({"partition-id": node, "share-models": True})
            else:
                del grid.contexts[next(k for k, c in grid.contexts.items() if number(c) == -node)]

    return after


def by_formula(members_by_round):
    """DGD on a ring of those present. A round's mix is done on the next round's graph."""
    sent, models = {}, {}
    for members in [*members_by_round, members_by_round[-1]]:
        around = {
            n: {members[at - 1], members[(at + 1) % len(members)]} for at, n in enumerate(members)
        }
        heard = {n: [sent[m] for m in around[n] if m in sent] for n in members}
        models = {
            n: sent[n] + sum(x - sent[n] for x in heard[n]) / 3
            if n in sent
            else np.mean(heard[n] or 0)
            for n in members
        }
        sent = {n: (x + n) / 2 for n, x in models.items()}
    return list(models.values())


def test_a_ring_takes_a_node_in_and_closes_around_one_that_left():
    grid, strategy = grid_of(halfway(), nodes=4), FJDGD("ring", 0, fraction_evaluate=0)
    strategy.start(grid, record(ZERO), 7, evaluate_fn=staged(grid, {2: [4], 4: [-1]}))
    rounds = [[0, 1, 2, 3]] * 2 + [[0, 1, 2, 3, 4]] * 2 + [[0, 2, 3, 4]] * 3
    assert_allclose(weights(strategy), by_formula(rounds))
    summary = strategy.run.summary
    assert summary["edges"] == [["0", "2"], ["0", "4"], ["2", "3"], ["3", "4"]]
    assert (summary["lost-agents"], summary["missed"]) == (["1"], [])
    assert summary["notes"][:2] == [
        "Node '4' joins in round 3.",
        "Node '1' has left, and the graph has closed around it.",
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "recommended", "defense": "auto", "stubbornness": 0.2},
        {"topology": "circulant", "topology_degree": 3, "compression": "sign", "gossip_steps": 2},
        {"topology": "star", "fraction_train": 0.7},
        {"algorithm": "fedavg"},
    ],
)
@pytest.mark.filterwarnings("ignore:A ring stands in", "ignore:defense=auto", "ignore:Choosing")
def test_newcomers_start_near_the_others_and_no_message_is_missed(settings):
    def train(arrays, round, node):
        first.setdefault(node, arrays["w"].mean())
        return {"w": (arrays["w"] + 10) / 2}, {"num-examples": 1}

    first = {}
    grid, strategy = grid_of(app_of(train), nodes=6), FJDGD(**settings, fraction_evaluate=0)
    events = staged(grid, {8: [6, 7, 8], 10: [-2]})
    strategy.start(grid, record({"w": np.zeros(200)}), 16, evaluate_fn=events)
    assert min(first[node] for node in (6, 7, 8)) > 7
    assert_allclose(weights(strategy), 10, atol=0.3)
    assert list(strategy.models) == list("01345678")
    assert strategy.neighbors["missed"] == []


def test_a_node_that_returns_gets_its_place_and_its_state_back():
    seen = {}
    grid, strategy = grid_of(halfway(seen), nodes=4), FJDGD("ring", 0, checkpoint_every=1)
    strategy.start(grid, record(ZERO), 7, evaluate_fn=staged(grid, {2: [-3], 4: [3]}))
    assert [round for round, _ in seen[3]] == [1, 2, 5, 6, 7]
    assert seen[3][2][1] == pytest.approx(by_formula([[0, 1, 2, 3]])[3])  # Its last checkpoint.
    assert (strategy.run.summary["lost-agents"], len(strategy.run.summary["edges"])) == ([], 4)


def test_a_run_that_nodes_joined_and_left_resumes_in_a_later_run():
    def run(grid, rounds, events, **more):
        strategy = FJDGD("ring", 0.5, **more)
        strategy.start(grid, record(ZERO), rounds, evaluate_fn=staged(grid, events))
        return strategy

    def grid_with(nodes):
        configs = [{"partition-id": n, "share-models": True} for n in nodes]
        return LocalGrid(halfway(), "nodes", configs)

    events = {1: [2], 3: [-5]}
    whole = run(grid_with([1, 3, 5, 7]), 6, events)
    run(grid_with([1, 3, 5, 7]), 4, events, out_dir="out", resume=True)
    resumed = run(grid_with([1, 2, 3, 7]), 2, {}, out_dir="out", resume=True)
    assert list(resumed.models) == list(whole.models) == list("1372")
    assert_allclose(weights(resumed), weights(whole))
    assert load_arrays("out", 2)["w"].numpy() == weights(whole)[-1]


def test_a_node_joins_on_the_older_api():
    class Site(NumPyClient):
        def __init__(self, context):
            self.node = number(context)

        def get_parameters(self, config):
            return [np.zeros(1)]

        def fit(self, parameters, config):
            return [(parameters[0] + self.node) / 2], 1, {}

    def after(round, *_):
        staged(grid, {2: [3]})(round)
        while round == 2 and context.client_manager.num_available() < 4:
            pass  # Flower looks for nodes every few seconds.

    app = ClientApp(client_fn=lambda context: Site(context).to_client(), mods=[fjdgd_mod])
    grid, strategy = grid_of(app), LegacyFJDGD("ring", 0, fraction_evaluate=0, evaluate_fn=after)
    context = LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(4), strategy)
    DefaultWorkflow()(grid, context)
    assert list(strategy.models) == list("0123")
    assert strategy.train_metrics[3].keys() == set("0123")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"topology": nx.path_graph(3)}, "the graph was given"),
        ({"stubbornness": [0.1, 0.2, 0.3]}, "stubbornness has no value"),
        ({"algorithm": "exact-diffusion"}, "needs the same agents.*min_available_nodes"),
    ],
)
def test_a_node_that_has_no_place_is_named(settings, words):
    grid, strategy = grid_of(halfway()), FJDGD(**settings, fraction_evaluate=0)
    with pytest.warns(UserWarning, match=f"'3' has no place.*{words}"):
        strategy.start(grid, record(ZERO), 3, evaluate_fn=staged(grid, {1: [3]}))
    assert list(strategy.models) == list("012")


def with_fault(broken, reason):
    app = halfway()

    def serve(message, context):
        if number(context) in broken:
            return Message(Error(1, reason), reply_to=message)
        return app(message, context)

    return serve


@pytest.mark.parametrize("topology", ["ring", nx.path_graph(5)])
def test_a_broken_node_is_named_with_the_cause_and_joins_once_it_is_mended(topology):
    broken = {2}
    grid = grid_of(with_fault(broken, "ModuleNotFoundError: No module named 'timm'"), nodes=5)
    strategy = FJDGD(topology, 0, min_available_nodes=5, fraction_evaluate=0)
    with pytest.warns(UserWarning, match="is broken .*'timm'") as said:
        strategy.start(
            grid, record(ZERO), 5, evaluate_fn=lambda r, _: (r == 2 and broken.clear()) or None
        )
    assert not [each for each in said if "fjdgd_mod" in str(each.message)]
    assert ["2" in strategy.train_metrics[round] for round in (2, 3)] == [False, True]
    assert sorted(strategy.models) == list("01234")


def test_nodes_that_are_all_broken_end_the_run_with_the_cause():
    with pytest.raises(InputError, match=r"is broken \(ImportError: libGL\)"):
        FJDGD().start(grid_of(with_fault(range(3), "ImportError: libGL")), record(ZERO))


def test_a_busy_node_holds_up_nobody_and_joins_when_it_answers(monkeypatch):
    monkeypatch.setattr(greeting, "GREETING_SECONDS", 0.05)
    grid, strategy = grid_of(halfway(), nodes=5), FJDGD("ring", 0, fraction_evaluate=0)
    pull, busy = grid.pull_messages, {grid.nodes[4]}
    grid.pull_messages = lambda keys: pull(
        [key for key in keys if grid.replies[key].metadata.src_node_id not in busy]
    )
    with pytest.warns(UserWarning, match="has not answered, so the run starts without it"):
        strategy.start(
            grid, record(ZERO), 4, evaluate_fn=lambda r, _: (r == 2 and busy.clear()) or None
        )
    assert_allclose(weights(strategy), by_formula([[0, 1, 2, 3]] * 2 + [[0, 1, 2, 3, 4]] * 2))


@pytest.mark.parametrize("size", [1, 10**6])
def test_a_node_that_cannot_write_is_named_at_the_start_and_all_go_on(tmp_path, size):
    (tmp_path / "a file").touch()
    grid, strategy = grid_of(halfway(), nodes=5), FJDGD("ring", 0, fraction_evaluate=0)
    grid.contexts[grid.nodes[1]].node_config["state-dir"] = str(tmp_path / "a file")
    said = []
    with pytest.warns(UserWarning, match="Node '1' cannot write .*a file") as caught:
        start = record({"w": np.zeros(size)})
        strategy.start(grid, start, 2, evaluate_fn=lambda *_: said.append(len(caught)))
    assert said[0]
    assert_allclose(weights(strategy), by_formula([[0, 1, 2, 3, 4]] * 2))


def test_a_site_with_a_table_of_its_own_joins_and_one_that_does_not_fit_is_named(tmp_path):
    def site(name, header="x,label"):
        x = np.random.default_rng(len(name)).normal(size=60)
        (tmp_path / name).write_text(f"{header}\n" + "".join(f"{v},{v > 0}\n" for v in x))
        return {"name": name, "data": str(tmp_path / name), "share-models": True}

    def progress(done, last):
        if done == 5:
            grid.connect(site("a")), grid.connect(site("odd", "y,label"))
        return True

    def run(progress, **more):
        given = {"dataset": "private", "min_nodes": 2, "stubbornness": 0} | more
        folder = RunFolder(tmp_path / "run", True)
        return run_task(prepare(Settings.parse(given)), folder, grid, progress)

    grid = LocalGrid(built_in, tmp_path / "nodes", [site("east"), site("north")])
    with pytest.warns(UserWarning, match="'odd' has no place.*'[xy]'"):
        joined = run(progress, num_rounds=6)
    assert joined.summary["model-agents"] == ["east", "north", "a"]
    east, _, late = joined.models["weight"].flatten().tolist()
    assert late == pytest.approx(east, rel=0.1)
    resumed = run(lambda *_: True, num_rounds=8, resume=True)
    assert resumed.summary["model-agents"] == ["east", "north", "a"]


@pytest.mark.parametrize("settings", [{}, {"algorithm": "fedavg"}, {"compression": "int8"}])
@pytest.mark.parametrize("events", [{7: [-3], 8: [3]}, {8: [-3, 3]}])
def test_a_node_that_returns_without_its_state_does_not_bring_the_start_back(settings, events):
    grid, strategy = grid_of(halfway(), nodes=4), FJDGD("ring", 0, **settings, fraction_evaluate=0)
    with pytest.warns(UserWarning, match="goes on from its neighbors' models"):
        strategy.start(grid, record({"w": [100.0]}), 10, evaluate_fn=staged(grid, events))
    assert_allclose(weights(strategy), 1.5, atol=0.8)


def test_newcomers_are_drawn_first_and_one_that_never_is_has_no_model():
    grid = grid_of(halfway(), nodes=4)
    strategy = FJDGD("ring", 0, fraction_train=0.3, fraction_evaluate=0)
    with pytest.warns(UserWarning, match="was never drawn"):
        strategy.start(grid, record(ZERO), 6, evaluate_fn=staged(grid, {5: [4, 5, 6]}))
    assert len(strategy.models.keys() & set("456")) == 2


def test_visitors_that_leave_again_do_not_end_the_run():
    grid, strategy = grid_of(halfway()), FJDGD("ring", 0, fraction_evaluate=0)
    events = {1: [3, 4, 5, 6], 3: [-3, -4, -5, -6]}
    strategy.start(grid, record(ZERO), 5, evaluate_fn=staged(grid, events))
    assert list(strategy.models) == list("012")
