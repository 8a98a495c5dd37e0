"""The transport on which neighbors connect to each other, by gRPC with mutual TLS.

What the links call a round is one exchange, and a training round may have several.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.stopping import Stopper
from flwr_fjdgd.links.stragglers import StaleTolerantLinks
from flwr_fjdgd.links.transport import Endpoint, PeerCarrier, Route, Transport
from flwr_fjdgd.links.wire import Format
from flwr_fjdgd.notes import log

LINKS: dict[str, type[Links]] = {"wait": Links, "last-message": StaleTolerantLinks}
LOG_SECONDS = 10.0


class Direct(Transport):
    """Each node listens on a port of its own, and dials those of its neighbors."""

    def __init__(self, neighbor_timeout: float, stragglers: str) -> None:
        self.timeout, self.kind = neighbor_timeout, LINKS[stragglers]

    def contact(self, end: Endpoint) -> Contact:
        return _identity(end).contact

    @contextmanager
    def connect(self, end: Endpoint, node: Node, route: Route) -> Iterator[PeerCarrier]:
        dtype = node.clients[0].stubbornness.numpy(force=True).dtype
        format, done = Format(end.run, node.width, dtype, node.codec), node.round * node.exchanges
        terms = self.timeout, route.stop, route.copies, route.pause
        with self.kind(_identity(end), route.peers, format, done, *terms) as links:
            yield (carrier := DirectCarrier(links))
        for address, cause in links.given_up.items():
            warnings.warn(
                f"Node {end.name!r} went on without its neighbor at {address} ({cause}). "
                "If that one was only slow, raise neighbor-timeout.",
                stacklevel=1,
            )
        for link in links.links:
            route.copies.update(link.copies)
            carrier.sent_bytes += link.sent_bytes
        carrier.reused_messages = links.reused
        if links.refused:
            log.warning("%d frames from neighbors were malformed.", links.refused)

    def stopper(self) -> Stopper:
        return Stopper()


class DirectCarrier(PeerCarrier):
    """Exchanges a node's messages with its neighbors over direct links."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self._logged = time.monotonic()

    def goes_on(self) -> bool:
        return self.links.goes_on()

    def was_stopped(self) -> bool:
        return self.links.was_stopped

    def is_paused(self) -> bool:
        return self.links.is_paused

    def peek(self, agents: Sequence[int]) -> list[Messages]:
        return self.links.peek(agents)

    def next_round(self, node: Node, last: int) -> int:
        if time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            log.info("FJ-DGD has done %d of %d", *node.progress(last))
        each = node.exchanges
        return (self.links.next_round(last * each, stride=each) - 1) // each + 1

    def carry(self, node: Node, messages: Sequence[Messages]) -> Sequence[Messages]:
        return self.links.exchange(in_agent_order(messages))


def _identity(end: Endpoint) -> Identity:
    """Return the node's key and address. Its neighbors know it by them after a restart too."""

    def create() -> str:
        listen, advertise = end.config.get("listen", "127.0.0.1:0"), end.config.get("advertise", "")
        identity = Identity.create(str(listen), str(advertise))
        identity.uses_proxy = end.config.get("use-proxy") is True
        return identity.model_dump_json()

    return Identity.model_validate_json(end.secret(create))
