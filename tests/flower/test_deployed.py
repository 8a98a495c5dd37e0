"""A real SuperLink with real SuperNodes.

A test that kills a node has a deployment of its own, as Flower lists the node a minute longer.
"""

import re
import shutil
import subprocess
import sys

import numpy as np
import psutil
import pytest

from flwr_fjdgd import Run
from simulations.apps.joining import calls_of, come_and_go
from simulations.flower_apps import ROOT, Deployment
from tests.conftest import require
from tests.flower.deployed import checkpoints, finished, kill, wait_for

pytestmark = [pytest.mark.flower, pytest.mark.deployed, pytest.mark.usefixtures("preloaded")]
SETTINGS = {"num_agents": 8, "topology": "circulant", "dtype": "float64", "min_nodes": 4}


@pytest.fixture(scope="module")
def deployment(preloaded):
    with Deployment() as deployment:
        deployment.nodes = [deployment.add_node(partition_id=number) for number in range(4)]
        yield deployment


def test_on_the_relay_a_killed_node_is_left_out_and_a_restarted_one_catches_up(tmp_path):
    settings = {"num_agents": 3, "min_nodes": 3, "min_live_fraction": 0.3, "num_rounds": 5}
    settings |= {"attack": "tests.flower.slow:Gated", "attackers": "0", "eval_every": 1}
    with Deployment() as deployment:
        nodes = [deployment.add_node(partition_id=number) for number in range(3)]
        process = deployment.train(tmp_path, **settings, neighbor_timeout=30, checkpoint_every=1)
        wait_for(lambda: checkpoints(deployment, node=1), deployment, process)
        kill(nodes[1:])
        wait_for(lambda: "-3." in str(checkpoints(deployment, node=0)), deployment, process)
        deployment.add_node(partition_id=1)
        wait_for(lambda: "has rejoined" in deployment.log.read_text(), deployment, process)
        (deployment.home / "gate").touch()
        run = finished(deployment, process, tmp_path)

    assert run.summary["lost-agents"] == ["2"]
    rounds = [row["round"] for row in run.metrics if row["agent"] == "1"]
    assert 3 not in rounds and (rounds[0], rounds[-1]) == (1, 5)
    assert [(edge["agent"], edge["neighbor"]) for edge in run.summary["missed"]] == [("1", "2")]
    assert run.summary["model-agents"] == ["0", "1"]


def test_on_links_an_apps_nodes_take_one_in_and_go_on_without_another(tmp_path):
    random = np.random.default_rng(0)
    labels = random.integers(10, size=1200)
    images = random.uniform(0, 150, (10, 784))[labels] + random.uniform(0, 100, (1200, 784))
    np.savez(tmp_path / "data.npz", x=images, y=labels)
    settings = {
        "preset": "recommended",
        "stubbornness": 0.2,
        "fraction_evaluate": 0,
        "transport": "direct",
    }
    run = come_and_go(tmp_path, settings, (2, 0, 150), seconds_a_call=1)
    assert run.summary["lost-agents"] == ["1"]
    assert run.summary["edges"] == [["0", "2"], ["0", "3"], ["2", "3"]]
    (round, norm), *_, last = calls_of(tmp_path, 3)
    assert (round > 2, last[0]) == (True, 150)
    assert norm == pytest.approx(dict(calls_of(tmp_path, 0))[round], rel=0.1)


def test_the_deployment_example():
    require(shutil.which("nginx") and shutil.which("tinyproxy"), "needs nginx and tinyproxy")
    before = set(psutil.pids())
    script = ROOT / "examples/deployment/deploy.py"
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as process:
        try:
            said = process.communicate(timeout=1200)[0]
        finally:
            process.terminate()  # Unlike a kill, this lets it stop what it has started.
    assert process.returncode == 0, said
    assert float(re.search(r"on own data: ([\d.]+)", said)[1]) > 0.85, said
    assert said.count("are joined through the hub") == 3
    home = re.search(r"report.html are in (.*)/runs", said)[1]
    started = [p for p in psutil.process_iter(["environ"]) if p.pid not in before]
    assert not [p for p in started if (p.info["environ"] or {}).get("FLWR_HOME") == home]


def test_on_links_a_killed_node_is_left_out_and_a_restarted_one_rejoins(deployment, tmp_path):
    # Slow rounds keep the run going while a node restarts.
    settings = SETTINGS | {
        "attack": "tests.flower.slow:Slow",
        "attackers": "0",
        "num_rounds": 1500,
        "eval_every": 10,
    }
    earlier = checkpoints(deployment, node=2)
    process = deployment.train(
        tmp_path, **settings, transport="direct", neighbor_timeout=2, checkpoint_every=20
    )
    wait_for(lambda: checkpoints(deployment, node=2) - earlier, deployment, process)
    kill(deployment.nodes[2:])
    deployment.add_node(partition_id=2)
    summary = finished(deployment, process, tmp_path).summary

    assert summary["lost-agents"] == ["6", "7"]
    missed = {(edge["agent"], edge["neighbor"]): edge for edge in summary["missed"]}
    assert missed["1", "7"]["last-round"] == 1500
    assert 20 <= missed["3", "4"]["first-round"] < missed["3", "4"]["last-round"] < 1500
    assert ("1", "2") not in missed
    assert summary["model-agents"] == list("012345")
    # Node 2 has the curve of before the crash only through its checkpoint.
    assert {row["round"] for row in Run.load(tmp_path).metrics if row["agent"] == "4"} >= {10, 1500}
