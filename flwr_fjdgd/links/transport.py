"""The interface of a transport: how agents' messages get from one of Flower's nodes to another.

A transport is built from the settings that its constructor names, on the server and on each node.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

from flwr_fjdgd.audit import AuditLog
from flwr_fjdgd.clients.carrier import Carrier
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.messages.copies import Copy
from flwr_fjdgd.core.mixing.inbox import Messages

if TYPE_CHECKING:  # Every run builds its transport, and most need no gRPC.
    from flwr_fjdgd.links.identity import Contact
    from flwr_fjdgd.links.link import Peer
    from flwr_fjdgd.links.passage import HubTerms
    from flwr_fjdgd.links.pausing import PauseTerms
    from flwr_fjdgd.links.probing import Probe, Way
    from flwr_fjdgd.links.stopping import Stopper, StopVerifier


class Endpoint(NamedTuple):
    """A node, as its transport sees it."""

    name: str
    run: int  # Flower's id of the run.
    config: Mapping[str, Any]  # The node's config.
    # Returns the text that the node keeps until the run ends. Its argument makes it the first time.
    secret: Callable[[Callable[[], str]], str]
    audit: AuditLog


class Route(NamedTuple):
    """What a node needs to reach its neighbors, and to know the server's signals."""

    peers: Sequence["Peer"]
    stop: "StopVerifier | None"
    pause: "PauseTerms | None"
    hub: "HubTerms | None"
    copies: dict[int, Copy]  # Of the neighbors' compressed messages. The carrier updates them.


class PeerCarrier(Carrier):
    """A carrier that exchanges a node's messages with other nodes, without the server."""

    sent_bytes = reused_messages = 0

    def was_stopped(self) -> bool:
        """Whether the server has ended the run."""
        return False

    def is_paused(self) -> bool:
        """Whether the server has asked the nodes to halt, so that others can join."""
        return False

    def lost_hub(self) -> str:
        """Why the node has given up on its hub, if it has."""
        return ""

    def peek(self, agents: Sequence[int]) -> list[Messages]:
        """Return these agents' next messages, from which a node that joins starts."""
        return []


class Transport:
    """The base of transports on which the nodes train many rounds for one command."""

    is_relayed = False  # If so, the server carries each exchange instead, and sees its messages.
    ways: "Sequence[Way]" = ()  # How two nodes may be joined, the best first.
    falls_back = False  # Whether the relay takes over if two cannot be.

    def contact(self, end: Endpoint) -> "Contact | None":
        """On a node: return how its neighbors can reach it, which the server passes on to them."""
        return None

    def check(
        self, end: Endpoint, peers: Sequence["Peer"], hub: "HubTerms | None"
    ) -> list["Probe"]:
        """On a node: try each of `peers`, which has one for each way to each neighbor."""
        return []

    def connect(
        self, end: Endpoint, node: Node, route: Route
    ) -> AbstractContextManager[PeerCarrier]:
        """On a node: return a context in which it is connected to its neighbors."""
        raise NotImplementedError

    def stopper(self, nodes: Sequence["Contact"]) -> "Stopper | None":
        """On the server: return what stops and pauses the nodes while they train, if any can."""
        return None


class Relay(Transport):
    """Messages travel inside Flower's own, to the server and from there to each neighbor."""

    is_relayed = True
