"""Flower's app processes, forked from one that has imported the large libraries.

Flower starts a process for each deployed message, and nearly all of its time goes to importing
torch. Here each still has its own process and imports this package anew. The tests of the docs'
recipes and of the example do without this.
"""

import os
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

from flwr_fjdgd.experiments.superlink import SuperLink
from simulations.flower_apps import Deployment
from tests.flower.deployed import wait_for

SERVER = Path(__file__).with_name("fork_server.py")
PROGRAMS = ("flwr-clientapp", "flwr-serverapp")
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
        return environment | {"PATH": f"{host.home}{os.pathsep}{environment['PATH']}"}

    # A deployment that is not entered starts no SuperLink, and lends its environment and cleanup.
    with closing(Deployment()) as host:
        address = str(host.home / "socket")
        for name in PROGRAMS:
            (host.home / name).write_text(STUB.format(python=sys.executable, address=address))
            (host.home / name).chmod(0o700)
        server = host.spawn(sys.executable, "-P", str(SERVER), address, *PROGRAMS)
        wait_for(lambda: "ready" in host.log.read_text().splitlines(), host, server)
        with patch.object(SuperLink, "_isolation", with_stubs):
            yield
