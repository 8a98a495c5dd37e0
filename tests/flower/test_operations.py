"""What an operator meets, on a real SuperLink: a stop, an outage, and a large model."""

import os
import re
import socket
import threading
from contextlib import closing, suppress

import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import simulate
from flwr_fjdgd.links.addresses import free_port
from simulations.flower_apps import Deployment
from tests.flower.deployed import SLOW, checkpoints, finished, wait_for

pytestmark = [pytest.mark.flower, pytest.mark.deployed, pytest.mark.xdist_group("operations")]
SETTINGS = {"num_agents": 4, "min_nodes": 2, "transport": "direct", "dtype": "float64"} | SLOW
MODEL_BYTES = int(os.environ.get("FJDGD_TEST_MEGABYTES", 20)) * 10**6
BYTES_PER_UNIT = 4 * 17  # 15 weights in, a bias and a weight out.


class Cable:
    """Leads to the SuperLink while it is plugged in."""

    def __init__(self, target):
        self.target, self.port, self.is_plugged = target, free_port(), True
        self.socket = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self.accept, daemon=True).start()

    def close(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def accept(self):
        with suppress(OSError):
            while near := self.socket.accept()[0]:
                far = socket.create_connection(("127.0.0.1", self.target))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self.pump, args=ends, daemon=True).start()

    def pump(self, source, sink):
        with source, suppress(OSError):
            while (data := source.recv(2**20)) and self.is_plugged:
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def deployment(preloaded):
    with Deployment() as deployment:
        deployment.cable = deployment.enter_context(closing(Cable(deployment.port)))
        for number in range(2):
            deployment.add_node(via=deployment.cable.port, partition_id=number)
        yield deployment


def assert_as_in_process(run, settings, atol=1e-12):
    assert_allclose(run.models["weight"], simulate(**settings).models["weight"], rtol=0, atol=atol)


def under_way(deployment, out, **settings):
    earlier = checkpoints(deployment, node=1)
    process = deployment.train(out, **settings, checkpoint_every=20)
    (first, *_) = wait_for(lambda: checkpoints(deployment, node=1) - earlier, deployment, process)
    return process, first.parents[1]


def last_rounds(folder):
    return [
        max((int(p.stem.rpartition("-")[2]) for p in node.glob("agent-*.safetensors")), default=0)
        for node in folder.iterdir()
    ]


def test_the_relay_gives_the_in_process_models(deployment, tmp_path):
    settings = {"num_agents": 8, "min_nodes": 2, "dtype": "float64", "num_rounds": 2}
    run = finished(deployment, deployment.train(tmp_path, **settings), tmp_path)
    assert_as_in_process(run, settings)
    assert run.summary["missed"] == []


def test_flwr_stop_saves_the_same_round_on_each_node_and_the_run_resumes(deployment, tmp_path):
    settings = SETTINGS | {"compression": "sign"}
    process, folder = under_way(deployment, tmp_path, **settings, num_rounds=10**6)
    run = re.findall(r"started run (\d+)", deployment.log.read_text())[-1]
    deployment.spawn("flwr", "stop", run)
    wait_for(lambda: deployment.log.read_text().count("Stopped after round") >= 2, deployment)
    wait_for(lambda: process.poll() is not None, deployment)
    stopped, other = last_rounds(folder)
    assert stopped == other
    assert "Traceback" not in deployment.log.read_text()
    assert not list(folder.glob("*/link-*"))

    settings |= {"num_rounds": stopped + 10}
    run = finished(deployment, deployment.train(tmp_path, **settings, resume=True), tmp_path)
    assert_as_in_process(run, settings, atol=1e-9)
    assert run.summary["missed"] == []


def test_nodes_carry_on_without_the_superlink_and_their_results_are_gathered(deployment, tmp_path):
    settings = SETTINGS | {"num_rounds": 300}
    process, folder = under_way(deployment, tmp_path, **settings)
    deployment.cable.is_plugged = False
    try:
        wait_for(lambda: last_rounds(folder) == [300, 300], deployment, process)
        wait_for(lambda: "No node is connected" in deployment.log.read_text(), deployment, process)
    finally:
        deployment.cable.is_plugged = True
    run = finished(deployment, process, tmp_path)
    assert_as_in_process(run, settings)
    assert run.summary["missed"] == run.summary["lost-agents"] == []


@pytest.fixture(scope="module")
def large():
    settings = {"model": "mlp", "hidden_units": MODEL_BYTES // BYTES_PER_UNIT + 1}
    settings |= {"num_agents": 2, "min_nodes": 2, "num_rounds": 3, "step_size": 1e-5}
    settings |= {"samples_per_agent": 10, "trade_off": ""}
    return settings, simulate(**settings | {"num_rounds": 0}).models, simulate(**settings).models


@pytest.mark.parametrize("transport", ["direct", "relay"])
def test_a_large_model_gives_the_in_process_result(deployment, tmp_path, large, transport):
    settings, start, models = large
    assert sum(each[0].nbytes for each in models.values()) >= MODEL_BYTES
    process = deployment.train(tmp_path, **settings, transport=transport, neighbor_timeout=300)
    run = finished(deployment, process, tmp_path)
    assert run.summary["missed"] == run.summary["notes"] == []
    for key, model in models.items():  # Against how far training moved it.
        assert (run.models[key] - model).norm() < 0.01 * (model - start[key]).norm()
    assert not list(deployment.home.glob("fjdgd/*/*/state.safetensors"))
