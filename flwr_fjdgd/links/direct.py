"""The transports on which neighbors talk to each other, by gRPC with mutual TLS.

What the links call a round is one exchange, and a training round may have several.
"""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.hub.dialing import checked_url
from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.passage import HubTerms, Passages, TicketOffice, passages
from flwr_fjdgd.links.probing import Probe, Prober, Way
from flwr_fjdgd.links.stopping import Stopper
from flwr_fjdgd.links.stragglers import StaleTolerantLinks
from flwr_fjdgd.links.transport import Endpoint, PeerCarrier, Route, Transport
from flwr_fjdgd.links.wire import CHUNK_BYTES, Format
from flwr_fjdgd.names import split_list
from flwr_fjdgd.notes import log

LINKS: dict[str, type[Links]] = {"wait": Links, "last-message": StaleTolerantLinks}
LOG_SECONDS = 10.0


class Direct(Transport):
    """Each node listens on a port of its own, and dials those of its neighbors."""

    ways: Sequence[Way] = ("direct",)
    hubs: Sequence[str] = ()

    def __init__(self, neighbor_timeout: float, stragglers: str) -> None:
        self.timeout, self.kind = neighbor_timeout, LINKS[stragglers]

    def contact(self, end: Endpoint) -> Contact:
        return self._identity(end).contact

    def check(self, end: Endpoint, peers: Sequence[Peer], hub: HubTerms | None) -> list[Probe]:
        for peer in peers:
            end.audit.record(peer.name, "link check", [bytes(CHUNK_BYTES)] * 2)
        with passages(identity := self._identity(end), peers, hub, self.timeout) as ways:
            return Prober(identity, ways).run()

    @contextmanager
    def connect(self, end: Endpoint, node: Node, route: Route) -> Iterator[PeerCarrier]:
        dtype = node.clients[0].stubbornness.numpy(force=True).dtype
        format, done = Format(end.run, node.width, dtype, node.codec), node.round * node.exchanges
        identity, terms = self._identity(end), (self.timeout, route.stop, route.copies, route.pause)
        with (
            passages(identity, route.peers, route.hub, self.timeout) as ways,
            self.kind(
                identity, ways.peers, format, done, *terms, ways.excused_until, end.audit
            ) as links,
        ):
            yield (carrier := LinkCarrier(links, ways))
            carrier.look_for_hub()  # It may have been lost in the last round.
        for neighbor, cause in () if carrier.lost_hub() else links.given_up.items():
            warnings.warn(
                f"Node {end.name!r} went on without its neighbor {neighbor} ({cause}). "
                "If that one was only slow, raise neighbor-timeout.",
                stacklevel=1,
            )
        for link in links.links:
            route.copies.update(link.copies)
            carrier.sent_bytes += link.sent_bytes
        carrier.reused_messages = links.reused
        if links.refused:
            log.warning("%d frames from neighbors were malformed.", links.refused)

    def stopper(self, nodes: Sequence[Contact]) -> Stopper:
        has_hub = any(node.hubs for node in nodes)
        return Stopper("direct" in self.ways, TicketOffice(self.hubs) if has_hub else None)

    def _identity(self, end: Endpoint) -> Identity:
        """Return the node's key and address. Its neighbors know it by them after a restart too."""
        secret = end.secret(lambda: self._new_identity(end.config).model_dump_json())
        return Identity.model_validate_json(secret)

    def _new_identity(self, config: Mapping[str, Any]) -> Identity:
        listen, advertise = config.get("listen", "127.0.0.1:0"), config.get("advertise", "")
        identity = Identity.create(str(listen), str(advertise))
        identity.uses_proxy = config.get("use-proxy") is True
        return identity


class Auto(Direct):
    """Each pair has a direct link if it can, or else the hub. With neither, the relay serves."""

    ways: Sequence[Way] = ("direct", "hub")
    falls_back = True

    def __init__(self, neighbor_timeout: float, stragglers: str, hub: Sequence[str]) -> None:
        super().__init__(neighbor_timeout, stragglers)
        self.hubs = [checked_url(url) for url in hub]

    def _identity(self, end: Endpoint) -> Identity:
        identity, own = super()._identity(end), split_list(str(end.config.get("hub", "")))
        identity.contact.hubs = tuple(map(checked_url, own or self.hubs))
        if not (identity.contact.hubs or self.falls_back):
            raise InputError(
                "transport=hub needs the hub's URL. Set hub=wss://HOST/hub for the run, or in the "
                "node's config."
            )
        return identity


class ThroughHub(Auto):
    """Each node only dials out, to a hub. It listens on loopback alone, for its own tunnels."""

    ways = ("hub",)
    falls_back = False

    def _new_identity(self, config: Mapping[str, Any]) -> Identity:
        return Identity.create()


class LinkCarrier(PeerCarrier):
    """Exchanges a node's messages with its neighbors over links."""

    def __init__(self, links: Links, ways: Passages) -> None:
        self.links, self.ways = links, ways
        self._logged, self._lost_hub = time.monotonic(), ""

    def goes_on(self) -> bool:
        self.look_for_hub()
        return not self._lost_hub and self.links.goes_on()

    def look_for_hub(self) -> None:
        self._lost_hub = self._lost_hub or self.ways.lost_hub(time.monotonic())

    def lost_hub(self) -> str:
        return self._lost_hub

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
