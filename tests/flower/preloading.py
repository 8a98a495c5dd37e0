"""Flower's app processes, forked from one that has imported the large libraries.

Flower starts a process for each deployed message, and nearly all of its time goes to importing
torch. Here each still has its own process and imports this package anew. The tests of the docs'
recipes and of the example do without this.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from flwr_fjdgd.launch import supervisor
from flwr_fjdgd.launch.superlink import SuperLink

SERVER = Path(__file__).with_name("fork_server.py")
PROGRAMS = ("flwr-clientapp", "flwr-serverapp")
# What the libraries read as they are imported.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "PYTHONPATH": str(Path(__file__).parents[2]),
}
STUB = """#!{python} -IS
import json, os, socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect({address!r})
socket.send_fds(server, [b" "], [0, 1, 2])
server.sendall(json.dumps([sys.argv, dict(os.environ), os.getcwd()]).encode() + b"\\n")
server.recv(1)
"""


@contextmanager
def preloading():
    """Have each SuperLink that is made meanwhile, and its nodes, find stubs of the programs."""
    isolation = SuperLink._isolation

    def with_stubs(superlink):
        environment = isolation(superlink)
        return environment | {"PATH": folder + os.pathsep + environment["PATH"]}

    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/socket"
        for name in PROGRAMS:
            Path(folder, name).write_text(STUB.format(python=sys.executable, address=address))
            Path(folder, name).chmod(0o700)
        command = [sys.executable, "-uP", SERVER, address, *PROGRAMS]
        with (
            subprocess.Popen(
                [sys.executable, "-P", supervisor.__file__, *command],
                env=os.environ | ENVIRONMENT,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            ) as server,
            patch.object(SuperLink, "_isolation", with_stubs),
        ):
            assert server.stdout.readline() == b"ready\n"
            yield
