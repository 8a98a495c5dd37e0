"""Stopping nodes that are on links, where no Flower message can reach them.

The server dials the nodes and sends a secret, of which they know only the hash. Each passes it on
to its neighbors, so the server needs to reach just one, and no neighbor can stop another by itself.
"""

import hashlib
import math
import secrets
from collections.abc import Sequence
from contextlib import ExitStack

from pydantic import BaseModel

from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.passage import HubTerms, TicketOffice, tunneled
from flwr_fjdgd.links.wire import SERVICE, STOP

TELLING_SECONDS = 2.5  # Flower ends a stopped ServerApp after 5.
MOST_DIALED = 32


def digest_of(secret: bytes | str) -> str:
    return hashlib.sha256(secret.encode() if isinstance(secret, str) else secret).hexdigest()


class StopVerifier(BaseModel):
    """What a node needs to verify a request to stop: the server's certificate and secret's hash."""

    certificate: str
    digest: str

    def is_given_by(self, secret: bytes) -> bool:
        return digest_of(secret) == self.digest


class Stopper:
    """Lets the server stop a run on links, by sending the nodes a secret they can verify."""

    def __init__(self, is_direct: bool = True, office: TicketOffice | None = None) -> None:
        """Prepare to dial the nodes directly, through the hub of an `office`, or both."""
        self._is_direct, self.office = is_direct, office
        self._identity, self._secret = Identity.new(), secrets.token_bytes(16)
        digest = digest_of(self._secret)
        self.order = StopVerifier(certificate=self._identity.contact.certificate, digest=digest)

    def stop(self, nodes: Sequence[Contact]) -> None:
        self.call(STOP, self._secret, nodes)

    def terms_for(self, node: Contact) -> HubTerms | None:
        if not self.office:
            return None
        ticket = self.office.tickets(node, self._identity.contact).answer
        return HubTerms(certificate=self.office.certificate, orders=ticket)

    def hub_fault(self, node: Contact) -> str:
        """Return why the server cannot reach the hub for its orders to a node, or ""."""
        if not self.office:
            return ""
        with self.office.tunnels([node]) as tunnels:
            return tunnels.probe(self.office.tickets(self._identity.contact, node).call)

    def call(self, method: str, order: bytes, nodes: Sequence[Contact]) -> bool:
        nodes = nodes[:: math.ceil(len(nodes) / MOST_DIALED) or 1]
        dialed = list(nodes) * self._is_direct
        with ExitStack() as stack:
            if (office := self.office) and (office.urls or any(node.hubs for node in nodes)):
                tunnels, own = stack.enter_context(office.tunnels(nodes)), self._identity.contact
                dialed += (tunneled(n, tunnels, office.tickets(own, n).call) for n in nodes)
            return tell(order, self._identity, dialed, method)


def tell(order: bytes, identity: Identity, nodes: Sequence[Contact], method: str = STOP) -> bool:
    """Send `order` to all `nodes` at once by gRPC, and return whether any was reached.

    A node that was not reached may still get the order from a neighbor.
    """
    with ExitStack() as channels:
        calls = [
            channels.enter_context(identity.dial(node))
            .unary_unary(f"/{SERVICE}/{method}")
            .future(order, timeout=TELLING_SECONDS, wait_for_ready=True)
            for node in nodes
        ]
        return None in [call.exception() for call in calls]
