"""Flower's programs and Ray's workers, forked from a process that has imported the libraries.

Flower starts a process for each deployed message and each simulated node, and nearly all of its
time goes to imports. Here each still has its own process and imports this package anew. The tests
that start Flower through a command in a subprocess do without this.
"""

import os
import sys
import sysconfig
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

from flwr_fjdgd.experiments.superlink import SuperLink
from simulations.flower_apps import Deployment
from tests.flower.deployed import wait_for

SERVER = Path(__file__).with_name("fork_server.py")
PROGRAMS = ("flower-superlink", "flower-supernode", "flower-superexec")
PROGRAMS += ("flwr", "flwr-clientapp", "flwr-serverapp", "flwr-simulation")
LIBRARIES = ("flwr.cli.app", "flwr.superlink.cli", "flwr.supernode.cli")
LIBRARIES += ("torch", "numpy.random", "scipy.sparse.csgraph", "networkx", "numba")
RAY = {
    "RAY_RUNTIME_ENV_HOOK": "tests.flower.fork_server.with_forked_workers",
    "RAY_enable_worker_prestart": "0",  # Flower's actors cannot use the workers started ahead.
    "RAY_prestart_worker_first_driver": "0",
}
STUB = """#!{python} -IS
import json, os, socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect({address!r})
socket.send_fds(server, [b" "], [0, 1, 2, os.open("/proc/self/ns/net", os.O_RDONLY)])
call = [{script!r} + sys.argv[1:], dict(os.environ), os.getcwd()]
server.sendall(json.dumps(call).encode() + b"\\n")
server.recv(1)
"""


@contextmanager
def preloading():
    """Have each SuperLink that is made meanwhile, and its nodes, find stubs of the programs."""
    isolation = SuperLink._isolation

    def with_stubs(superlink):
        environment = isolation(superlink)
        return environment | RAY | {"PATH": f"{host.home}{os.pathsep}{environment['PATH']}"}

    # A deployment that is not entered starts no SuperLink, and lends its environment and cleanup.
    with closing(Deployment()) as host:
        address = str(host.home / "socket")
        scripts = {name: [str(Path(sysconfig.get_path("scripts"), name))] for name in PROGRAMS}
        for name, script in (scripts | {"forked-python": []}).items():
            stub = STUB.format(python=sys.executable, address=address, script=script)
            (host.home / name).write_text(stub)
            (host.home / name).chmod(0o700)
        server = host.spawn(sys.executable, "-P", str(SERVER), address, *LIBRARIES)
        wait_for(lambda: "ready" in host.log.read_text().splitlines(), host, server)
        with patch.object(SuperLink, "_isolation", with_stubs):
            yield
