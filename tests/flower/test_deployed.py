"""A real SuperLink with four SuperNodes."""

import time

import pytest
import torch

from flwr_fjdgd import Run, simulate
from simulations.flower_apps import Deployment

pytestmark = pytest.mark.flower
SETTINGS = {"num_agents": 8, "topology": "circulant", "dtype": "float64", "min_nodes": 4}


@pytest.fixture(scope="module")
def deployment():
    with Deployment() as deployment:
        deployment.nodes = [deployment.add_node(partition_id=number) for number in range(4)]
        yield deployment


def finished(deployment, process, out):
    process.wait(600)
    assert (out / "summary.json").exists(), deployment.last_words(60)
    return Run.load(out)


@pytest.mark.parametrize(("transport", "rounds"), [("direct", 200), ("relay", 2)])
def test_each_transport_gives_the_in_process_models(deployment, tmp_path, transport, rounds):
    settings = SETTINGS | {"transport": transport, "num_rounds": rounds}
    run = finished(deployment, deployment.train(tmp_path, **settings), tmp_path)
    assert torch.allclose(run.models["weight"], simulate(**settings).models["weight"], atol=1e-12)
    assert run.summary["missed"] == []


def test_the_others_outlive_a_killed_node_and_a_restarted_one_rejoins(deployment, tmp_path):
    def wait_for(condition):
        while not condition():
            assert process.poll() is None, deployment.last_words(60)
            time.sleep(0.05)

    def checkpoints():
        return set(deployment.home.glob("fjdgd/*/node-2/*.safetensors"))

    # Slow rounds keep the run going while a node restarts.
    settings = SETTINGS | {
        "attack": "tests.flower.slow:Slow",
        "attackers": "0",
        "num_rounds": 1500,
        "eval_every": 10,
    }
    earlier = checkpoints()
    process = deployment.train(
        tmp_path, **settings, transport="direct", neighbor_timeout=2, checkpoint_every=20
    )
    wait_for(lambda: checkpoints() - earlier)
    for node in deployment.nodes[2:]:
        node.stdin.close()
        node.wait()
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
