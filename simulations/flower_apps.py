"""Real Flower on loopback, simulated or deployed, for experiments and tests."""

import gzip
import json
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import tomli_w

from flwr_fjdgd.errors import RunError
from flwr_fjdgd.experiments.scaffold import write_app
from flwr_fjdgd.experiments.superlink import SuperLink
from flwr_fjdgd.hub.tickets import KEY_VARIABLE
from flwr_fjdgd.links.addresses import free_port
from flwr_fjdgd.settings.model import Scalar, Settings

ROOT = Path(__file__).parents[1]


def unpack_mnist(data_dir: Path, copy: Path) -> Path:
    """torchvision reads only unpacked files, and the data folder may be read-only."""
    (copy / "MNIST/raw").mkdir(parents=True, exist_ok=True)
    for packed in data_dir.glob("MNIST/raw/*.gz"):
        if not (file := copy / "MNIST/raw" / packed.stem).exists():
            file.write_bytes(gzip.decompress(packed.read_bytes()))
    return copy


def write_project(parent: Path, server: str, client: str, config: Mapping[str, Scalar]) -> Path:
    """Write an app of two components into a new folder. Its config names a file `result` there."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    app = {
        "publisher": "local",
        "components": {"serverapp": server, "clientapp": client},
        "config": {**config, "result": str(folder / "result")},
    }
    project = {"project": {"name": "trial", "version": "1.0.0"}, "tool": {"flwr": {"app": app}}}
    (folder / "pyproject.toml").write_text(tomli_w.dumps(project), encoding="utf-8")
    return folder


class Simulation(SuperLink):
    def __init__(self, folder: Path | None = None) -> None:
        """Apps write their run folders under `folder`, and by default leave none behind."""
        super().__init__(simulation=True, environment={"PYTHONPATH": str(ROOT)})
        self.folder = folder or self.home

    def output(
        self, app: Path, config: Mapping[str, Scalar] | None = None, nodes: int = 2, **sizes: int
    ) -> str:
        """Run an app, and return what it printed."""
        before = self.log.stat().st_size
        self.run(app, config, num_supernodes=nodes, client_resources_num_cpus=1, **sizes).wait(3600)
        return self.log.read_bytes()[before:].decode()

    def result(
        self, server: str, client: str, config: Mapping[str, Scalar], nodes: int, **sizes: int
    ) -> str:
        """Run two components, and return what the server wrote to the file `result`."""
        folder = write_project(self.home, server, client, config)
        said = self.output(folder, None, nodes, **sizes)
        if not (folder / "result").exists():
            raise RunError(f"The app failed. It said:\n{said}")
        return (folder / "result").read_text()


class Deployment(SuperLink):
    def __init__(self) -> None:
        super().__init__(
            simulation=False,
            environment={"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)},
        )
        self.app, self.hub_key = self.home / "app", self.home / "hub.key"
        self.environment |= {KEY_VARIABLE: str(self.hub_key), "no_proxy": "127.0.0.1"}
        write_app(self.app, Settings())

    def add_node(self, *options: str, via: int = 0, **config: Scalar) -> subprocess.Popen[bytes]:
        """Closing the returned process's `stdin` kills the node, as a crash would.

        `via` is a port that leads to the SuperLink's.
        """
        pairs = (f"{key.replace('_', '-')}={json.dumps(value)}" for key, value in config.items())
        return self.spawn(
            *("flower-supernode", "--insecure", "--superlink", f"127.0.0.1:{via or self.port}"),
            *("--host", "127.0.0.1", "--port", str(free_port()), "--node-config", " ".join(pairs)),
            *options,
        )

    def train(self, out: Path, **settings: Scalar) -> subprocess.Popen[bytes]:
        config = {key.replace("_", "-"): value for key, value in settings.items()}
        return self.run(self.app, config | {"out-dir": str(out)})
