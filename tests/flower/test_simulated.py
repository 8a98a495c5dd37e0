"""Real `flwr run` simulations."""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from numpy.testing import assert_allclose

from flwr_fjdgd import Run, simulate
from simulations.flower_apps import ROOT, Simulation
from tests.flower.apps import SHIFTS
from tests.safety.sites import Federation
from tests.waiting import wait_until

pytestmark = pytest.mark.flower
BASELINES = ["fedavg", "ditto", "fedmedian", "fedtrimmedavg", "multikrum"]
ON_BOTH = {
    "tracking": {"algorithm": "gradient-tracking"},
    "own parts": {"algorithm": "tests.own_parts:Momentum", "defense": "tests.own_parts:Grudge"},
    "tied": {"tie": 0.3, "gossip_steps": 2, "weighting": "examples", "drop_rate": 0.2},
    "weighted": {
        "local_epochs": 2,
        "gossip_steps": 2,
        "weighting": "examples",
        "fraction_train": 0.7,
    },
    "auto": {"defense": "auto", "attack": "permute-classes", "attackers": "2", "tie": 0.5},
    "preset": {
        "preset": "recommended",
        "topology": "expander",
        "stubbornness": "by-peers",
        "order": "train-first",
        "defense": "auto",
        "drop_rate": 0.1,
        "test_fraction": 0.3,
    },
    "partial": {"fraction_train": 0.4, "attack": "noise", "attackers": "2"},
    "compressed": {"compression": "sign", "defense": "auto", "attack": "noise", "attackers": "2"},
}
CARRIED = {
    f"{name} {transport}": case | {"transport": transport, "num_rounds": 4}
    for name, case in ON_BOTH.items()
    for transport in ("relay", "direct")
}
REVIEWED = ON_BOTH["preset"] | {"defense": "none", "groups": "auto", "num_rounds": 10}
CARRIED["reviewed direct"] = REVIEWED | {"transport": "direct"}
ATTACKED = {"attack": "noise", "attackers": "2", "num_rounds": 4}


@pytest.fixture(scope="module")
def superlink(preloaded):
    with Simulation() as superlink:
        yield superlink


def run_cases(superlink, server, client, cases):
    server, config = f"tests.flower.apps:{server}", {"cases": json.dumps(cases)}
    return json.loads(superlink.result(server, client, config, 6, init_args_num_cpus=6))


@pytest.fixture(scope="module")
def one_agent_a_node(superlink, problem):
    cases = {
        "relay": {"init": "independent", "num_rounds": 4},
        "direct": {"transport": "direct", "collect_models": True},
        "defended": ATTACKED
        | {"defense": "bounded-confidence", "num_attackers": 2, "attackers": "3,4"},
        **{name: ATTACKED | {"algorithm": name} for name in BASELINES},
        "sampled": {"algorithm": "fedavg", "fraction_train": 0.4, "num_rounds": 4},
        **CARRIED,
    }
    whole = {name: problem.settings | case for name, case in cases.items()}
    results = run_cases(superlink, "spy_server", "flwr_fjdgd.flower.client_app:app", whole)

    def outcome(name):
        assert "error" not in results[name], results[name]["error"]
        return cases[name], results[name]

    return outcome


@pytest.mark.parametrize("case", ["relay", "direct", "defended", "sampled", *BASELINES, *CARRIED])
def test_one_agent_a_node_gives_the_in_process_models(one_agent_a_node, problem, case):
    settings, result = one_agent_a_node(case)
    assert_allclose(result["models"], problem.models(**settings), rtol=0, atol=1e-12)


def test_no_message_holds_a_local_or_a_non_neighbors_model(one_agent_a_node, problem):
    settings, result = one_agent_a_node("relay")
    shared = [problem.models(**settings | {"algorithm": "dgd", "num_rounds": k}) for k in range(4)]
    owners = {"to": {}, "from": {}}
    for node, direction, record, rows in result["seen"]:
        if record not in ("fjdgd.models", "fjdgd.tables"):
            for row in rows:  # Each is some agent's z, so none is a y.
                ((_, owner),) = np.argwhere(np.isclose(shared, row, atol=1e-12, rtol=0).all(axis=2))
                owners[direction].setdefault(node, set()).add(owner)
    assert len(owners["from"]) == 6
    for node, (agent,) in owners["from"].items():
        assert owners["to"][node] == set(np.flatnonzero(problem.W[agent])) - {agent}


def test_on_direct_links_the_server_sees_only_results(one_agent_a_node):
    seen = one_agent_a_node("direct")[1]["seen"]
    assert {(direction, record) for _, direction, record, _ in seen} == {
        ("from", "fjdgd.models"),
        ("from", "fjdgd.tables"),
    }


def test_an_app_of_one_gradient_step_gives_the_cores_result(superlink, problem):
    common = {key: problem.settings[key] for key in ("topology", "stubbornness")} | {
        "order": "mix-first"
    }
    cases = {
        "paper": common,
        "direct": common | {"transport": "direct"},
        "other": common | {"algorithm": "exact-diffusion", "attack": "sign-flip", "attackers": "5"},
        "partial": common | ON_BOTH["partial"] | {"transport": "direct"},
        "compressed": common | {"compression": "int8", "transport": "direct"},
        "own parts": common | ON_BOTH["own parts"] | {"transport": "direct"},
    }
    results = run_cases(superlink, "step_server", "tests.flower.apps:step_client", cases)
    for name, case in cases.items():
        assert_allclose(results[name]["models"], problem.models(**case, num_rounds=5), atol=1e-12)
        assert results[name]["rounds"] == [1, 2, 3, 4, 5]


