"""Run scripts for the stubs of preloading.py, each time in a new fork."""

import ctypes
import gc
import json
import os
import runpy
import shutil
import signal
import socket
import socketserver
import sys
import threading
from importlib import import_module

REGISTRY = "FLWR_SUPERGRID_API_URL"


def with_forked_workers(runtime_env):
    """Ray's hook for the environment of a job."""
    return {**runtime_env, "py_executable": shutil.which("forked-python")}


class Launch(socketserver.StreamRequestHandler):
    """Takes over a stub's streams, network, arguments and environment, and ends with it."""

    def handle(self):
        os.setsid()
        *streams, network = socket.recv_fds(self.request, 1, 4)[1]
        if os.fstat(network).st_ino != os.stat("/proc/self/ns/net").st_ino:
            assert not ctypes.CDLL(None).setns(network, 0)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        sys.argv, environment, folder = json.loads(self.rfile.readline())
        os.environ.clear()
        os.environ.update(self.server.set_by_imports | environment)
        os.chdir(folder)
        sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
        for name, module in sys.modules.items():  # Flower reads this one when it is imported.
            if name.startswith("flwr.") and REGISTRY in vars(module) and REGISTRY in environment:
                setattr(module, REGISTRY, environment[REGISTRY])
        sys.modules["numpy"].random.seed()  # Or all forks would draw the same numbers.
        sys.modules["torch"].default_generator.seed()
        threading.Thread(target=self.end_with_the_stub, daemon=True).start()
        runpy.run_path(sys.argv[0], run_name="__main__")

    def end_with_the_stub(self):
        self.request.recv(1)
        os.killpg(0, signal.SIGKILL)  # With the stubs that it has started, and so with their forks.


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = request_queue_size = 200


if __name__ == "__main__":
    address, *libraries = sys.argv[1:]
    server, given = Server(address, Launch), set(os.environ)
    for library in libraries:
        import_module(library)
    server.set_by_imports = {key: os.environ[key] for key in os.environ.keys() - given}
    gc.freeze()
    print("ready")
    server.serve_forever()
