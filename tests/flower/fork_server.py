"""Run the named programs for the stubs of preloading.py, each time in a new fork."""

import gc
import json
import os
import socket
import socketserver
import sys
import threading
from importlib import import_module, metadata
from pathlib import Path

LIBRARIES = ("torch", "scipy.sparse.csgraph", "networkx", "numba")


class Launch(socketserver.StreamRequestHandler):
    """Takes over a stub's streams, arguments and environment, and ends if the stub is killed."""

    def handle(self):
        for number, stream in enumerate(socket.recv_fds(self.request, 1, 3)[1]):
            os.dup2(stream, number)
        sys.argv, environment, folder = json.loads(self.rfile.readline())
        os.environ.clear()
        os.environ.update(environment)
        os.chdir(folder)
        threading.Thread(target=self.end_with_the_stub, daemon=True).start()
        self.server.programs[Path(sys.argv[0]).name]()

    def end_with_the_stub(self):
        self.request.recv(1)
        os._exit(1)


class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    pass


if __name__ == "__main__":
    address, *names = sys.argv[1:]
    server, scripts = Server(address, Launch), metadata.entry_points(group="console_scripts")
    server.programs = {name: scripts[name].load() for name in names}
    for library in LIBRARIES:
        import_module(library)
    gc.freeze()
    print("ready")
    server.serve_forever()
