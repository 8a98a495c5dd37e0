"""The relay with compressed messages, large states and outages, on a grid that stages faults."""

import math
import time
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict

from flwr_fjdgd import FJDGD, RunError, simulate
from flwr_fjdgd.apps.records import PREFIX
from flwr_fjdgd.clients.parts.catalog import transport_of
from flwr_fjdgd.core.updates import server_rules
from flwr_fjdgd.flower.client_app import app
from flwr_fjdgd.flower.commands import COPIES, STATE, Greeting, Reply, Setup, Train
from flwr_fjdgd.flower.connection import Response
from flwr_fjdgd.flower.node import state_dir as housekeeping
from flwr_fjdgd.flower.node import storage
from flwr_fjdgd.flower.server import dispatcher
from flwr_fjdgd.flower.server.link_router import LinkRouter
from flwr_fjdgd.flower.server.members import Member
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.links.stopping import Stopper
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.planning import make_plan, prepare
from flwr_fjdgd.settings.model import Settings
from tests.flower.local_grid import LocalGrid, round_of
from tests.flower.test_mod import START, build_app, by_formula, halfway, record, scalars

NETWORK = {"model": "mlp", "hidden_units": 400, "samples_per_agent": 20, "dtype": "float64"}
NETWORK |= {"num_agents": 4, "min_nodes": 4, "num_rounds": 12, "eval_every": 0}


def train(tmp_path, before_round=lambda grid, round: None, **given):
    grid = LocalGrid(app, tmp_path / "nodes", [{"partition-id": n} for n in range(4)])
    grid.before_push = lambda sent: before_round(grid, round_of(sent[0]))
    settings = prepare(Settings.parse(NETWORK | given))
    return run_task(settings, RunFolder(tmp_path / "run", False), grid, lambda *_: True), grid


def is_as_in_process(run, **given):
    models = simulate(**NETWORK | given).models
    return all(torch.allclose(run.models[key], models[key], atol=1e-10) for key in models)


def mail_sizes(grid, node):
    sent = (message for message, _ in grid.traffic if message.metadata.dst_node_id == node)
    return [
        len(m.content["fjdgd.messages"]["0"].data) for m in sent if "fjdgd.messages" in m.content
    ]


@pytest.mark.parametrize(
    "given",
    [
        {"init": "independent"},
        {"num_agents": 9, "attack": "noise", "attackers": "3", "defense": "auto", "drop_rate": 0.2},
        {"gossip_steps": 2, "fraction_train": 0.5, "local_epochs": 2, "weighting": "examples"},
    ],
)
def test_compressed_mail_gives_the_in_process_models(tmp_path, given):
    run, _ = train(tmp_path, compression="sign", **given)
    assert is_as_in_process(run, compression="sign", **given)


def test_the_summary_counts_the_bytes_that_were_carried(tmp_path):
    run, grid = train(tmp_path, compression="sign")
    contents = (message.content for pair in grid.traffic for message in pair)
    carried = sum(len(c["fjdgd.messages"]["0"].data) for c in contents if "fjdgd.messages" in c)
    assert run.summary["carried-bytes"] == carried
    assert sum(mail_sizes(grid, node)[0] for node in grid.nodes) == run.summary["bytes-per-round"]


def test_a_node_that_lost_its_copies_misses_one_round_and_catches_up(tmp_path):
    def lose(grid, round):
        if round == 5:
            del grid.contexts[grid.nodes[1]].state[COPIES]

    run, grid = train(tmp_path, lose, compression="sign")
    assert {(m["agent"], m["messages"]) for m in run.summary["missed"]} == {("1", 1)}
    sizes = mail_sizes(grid, grid.nodes[1])
    assert sizes[4] > 4 * sizes[0]  # All changes since the start, to which it fell back.
    assert set(sizes[:4] + sizes[5:]) == {sizes[0]}


def test_a_large_state_outlives_a_context_that_is_not_handed_back(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "LARGE_BYTES", 10_000)
    contexts = {}

    def keep_the_first(grid, round):
        for node, context in grid.contexts.items() if round > 1 else ():
            assert STATE not in context.state
            context.state = RecordDict(dict(contexts.setdefault(node, context.state)))

    run, _ = train(tmp_path, keep_the_first)
    assert is_as_in_process(run)
    assert not list(tmp_path.glob("nodes/*/*/state.safetensors"))


