"""A temporary SuperLink on loopback, which shares nothing with the user's and leaves no files."""

import os
import site
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Self

import tomli_w
from rich.text import Text

from flwr_fjdgd.errors import RunError
from flwr_fjdgd.experiments import supervisor
from flwr_fjdgd.links.addresses import free_port
from flwr_fjdgd.settings.model import Scalar

STARTUP_SECONDS = 120


class SuperLink(ExitStack):
    """A context manager that runs a temporary SuperLink, with its own home folder and port.

    Leaving the context ends the SuperLink and everything begun with `spawn`.
    """

    def __init__(
        self,
        simulation: bool,
        environment: Mapping[str, str] | None = None,
        folder: Path | None = None,
    ) -> None:
        """Prepare the SuperLink. `folder` is the working directory of the apps that it runs."""
        super().__init__()
        self.simulation, self.folder = simulation, folder
        self.port = free_port()
        self.home = Path(
            self.enter_context(
                tempfile.TemporaryDirectory(prefix="fjdgd-", ignore_cleanup_errors=True)
            )
        )
        self.log = self.home / "log.txt"
        self.environment = {**os.environ, **self._isolation(), **(environment or {})}
        self.connect({"insecure": True})

    def connect(self, security: Mapping[str, Scalar]) -> None:
        """Tell `flwr run` how to reach this SuperLink."""
        connection = {"address": f"127.0.0.1:{self.port}", **security}
        config = {"superlink": {"default": "own", "own": connection}}
        (self.home / "config.toml").write_text(tomli_w.dumps(config))

    def _isolation(self) -> dict[str, str]:
        # Unless its home holds this file, Ray asks cloud metadata servers where it is running.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        return {
            "HOME": str(self.home),
            "USERPROFILE": str(self.home),  # The home folder on Windows.
            "PYTHONUSERBASE": site.getuserbase(),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
            "PYTHONUNBUFFERED": "1",
            "PYTHONIOENCODING": "utf-8",  # The encoding of the log.
            "FLWR_HOME": str(self.home),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Has Ray use the loopback address.
            # Messages up to this size skip Ray's object store, which is slow for small objects.
            "RAY_max_direct_call_object_size": str(2**21),
        }

    def __enter__(self) -> Self:
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            options = ["--insecure", "--host", "127.0.0.1", "--port", str(self.port)]
            if self.simulation:
                options.append("--simulation")
            process = self.spawn("flower-superlink", *options)
            deadline = time.monotonic() + STARTUP_SECONDS
            while not self._is_listening():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RunError(
                        f"Flower's SuperLink did not start. It said:\n{self.last_words()}"
                    )
                time.sleep(0.1)
            on_failure.pop_all()
        return self

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def spawn(self, *command: str) -> subprocess.Popen[bytes]:
        """Start a command that writes to the log. Closing its `stdin` kills it."""
        log = self.enter_context(self.log.open("ab"))
        return self.enter_context(supervised(command, self.environment, log, self.folder))

    def run(
        self, app: Path, config: Mapping[str, Scalar] | None = None, **federation: float
    ) -> subprocess.Popen[bytes]:
        """Start `flwr run --stream`. `federation` sizes a simulation, as in num_supernodes=2."""
        command = ["flwr", "run", str(app), "--stream"]
        if config:
            (self.home / "run.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
            command += ["--run-config", str(self.home / "run.toml")]
        if federation:
            sizes = (f"{key.replace('_', '-')}={value}" for key, value in federation.items())
            command += ["--federation-config", " ".join(sizes)]
        return self.spawn(*command)

    def last_words(self, lines: int = 15) -> str:
        return last_lines(self.log, lines)


def supervised(
    command: Sequence[str],
    environment: Mapping[str, str],
    output: IO[bytes] | int,
    folder: Path | None = None,
) -> subprocess.Popen[bytes]:
    """Start a command that ends, with all that it has started, once its `stdin` is closed."""
    return subprocess.Popen(
        [sys.executable, "-P", supervisor.__file__, *command],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=subprocess.STDOUT,
        env=environment,
        cwd=folder,
        start_new_session=True,  # Ctrl-C is for the parent to handle.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # On Windows.
    )


def last_lines(log: Path, count: int = 15) -> str:
    lines = log.read_text("utf-8", "replace").splitlines()[-count:]
    return Text.from_ansi("\n".join(lines)).plain
