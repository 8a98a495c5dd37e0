"""Links through a hub: the server's tickets for them, and a node's use of those."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import BaseModel

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.hub.dialing import Hubs
from flwr_fjdgd.hub.tickets import CERTIFICATE_VARIABLE, KEY_VARIABLE, Key
from flwr_fjdgd.hub.tunnels import Tunnels
from flwr_fjdgd.links.addresses import Address
from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.link import Peer, Tickets

OUTAGE_SECONDS = 60.0  # The least time that a hub is waited for.
RETURN_SECONDS = 10.0  # The least time that neighbors get to find a hub that is back.


class HubTerms(BaseModel):
    """What a node needs from the server to use a hub, besides the tickets for its neighbors."""

    certificate: str = ""  # The gate's, if the system does not trust it.
    orders: str = ""  # The ticket with which it answers the server's stop and pause orders.


class TicketOffice:
    """Issues a run's tickets on the server, with the hub's key."""

    def __init__(self, urls: Sequence[str]) -> None:
        """Read the key and the certificate that the environment names."""
        if not (key := os.environ.get(KEY_VARIABLE)):
            raise InputError(
                f"The server needs the hub's key. Start the SuperLink with {KEY_VARIABLE} set to "
                "the file that `fjdgd hub --key-file` has made."
            )
        self.urls, self.key, self.certificate = urls, Key.read(Path(key).expanduser()), ""
        if path := os.environ.get(CERTIFICATE_VARIABLE):
            self.certificate = _certificates_in(Path(path).expanduser())

    def tickets(self, own: Contact, other: Contact) -> Tickets:
        return Tickets(
            call=self.key.ticket(own.certificate, other.certificate, "call"),
            answer=self.key.ticket(other.certificate, own.certificate, "answer"),
        )

    def tunnels(self, nodes: Sequence[Contact]) -> Tunnels:
        """Return the server's tunnels. If the run names no hub, they lead to a node's."""
        urls = self.urls or next((node.hubs for node in nodes if node.hubs), ())
        return Tunnels(Hubs(urls, self.certificate))


class Passages:
    """A node's neighbors, as it reaches them: those with tickets through a hub."""

    def __init__(self, peers: Sequence[Peer], tunnels: Tunnels | None, timeout: float) -> None:
        self._tunnels, self._timeout = tunnels, timeout
        self.peers = [self._through_hub(peer) for peer in peers]

    def fault(self, peer: Peer) -> str:
        """Return why the hub for this neighbor cannot be reached now, or ""."""
        tickets = peer.tickets
        if not (tickets and self._tunnels):
            return ""
        outages = map(self._tunnels.outage, (tickets.call, tickets.answer))
        return next((each.fault for each in outages if each and each.lasts), "")

    def excused_until(self, peer: Peer) -> float:
        """Return the time until which a neighbor's silence may be the hub's fault."""
        if not (peer.tickets and self._tunnels):
            return -math.inf
        outages = map(self._tunnels.outage, (peer.tickets.call, peer.tickets.answer))
        ends = (
            each.began + max(self._timeout, OUTAGE_SECONDS)
            if each.lasts
            else each.ended + max(self._timeout, RETURN_SECONDS)
            for each in filter(None, outages)
        )
        return max(ends, default=-math.inf)

    def lost_hub(self, now: float) -> str:
        """Return the fault of a hub that has been waited for in vain, or ""."""
        faults = (self.fault(peer) for peer in self.peers if now > self.excused_until(peer))
        return next(filter(None, faults), "")

    def _through_hub(self, peer: Peer) -> Peer:
        if not (peer.tickets and self._tunnels):
            return peer
        contact = tunneled(peer.contact, self._tunnels, peer.tickets.call)
        return peer.model_copy(update={"contact": contact})


@contextmanager
def passages(
    identity: Identity, peers: Sequence[Peer], terms: HubTerms | None, timeout: float
) -> Iterator[Passages]:
    """Open the tunnels that lead to a node's neighbors, and from them and the server to it."""
    if not (terms and identity.contact.hubs):
        yield Passages(peers, None, timeout)
        return
    own = Address.parse(identity.listen)
    host = own.host if not own.is_wildcard else "::1" if ":" in own.host else "127.0.0.1"
    with Tunnels(Hubs(identity.contact.hubs, terms.certificate)) as tunnels:
        answered = [terms.orders, *(peer.tickets.answer for peer in peers if peer.tickets)]
        for ticket in filter(None, answered):
            tunnels.answer(ticket, host, own.port or 0)
        yield Passages(peers, tunnels, timeout)


def tunneled(contact: Contact, tunnels: Tunnels, ticket: str) -> Contact:
    """Return the contact by which another end is dialed through a hub."""
    way = {"address": tunnels.hubs.url_for(ticket), "tunnel": tunnels.call(ticket)}
    return contact.model_copy(update=way)


def _certificates_in(path: Path) -> str:
    """Return a file's certificates, and never a private key that it may hold too."""
    try:
        found = x509.load_pem_x509_certificates(path.read_bytes())
    except (OSError, ValueError):
        raise InputError(
            f"{CERTIFICATE_VARIABLE} names {path}, where no certificate can be read. Give it the "
            "gate's certificate, as PEM."
        ) from None
    return "".join(each.public_bytes(Encoding.PEM).decode() for each in found)
