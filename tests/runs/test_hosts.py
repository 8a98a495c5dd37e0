"""Machines unlike this one: read-only, or with a GPU."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import flwr_fjdgd
from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.experiments.task_jobs import TaskJob
from flwr_fjdgd.runs import devices
from flwr_fjdgd.settings.model import Settings


@pytest.mark.slow
def test_an_install_where_nothing_can_be_written_trains(tmp_path):
    """A file stands where each cache would go, since root may write to a read-only folder."""
    package = tmp_path / "flwr_fjdgd"
    shutil.copytree(
        Path(flwr_fjdgd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    script = (
        "import sys, flwr_fjdgd\n"
        "flwr_fjdgd.simulate(num_agents=30, topology='complete', defense='auto', num_rounds=2)\n"
        "print(sys.modules['flwr_fjdgd.core.mixing.distances'].__file__)"
    )
    said = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | nowhere, timeout=300
    )
    assert Path(said.decode().strip()).is_relative_to(package)


@pytest.mark.parametrize(("nodes", "gpus"), [(1, 1), (3, 1), (4, 2), (3, 2), (2, 8), (100, 1)])
def test_ray_is_asked_for_gpus_so_that_all_nodes_fit(monkeypatch, tmp_path, nodes, gpus):
    def sizes(device):
        with TaskJob(tmp_path, Settings(device=device), nodes).as_flower_app() as app:
            return app.sizes

    monkeypatch.setattr(devices, "check_device", lambda device: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    share = sizes("cuda")["client-resources-num-gpus"]
    assert 0 < share <= 1
    assert int(1 / share) * gpus >= nodes
    assert "client-resources-num-gpus" not in sizes("cpu")
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES"):
        sizes("cuda:1")


def test_a_simulated_node_without_its_gpu_names_the_option():
    with pytest.raises(InputError, match="client-resources-num-gpus"):
        devices.check_device("cuda:99", is_simulated=True)


def test_a_device_without_float64_is_refused_before_it_trains(monkeypatch):
    def as_on_mps(tensor):
        raise TypeError("no float64")

    monkeypatch.setattr(torch.Tensor, "double", as_on_mps)
    with pytest.raises(InputError, match="has no float64"):
        simulate()
