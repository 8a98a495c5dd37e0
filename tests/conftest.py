import gc
import os
import shutil
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, settings

from flwr_fjdgd import cli
from simulations.hubs import LocalHub
from tests.flower.preloading import preloading
from tests.flower.threads import train  # noqa: F401
from tests.problem import Problem

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(1)  # The problems are tiny, and Flower's processes need the cores.

LONGEST_FILES = ["simulated", "operations", "deployed", "recipe", "tuned", "on_flower", "wheel"]
LONGEST_FILES += ["project", "python", "run", "auto_defense", "existing_apps", "defenses"]


def pytest_collection_modifyitems(items):
    """The workers begin with the longest files, so that none is left to the end."""
    places = {f"test_{name}.py": place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_collection_finish():
    gc.freeze()  # The collector need not go through all the libraries again and again.


def require(found, reason):
    """What a fresh machine may lack is a skip there, and a failure in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return found


@pytest.fixture(scope="session")
def mnist_dir():
    folder = Path(os.environ.get("FJDGD_DATA_DIR", "data")).absolute()
    require((folder / "MNIST").is_dir(), "needs MNIST: set FJDGD_DATA_DIR to a folder that has it")
    return folder


@pytest.fixture(scope="session")
def chromium():
    return require(shutil.which("chromium"), "needs chromium on PATH")


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    return Problem().write(tmp_path_factory.mktemp("problem"))


@pytest.fixture(scope="module")
def preloaded():
    with preloading():
        yield


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A hub on loopback, whose key a server in this process finds."""
    monkeypatch.setenv("FJDGD_HUB_KEY_FILE", str(tmp_path / "hub.key"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with LocalHub(tmp_path / "hub.key") as hub:
        yield hub


@pytest.fixture
def other_hub(hub):
    with LocalHub(hub.key_file) as other:
        yield other


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def fjdgd(capsys, monkeypatch, tmp_path):
    """Run the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **settings):
        sets = [f"--set={key}={value}" for key, value in settings.items()]
        monkeypatch.setattr(sys, "argv", ["fjdgd", *map(str, arguments), *sets])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            warnings.simplefilter("always", UserWarning)
            cli.main()
        return Finished(stopped.value.code, *capsys.readouterr())

    return run