@pytest.mark.parametrize(("every", "start"), [(2, "round 4"), (0, "the start")])
def test_lost_state_is_not_replaced_in_silence(tmp_path, monkeypatch, every, start):
    monkeypatch.setattr(storage, "LARGE_BYTES", 10_000)

    def lose(grid, round):
        for path in tmp_path.glob("nodes/*/node-2/state.*") if round == 6 else ():
            path.write_bytes(b"torn")

    with pytest.warns(match=f"'2' has lost its state of round 5, and goes on from {start}"):
        train(tmp_path, lose, checkpoint_every=every)


def test_a_round_is_asked_for_again_after_all_nodes_were_out_of_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatcher, "WATCH_SECONDS", 0.01)

    def cut_off(grid, round):
        if round == 3 and "pull_messages" not in vars(grid):
            looks, pull = iter([[], []]), grid.pull_messages
            grid.get_node_ids = lambda: next(looks, grid.nodes)
            grid.pull_messages = lambda keys: [unavailable(reply) for reply in pull(keys)]

    def unavailable(reply):
        if (node := reply.metadata.src_node_id) in spoken_for:
            return reply
        spoken_for.add(node)
        error = Message(Error(3, "Node Unavailable"), reply_to=reply)
        vars(error.metadata).update(vars(reply.metadata), _src_node_id=1)
        return error

    spoken_for = set()
    with pytest.warns(match="has rejoined|No node is connected"):
        run, _ = train(tmp_path, cut_off)
    assert is_as_in_process(run)


@pytest.mark.parametrize("given", [{}, {"algorithm": "fedavg"}, {"gossip_steps": 2}])
def test_a_node_that_was_late_near_the_end_still_gives_its_results(tmp_path, given):
    def delay(grid, round):
        vars(grid).pop("pull_messages", None)
        if round == 11:
            pull = grid.pull_messages
            grid.pull_messages = lambda keys: pull(
                [key for key in keys if grid.replies[key].metadata.src_node_id != grid.nodes[1]]
            )

    run, grid = train(tmp_path, delay, neighbor_timeout=0.05, **given)
    sent = (message for message, _ in grid.traffic if message.metadata.dst_node_id == grid.nodes[1])
    assert max(round_of(message) for message in sent) == 11
    assert [row["agent"] for row in run.metrics if row["round"] == 12] == list("0123")
    assert run.summary["lost-agents"] == []
    assert run.summary["model-agents"] == list("0123")


def test_a_message_outlives_any_run(tmp_path):
    _, grid = train(tmp_path, num_rounds=1)
    assert min(message.metadata.ttl for message, _ in grid.traffic) > 10 * 365 * 24 * 3600


def app_grid(tmp_path, update=halfway):
    configs = [{"partition-id": n, "share-models": True} for n in range(3)]
    return LocalGrid(build_app(update), tmp_path, configs)


@pytest.mark.parametrize("compression", ["sign", "int8"])
@pytest.mark.slow
def test_a_compressed_app_ends_at_the_same_models_and_resumes(tmp_path, compression):
    whole, parts = (FJDGD(nx.path_graph(3), 0.25, compression=compression) for _ in range(2))
    result = whole.start(app_grid(tmp_path / "whole"), record(START), 30)
    assert scalars(whole) == pytest.approx(by_formula(30)[0], abs=1e-2)
    assert result.arrays["scalar"].numpy() == pytest.approx(1, abs=1e-2)
    grid = app_grid(tmp_path / "parts")
    parts.start(grid, parts.start(grid, record(START), 3).arrays, 27)
    assert scalars(parts) == scalars(whole)
    assert parts.neighbors["missed"] == []


def test_an_apps_own_large_records_wait_on_disk_too(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "LARGE_BYTES", 10_000)

    def with_moments(arrays, context):
        state = context.state.setdefault("moments", ArrayRecord({"m": Array(np.zeros(9999))}))
        state["m"] = Array(state["m"].numpy() + 1)
        return halfway(arrays, context)

    grid, strategy = app_grid(tmp_path, with_moments), FJDGD(nx.path_graph(3), 0.25)
    strategy.start(grid, record(START), 4)
    assert scalars(strategy) == pytest.approx(by_formula(4)[0])
    context = grid.contexts[grid.nodes[0]]
    assert "moments" not in context.state
    content = RecordDict({"arrays": record(START), "config": ConfigRecord()})
    grid.send_and_receive([Message(content, grid.nodes[0], "train")])  # As from FedAvg.
    with storage.keeping_large_state_on_disk(context.state):
        assert context.state["moments"]["m"].numpy()[0] == 5


