"""A real SuperLink with SuperNodes on loopback, for experiments and tests."""

import json
import subprocess
from pathlib import Path

from flwr_fjdgd.config import Scalar, Settings
from flwr_fjdgd.flower.scaffold import write_app
from flwr_fjdgd.flower.superlink import SuperLink, free_port


class Deployment(SuperLink):
    def __init__(self) -> None:
        super().__init__(
            simulation=False,
            environment={"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parents[1])},
        )
        self.app = self.home / "app"
        write_app(self.app, Settings())

    def add_node(self, **config: Scalar) -> subprocess.Popen[bytes]:
        """Closing the returned process's `stdin` kills the node, as a crash would."""
        pairs = (f"{key.replace('_', '-')}={json.dumps(value)}" for key, value in config.items())
        return self.spawn(
            *("flower-supernode", "--insecure", "--superlink", f"127.0.0.1:{self.port}"),
            *("--host", "127.0.0.1", "--port", str(free_port()), "--node-config", " ".join(pairs)),
        )

    def train(self, out: Path, **settings: Scalar) -> subprocess.Popen[bytes]:
        config = {key.replace("_", "-"): value for key, value in settings.items()}
        return self.run(self.app, config | {"out-dir": str(out)})
