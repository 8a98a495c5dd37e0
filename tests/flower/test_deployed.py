"""A real SuperLink with real SuperNodes."""

import re
import subprocess
import sys

import psutil
import pytest

from flwr_fjdgd import Run
from simulations.flower_apps import ROOT, Deployment
from tests.flower.deployed import checkpoints, finished, kill, wait_for

pytestmark = pytest.mark.flower
SETTINGS = {"num_agents": 8, "topology": "circulant", "dtype": "float64", "min_nodes": 4}


@pytest.fixture(scope="module")
def deployment():
    with Deployment() as deployment:
        deployment.nodes = [deployment.add_node(partition_id=number) for number in range(4)]
        yield deployment


def test_on_the_relay_a_killed_node_is_left_out_and_a_restarted_one_rejoins(tmp_path):
    settings = {"num_agents": 3, "min_nodes": 3, "min_live_fraction": 0.3, "num_rounds": 5}
    with Deployment() as deployment:
        nodes = [deployment.add_node(partition_id=number) for number in range(3)]
        process = deployment.train(tmp_path, **settings, neighbor_timeout=45, checkpoint_every=1)
        wait_for(lambda: checkpoints(deployment, node=1), deployment, process)
        kill(nodes[1:])
        deployment.add_node(partition_id=1)
        summary = finished(deployment, process, tmp_path).summary

    assert summary["lost-agents"] == ["2"]
    missed = {(edge["agent"], edge["neighbor"]): edge["last-round"] for edge in summary["missed"]}
    assert missed.get(("0", "1"), 0) < missed["0", "2"] == 5  # It may be back within the round.
    assert summary["model-agents"] == ["0", "1"]
    assert "Node '1' has rejoined." in summary["notes"]


def test_the_deployment_example():
    before = set(psutil.pids())
    script = ROOT / "examples/deployment/deploy.py"
    said = subprocess.check_output([sys.executable, script], text=True, timeout=600)
    assert float(re.search(r"local test accuracy +([\d.]+)", said)[1]) > 0.85, said
    home = re.search(r"Results are in (.*)/run", said)[1]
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
