"""Direct links as the carrier of a node's rounds. The links count exchanges, not rounds."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.wire import Format

LOG_SECONDS = 10.0

log = logging.getLogger("flwr")


class DirectCarrier:
    def __init__(self, links: Links) -> None:
        self.links = links
        self._logged = time.monotonic()

    def next_round(self, node: Node, last: int) -> int:
        if time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            log.info("FJ-DGD round %d of %d", node.round, last)
        each = node.exchanges
        return (self.links.next_round(last * each, stride=each) - 1) // each + 1

    def carry(self, node: Node, mail: Sequence[Mail]) -> Sequence[Mail]:
        return self.links.exchange(in_agent_order(mail))


@contextmanager
def direct_links(
    node: Node, identity: Identity, peers: Sequence[Peer], run: int, timeout: float
) -> Iterator[DirectCarrier]:
    dtype = node.clients[0].stubbornness.numpy(force=True).dtype
    format = Format(run, node.width, dtype)
    with Links(identity, peers, format, node.round * node.exchanges, timeout) as links:
        yield DirectCarrier(links)
    if links.refused:
        log.warning("%d frames from neighbors were malformed or out of turn.", links.refused)
