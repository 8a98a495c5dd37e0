"""Apps on direct links and through a hub, with a thread for each node."""

import logging
import threading
from contextlib import closing

import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, InputError, RunError, load_arrays
from flwr_fjdgd.links import passage, probing
from flwr_fjdgd.links.addresses import free_port
from tests.flower.cable import Cable
from tests.flower.linked_app import NODES, Calls, Site
from tests.waiting import wait_until

ATTACKED = {"topology": "complete", "defense": "auto", "attack": "sign-flip", "attackers": "4"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_same(one, other):
    assert one.models.keys() == other.models.keys() != set()
    for name, model in one.models.items():
        assert_allclose(model["0"].numpy(), other.models[name]["0"].numpy(), atol=1e-12)


def numbers(by_round):
    return {(r, a, k): v for r, each in by_round.items() for a in each for k, v in each[a].items()}


@pytest.mark.parametrize(
    ("api", "case"),
    [
        pytest.param("older", {"preset": "recommended"}, id="preset"),
        pytest.param("older", ATTACKED, id="attacked"),
        pytest.param("newer", ATTACKED | {"fraction_evaluate": 0.4, "gossip_steps": 2}, id="some"),
        pytest.param("newer", {"preset": "recommended", "fraction_train": 0.6}, id="few train"),
        pytest.param("older", {"fraction_evaluate": 0.4}, id="few evaluate"),
    ],
)
def test_a_hub_gives_the_relays_models_and_scores_in_few_messages(train, hub, api, case):
    relayed, linked = train(api, **case), train(api, transport="hub", hub=hub.url, **case)
    assert_same(linked, relayed)
    for name in ("train_metrics", "evaluate_metrics"):
        assert numbers(getattr(linked, name)) == pytest.approx(numbers(getattr(relayed, name)))
        assert list(getattr(linked, name)) == list(range(1, 13))
    assert linked.neighbors["distrust"] == relayed.neighbors["distrust"]
    assert linked.calls == relayed.calls
    assert linked.run.summary["notes"] == relayed.run.summary["notes"]
    assert len(linked.grid.traffic) <= 12 * NODES < 20 * NODES < len(relayed.grid.traffic)
    assert {pair["way"] for pair in linked.run.summary["links"]} == {"hub"}
    if api == "newer":
        for name in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
            ours, theirs = (getattr(each.result, name) for each in (linked, relayed))
            assert [dict(ours[r]) for r in ours] == [pytest.approx(dict(theirs[r])) for r in theirs]


def test_a_workflow_takes_a_message_for_each_round(train):
    assert_same(train("workflow", 3, transport="direct"), train("older", 3))


def test_the_older_apis_callbacks_see_every_round(train):
    seen, scored = [], []
    train(
        "older",
        transport="direct",
        evaluate_metrics_aggregation_fn=lambda pairs: seen.append(len(pairs)) or {},
        evaluate_fn=lambda round, arrays, _: scored.append((round, arrays[0].any())),
    )
    assert (seen, scored) == ([NODES] * 12, [(0, False), (12, True)])


def test_code_that_stops_a_run_is_waited_for_or_told_that_it_is_late(train):
    class Stops(FJDGD):
        def aggregate_evaluate(self, server_round, replies):
            if server_round == 4:
                self.stop()
            return super().aggregate_evaluate(server_round, replies)

    assert train(kind=Stops, transport="direct", eval_every=2).run.summary["rounds"] == 4
    (note,) = train(kind=Stops, transport="direct").run.summary["notes"]
    assert "after the nodes had done round 12" in note


@pytest.mark.parametrize("api", ["newer", "older"])
def test_no_trained_model_reaches_the_server(train, hub, api):
    sent, fit = set(), Site.fit

    def noting(*arguments):
        found = fit(*arguments)
        sent.update(value.tobytes() for value in found[0][0])
        return found

    def leaks(strategy):
        records = (r for _, reply in strategy.grid.traffic for r in reply.content.values())
        values = (getattr(v, "data", v) for record in records for v in record.values())
        seen = b"".join(value for value in values if isinstance(value, bytes))
        return sum(value in seen for value in sent)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Site, "fit", noting)
        assert leaks(train(api, 3, shares=False))
        assert not leaks(train(api, 3, shares=False, transport="hub", hub=hub.url))


def test_the_hub_gets_no_models_bytes(train, hub):
    """The capture is of what the hub sends on, which WebSocket does not mask."""
    sent, fit = set(), Site.fit

    def noting(*arguments):
        found = fit(*arguments)
        sent.update(value.tobytes() for value in found[0][0])
        return found

    with pytest.MonkeyPatch.context() as patch, closing(Cable(hub.port)) as cable:
        patch.setattr(Site, "fit", noting)
        cable.capture = []
        train(transport="hub", hub=f"ws://127.0.0.1:{cable.port}")
    capture = b"".join(cable.capture)
    assert b"node-" in capture  # The name that TLS asks for, which it does not encrypt.
    assert len(sent) > 500 and not any(value in capture for value in sent)


