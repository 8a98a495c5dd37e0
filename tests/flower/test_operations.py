"""What an operator meets, on a real SuperLink: a stop, an outage, and a large model."""

import json
import os
import re
from contextlib import closing

import numpy as np
import pytest
from flwr.app import ArrayRecord
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, load_arrays, simulate
from simulations.flower_apps import Deployment, write_project
from simulations.hubs import LocalHub
from tests.flower.cable import Cable
from tests.flower.deployed import SLOW, checkpoints, finished, wait_for
from tests.flower.linked_app import WIDTH, Calls, newer_app
from tests.flower.local_grid import LocalGrid

pytestmark = [pytest.mark.flower, pytest.mark.deployed, pytest.mark.xdist_group("operations")]
SETTINGS = {"num_agents": 4, "min_nodes": 2, "transport": "direct", "dtype": "float64"} | SLOW
MODEL_BYTES = int(os.environ.get("FJDGD_TEST_MEGABYTES", 20)) * 10**6
BYTES_PER_UNIT = 4 * 17  # 15 weights in, a bias and a weight out.


@pytest.fixture(scope="module")
def deployment(preloaded):
    with Deployment() as deployment:
        deployment.cable = deployment.enter_context(closing(Cable(deployment.port)))
        for number in range(2):
            deployment.add_node(via=deployment.cable.port, partition_id=number, share_models=True)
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
    stops = deployment.log.read_text().count("Stopped after")
    deployment.spawn("flwr", "stop", run)
    wait_for(lambda: deployment.log.read_text().count("Stopped after") >= stops + 2, deployment)
    wait_for(lambda: process.poll() is not None, deployment)
    stopped, other = last_rounds(folder)
    assert stopped == other
    assert "Traceback" not in deployment.log.read_text()
    assert not list(folder.glob("*/link-*"))

    settings |= {"num_rounds": stopped + 10}
    run = finished(deployment, deployment.train(tmp_path, **settings, resume=True), tmp_path)
    assert_as_in_process(run, settings, atol=1e-9)
    assert run.summary["missed"] == []


def test_flwr_stop_reaches_an_app_through_the_hub_and_it_resumes(deployment, tmp_path):
    def start(rounds, **more):
        settings = {"transport": "hub", "hub": hub.url, "out_dir": str(tmp_path / "out")} | more
        parts = (f"tests.flower.linked_app:newer_{end}" for end in ("server", "client"))
        config = {"rounds": rounds, "settings": json.dumps(settings)}
        return deployment.run(write_project(tmp_path, *parts, config))

    earlier, stops = checkpoints(deployment, node=1), deployment.log.read_text().count("Stopped af")
    with LocalHub(deployment.hub_key) as hub:
        process = start(20_000)
        first, *_ = wait_for(lambda: checkpoints(deployment, 1) - earlier, deployment, process)
        deployment.spawn(
            "flwr", "stop", re.findall(r"started run (\d+)", deployment.log.read_text())[-1]
        )
        wait_for(lambda: deployment.log.read_text().count("Stopped af") >= stops + 2, deployment)
        wait_for(lambda: process.poll() is not None, deployment)
        stopped, other = last_rounds(first.parents[1])
        run = finished(deployment, start(3, resume=True), tmp_path / "out")
    assert stopped == other == run.summary["rounds"] - 3
    configs = [{"partition-id": node, "share-models": True} for node in range(2)]
    grid = LocalGrid(newer_app(Calls()), tmp_path / "nodes", configs)
    (relayed := FJDGD()).start(grid, ArrayRecord([np.zeros(WIDTH)]), stopped + 3)
    for name, model in relayed.models.items():
        assert_allclose(load_arrays(tmp_path / "out", name)["0"].numpy(), model["0"].numpy())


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
