"""Stopping nodes that are on direct links, where no Flower message can reach them.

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
    """Lets the server stop a run on direct links, by sending the nodes a secret they can verify."""

    def __init__(self) -> None:
        self._identity, self._secret = Identity.new(), secrets.token_bytes(16)
        digest = digest_of(self._secret)
        self.order = StopVerifier(certificate=self._identity.contact.certificate, digest=digest)

    def stop(self, nodes: Sequence[Contact]) -> None:
        self.call(STOP, self._secret, nodes)

    def call(self, method: str, order: bytes, nodes: Sequence[Contact]) -> bool:
        return tell(
            order, self._identity, nodes[:: math.ceil(len(nodes) / MOST_DIALED) or 1], method
        )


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
