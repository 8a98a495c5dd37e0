"""A TCP relay on loopback, which can be unplugged or listened to."""

import socket
import threading
from contextlib import suppress

from flwr_fjdgd.links.addresses import free_port


class Cable:
    """Leads to a port while it is plugged in."""

    capture = None  # A list that gets all bytes.

    def __init__(self, target):
        self.target, self.port, self.is_plugged = target, free_port(), True
        self.socket = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self.accept, daemon=True).start()

    def close(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def accept(self):
        with suppress(OSError):
            while near := self.socket.accept()[0]:
                far = socket.create_connection(("127.0.0.1", self.target))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self.pump, args=ends, daemon=True).start()

    def pump(self, source, sink):
        with source, suppress(OSError):
            while (data := source.recv(2**20)) and self.is_plugged:
                if self.capture is not None:
                    self.capture.append(data)
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