def test_an_app_on_direct_links_finds_its_groups_and_skips_as_on_the_relay(superlink, tmp_path):
    case = {"groups": "auto", "stubbornness": "2:0.9"}
    direct = {"direct": case | {"transport": "direct"}}
    results = run_cases(superlink, "grouped_server", "tests.flower.apps:grouped_client", direct)
    relayed = (federation := Federation(tmp_path, SHIFTS)).run(18, **case)
    assert len(set(relayed.run.summary["groups"].values())) == 2
    assert federation.calls[0] < federation.calls[2]
    wanted = [arrays["0"].numpy() for arrays in relayed.models.values()]
    assert_allclose(results["direct"], wanted, atol=1e-9)


def test_plain_flwr_run(superlink, tmp_path):
    """The deployed tests run the app that `fjdgd new` writes."""
    out = tmp_path / "out"
    said = superlink.output(ROOT, {"num-rounds": 3, "out-dir": str(out)})
    assert f"Results are in {out}" in said
    assert torch.allclose(
        Run.load(out).models["weight"], simulate(num_rounds=3).models["weight"], atol=1e-6
    )
    assert (out / "report.html").exists()


def test_the_pytorch_example(superlink, tmp_path):
    """With FedAvg it runs in the tests of `fjdgd compare`."""
    config = {"strategy": "fjdgd", "num-rounds": 2, "out-dir": str(tmp_path / "out")}
    said = superlink.output(ROOT / "examples/pytorch", config, nodes=3)
    assert float(said.partition("Final: {'local-accuracy': ")[2][:4]) > 0.6, said
    assert len(list(tmp_path.glob("out/*.safetensors"))) == 4


def test_the_numpy_example(superlink):
    said = superlink.output(ROOT / "examples/numpy", nodes=4)
    errors = [
        float(line.rpartition("RMSE")[2]) for line in said.splitlines() if line.startswith("agent ")
    ]
    assert len(errors) == 4, said
    assert max(errors) < 0.6


def test_the_numpy_client_example(superlink):
    said = superlink.output(ROOT / "examples/numpy-client", nodes=6)
    accuracy = re.search(r"\(10, ([\d.]+)\)\]}", said)
    assert accuracy and float(accuracy[1]) > 0.85, said


def test_an_app_resumes_in_a_later_run_and_takes_the_relay_if_nodes_run_in_turn(
    superlink, problem, tmp_path
):
    case = {key: problem.settings[key] for key in ("topology", "stubbornness")}
    case |= {"order": "mix-first", "transport": "direct"}
    for _ in range(2):
        config = {"cases": json.dumps({"it": case | {"out_dir": str(tmp_path), "resume": True}})}
        result = superlink.result(
            *(f"tests.flower.apps:step_{end}" for end in ("server", "client")),
            config,
            6,
            init_args_num_cpus=1,
        )
    assert_allclose(json.loads(result)["it"]["models"], problem.models(num_rounds=10), atol=1e-12)
    assert "runs 1 of its 6 nodes at a time" in superlink.log.read_text()


@pytest.mark.usefixtures("preloaded")
def test_the_flower_engine_stops_resumes_and_leaves_no_process(
    tmp_path, problem, fjdgd, monkeypatch
):
    (tmp_path / "here.csv").write_text(Path(problem.settings["dataset"]).read_text())
    settings = {
        "model": "tests.tasks.nets:with_batch_norm",
        "batch_size": 8,
        "local_epochs": 1,
        "dtype": "float64",
    }
    settings |= {
        "attack": "noise",
        "attackers": "1",
        "defense": "median",
        "num_rounds": 60,
        "drop_rate": 0.1,
    }
    arguments = ["run", "--engine=flower", "--supernodes=2", "--out=out"]
    arguments += [
        f"--set={key}={value}"
        for key, value in (settings | {"dataset": "here.csv", "checkpoint_every": 3}).items()
    ]
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [sys.executable, "-m", "flwr_fjdgd", *arguments]
    with psutil.Popen(command, stderr=subprocess.PIPE, cwd=tmp_path, text=True) as process:
        saved = tmp_path / "out/checkpoints"
        wait_until(lambda: any(saved.glob("*.safetensors")) or process.poll() is not None)
        family = process.children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "and saved" in process.stderr.read()
    assert process.returncode == 1
    assert len(family) > 4
    assert all(left.status() == psutil.STATUS_ZOMBIE for left in psutil.wait_procs(family, 3)[1])

    status, _, err = fjdgd(*arguments, "--resume")
    assert status == 0, err
    resumed, expected = (
        Run.load(tmp_path / "out"),
        simulate(dataset=tmp_path / "here.csv", **settings),
    )
    for key, value in expected.models.items():
        assert torch.allclose(resumed.models[key], value, atol=1e-9)
    assert resumed.metrics == [pytest.approx(row, nan_ok=True) for row in expected.metrics]
    assert resumed.summary["missed"] == expected.summary["missed"]


def test_an_attack_that_needs_the_whole_round_is_refused_across_nodes(fjdgd):
    status, _, err = fjdgd(
        "run", "--engine=flower", "--supernodes=2", attack="alie", num_attackers=1
    )
    assert (status, err.count("\n")) == (2, 1)
    assert "needs to see the whole round" in err
