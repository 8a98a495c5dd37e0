"""Frames that take longer than the time-out, and the causes of those that never come."""

import socket
import threading
import time
from contextlib import suppress

import networkx as nx
import numpy as np
import pytest
import torch

from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links import links as module
from flwr_fjdgd.links.addresses import Address
from flwr_fjdgd.links.wire import CHUNK_BYTES
from tests.links.test_faults import Nodes, swap
from tests.links.victim import FORMAT


def throttle(listener, target, bytes_a_second):
    def pump(source, sink):
        with source, suppress(OSError):
            while data := source.recv(2**14):
                time.sleep(len(data) / bytes_a_second)
                sink.sendall(data)

    with suppress(OSError):
        while near := listener.accept()[0]:
            with suppress(ConnectionError):
                far = socket.create_connection(target)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()
                continue
            near.close()


@pytest.mark.slow
def test_a_frame_that_is_arriving_is_waited_for():
    nodes, width = Nodes(nx.path_graph(2)), 1_500_000
    rows = torch.randn(2, 1, width)

    def work(me):
        with nodes.open(me, format=FORMAT._replace(width=width), timeout=1) as links:
            return [
                links.exchange(Messages(np.array([me]), rows[me] + n))[0].values for n in (0, 1)
            ]

    with socket.create_server(("127.0.0.1", 0)) as listener:
        target = Address.parse(nodes.identities[0].listen)
        threading.Thread(target=throttle, args=(listener, target, 1.5e6), daemon=True).start()
        nodes.identities[0].contact.address = f"127.0.0.1:{listener.getsockname()[1]}"
        heard = nodes.each(work)
        listener.shutdown(socket.SHUT_RDWR)
    assert rows[0].nbytes > 20 * CHUNK_BYTES
    for me in (0, 1):
        assert torch.equal(torch.stack(heard[me]), torch.stack([rows[1 - me], rows[1 - me] + 1]))


def test_why_a_neighbor_was_not_reached_is_logged_once_and_kept(monkeypatch, caplog):
    monkeypatch.setattr(module, "STARTUP_SECONDS", 2)
    nodes = Nodes(nx.path_graph(2))
    with caplog.at_level("INFO", "flwr"), nodes.open(0, timeout=0.1) as links:
        assert swap(links, 0) == {}
    ((neighbor, cause),) = links.given_up.items()
    assert nodes.identities[1].listen in neighbor and cause.startswith("UNAVAILABLE")
    assert caplog.text.count("No link to") == 1