@pytest.mark.parametrize(
    ("kept", "start", "note"),
    [([8, 8, 8, 4], 8, "'3' have no checkpoint of round 8"), ([8, 8, 8, None], 0, "start over")],
)
def test_nodes_that_stopped_apart_resume_without_silently_starting_over(
    tmp_path, kept, start, note
):
    def run(**given):
        begun, grid = (
            [],
            LocalGrid(app, tmp_path / "nodes", [{"partition-id": n} for n in range(4)]),
        )
        grid.before_push = lambda sent: begun.append(round_of(sent[0]))
        settings = prepare(Settings.parse(NETWORK | {"checkpoint_every": 4} | given))
        run_task(settings, RunFolder(tmp_path / "run", True), grid, lambda *_: True)
        return min(filter(None, begun)) - 1

    run(num_rounds=8)
    for agent, round in enumerate(kept):
        for path in tmp_path.rglob(f"agent-{agent}-round-*"):
            if not path.stem.endswith(f"-{round}"):
                path.unlink()
    with pytest.warns(match=note):
        assert run(resume=True) == start


@pytest.mark.parametrize(
    ("given", "is_waited_for"),
    [({}, False), ({"stragglers": "last-message"}, True), ({"topology": "apart"}, True)],
)
def test_a_node_on_links_is_given_up_only_if_it_should_have_kept_step(given, is_waited_for):
    if "topology" in given:
        given = {"topology": nx.union(nx.path_graph(2), nx.path_graph([2, 3]))}
    session = linked_session({1: (0, Reply()), 2: (0.5, Reply())}, **given)
    assert len(session.ask(Train(until=5))) == 1 + is_waited_for


def test_one_nodes_failure_on_links_stops_the_others_at_once(monkeypatch):
    stopped = []
    monkeypatch.setattr(Stopper, "stop", lambda _, nodes: stopped.append(nodes))
    replies = {1: (0, Reply(failure="Cannot listen.")), 2: (math.inf, Reply())}
    session = linked_session(replies, stragglers="last-message")
    session.dispatcher.timeout = 30
    with pytest.raises(RunError, match="Cannot listen"):
        session.ask(Train(until=5))
    assert len(stopped) == 1


def linked_session(replies, **given):
    """Each node gives its reply so many seconds after the first was taken."""
    taken = []

    def pull(keys):
        taken[:] = taken or [time.monotonic()]
        return {
            str(node): Response(node, RecordDict({PREFIX: reply.record()}))
            for node, (seconds, reply) in replies.items()
            if time.monotonic() >= taken[0] + seconds and str(node) in keys
        }

    transport = SimpleNamespace(
        push=lambda requests: {str(each.node): each.node for each in requests},
        pull=pull,
        nodes=lambda: set(replies),
        is_alive=lambda: True,
    )
    session = Session(dispatcher.Dispatcher(transport, math.inf, 0), Setup(key="0"))
    session.dispatcher.arrivals()
    settings = prepare(Settings.parse({"num_agents": 4, "transport": "direct"} | given))
    members = [Member(node, Greeting()) for node in replies]
    session.router = LinkRouter(session, transport_of(settings), [])
    session.assign(make_plan(settings, list("0123"), True), members, np.arange(4).reshape(2, 2))
    return session


def test_a_large_tensor_is_written_only_when_it_has_changed(tmp_path):
    shelf, rows = storage.TensorStore(tmp_path), torch.rand(2, 1, storage.LARGE_BYTES // 4)
    state = shelf.unpack(
        shelf.pack({"kept": rows[0], "changed": rows[1], "round": torch.tensor(3)})
    )
    state["changed"] += 1
    again = shelf.unpack(shelf.pack(state))
    assert len(list(tmp_path.iterdir())) == 3
    assert torch.equal(again["kept"], rows[0]) and torch.equal(again["changed"], rows[1] + 1)
    assert again["round"].shape == () and again["round"] == 3


def test_a_run_that_cannot_resume_leaves_only_its_model_once_a_later_run_begins(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(housekeeping, "GRACE_SECONDS", -1)
    grid = app_grid(tmp_path)
    for given in ({}, {"out_dir": "out"}):
        FJDGD(checkpoint_every=1, **given).start(grid, record(START), 3)
    for context in grid.contexts.values():
        context.run_id += 1
    FJDGD().start(grid, record(START), 0)
    left = sorted(sorted(p.stem for p in folder.iterdir()) for folder in tmp_path.glob("*/node-0"))
    assert ["model", "unblended"] in left and ["agent-0-round-3", "model", "unblended"] in left


class Highest(server_rules.FedAvg):
    def aggregate(self, models, examples):
        return models.amax(dim=0)


def test_a_new_server_rule_aggregates_in_its_own_way_on_flower(tmp_path):
    run, _ = train(tmp_path, algorithm=f"{__name__}:Highest")
    assert is_as_in_process(run, algorithm=Highest)
    assert not is_as_in_process(run, algorithm="fedavg")