@pytest.mark.slow
def test_auto_takes_a_direct_link_where_there_is_one(train, hub, caplog):
    closed = {0: {"advertise": f"127.0.0.1:{free_port()}"}}
    with caplog.at_level(logging.INFO, "flwr"):
        linked = train(rounds=3, transport="auto", hub=hub.url, configs=closed)
    assert_same(linked, train(rounds=3))
    ways = {"".join(pair["nodes"]): pair["way"] for pair in linked.run.summary["links"]}
    assert ways == {"01": "hub", "04": "hub", "12": "direct", "23": "direct", "34": "direct"}
    assert "Nodes '0' and '1' are joined through the hub, with a round trip of" in caplog.text


@pytest.mark.parametrize("api", ["newer", "older"])
def test_auto_falls_back_to_the_relay_and_says_why(train, api):
    linked = train(api, 3, transport="auto", configs={0: {"advertise": f"127.0.0.1:{free_port()}"}})
    assert_same(linked, train(api, 3))
    note = linked.run.summary["notes"][0]
    assert "Nodes '0' and '1' cannot be joined. From '1', 127.0.0.1:" in note
    assert "Set listen and advertise" in note and "So the run uses the relay" in note
    assert linked.run.summary["config"]["transport"] == "relay"


def test_a_nodes_own_url_wins_and_edges_are_spread_over_hubs(train, hub, other_hub):
    own = {node: {"hub": f"{hub.url},{other_hub.url}"} for node in range(NODES)}
    linked = train(rounds=3, topology="complete", transport="hub", configs=own)
    assert_same(linked, train(rounds=3, topology="complete"))
    assert not linked.run.summary["notes"]


def test_what_keeps_a_run_from_its_hub_is_named(train, hub, monkeypatch, tmp_path):
    monkeypatch.setattr(probing, "CHECK_SECONDS", 1)
    with pytest.raises(InputError, match="needs the hub's URL"):
        train(transport="hub")
    with pytest.raises(InputError, match="ws:// serves only on loopback"):
        train(transport="hub", hub="ws://hub.example/hub")
    with pytest.raises(RunError, match=r"the hub ws://127.0.0.1:\d+ cannot be reached.*fjdgd hub"):
        train(transport="hub", hub=f"ws://127.0.0.1:{free_port()}")
    (tmp_path / "other").write_text("another key, of some length")
    monkeypatch.setenv("FJDGD_HUB_KEY_FILE", str(tmp_path / "other"))
    with pytest.raises(RunError, match=r"refuses the ticket\. Give the server that hub's key"):
        train(transport="hub", hub=hub.url)
    monkeypatch.delenv("FJDGD_HUB_KEY_FILE")
    with pytest.raises(InputError, match="Start the SuperLink with FJDGD_HUB_KEY_FILE"):
        train(transport="hub", hub=hub.url)


@pytest.mark.slow
def test_a_hub_that_restarts_changes_no_model(train, hub):
    calls = Calls()

    def on_round(node, round):
        if (node, round) == (0, 5) and not calls["killed"]:
            calls["killed"] += 1
            hub.kill()
            threading.Timer(4, hub.start).start()  # Longer than neighbors are waited for.

    calls.on_round = on_round
    linked = train(transport="hub", hub=hub.url, calls=calls, neighbor_timeout=3)
    assert_same(linked, train())
    assert calls["killed"] and not linked.neighbors["missed"]


@pytest.mark.slow
@pytest.mark.parametrize("api", ["newer", "older"])
def test_without_their_hub_nodes_keep_their_models_and_resume(
    train, hub, api, monkeypatch, tmp_path
):
    monkeypatch.setattr(passage, "OUTAGE_SECONDS", 1)
    calls, settings = Calls(), {"transport": "hub", "hub": hub.url, "out_dir": "out"}
    calls.on_round = lambda node, round: (node, round) == (0, 5) and hub.kill()
    with pytest.raises(RunError, match=f"since the hub {hub.url} cannot be reached.*resume=true"):
        train(api, calls=calls, neighbor_timeout=3, **settings)
    wait_until(lambda: len(list(tmp_path.glob("nodes/*/node-*/model.safetensors"))) == NODES)
    for path in tmp_path.glob("nodes/*/node-*/model.safetensors"):
        assert load_arrays(path.parent, path.parent.name.removeprefix("node-"))["0"].numpy().any()
    hub.start()
    resumed = train(api, 4, resume=True, **settings)
    assert 7 <= resumed.run.summary["rounds"] <= 11 and len(resumed.models) == NODES
