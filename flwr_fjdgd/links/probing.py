"""The check before training: a node tries each way to each neighbor, and times what works."""

import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Literal

import grpc
from pydantic import BaseModel

from flwr_fjdgd.hub.dialing import is_loopback
from flwr_fjdgd.links.addresses import Address
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import PING_SECONDS, SLOWEST_BYTES_A_SECOND, Peer
from flwr_fjdgd.links.passage import Passages
from flwr_fjdgd.links.wire import CHUNK_BYTES, ECHO, SERVICE

CHECK_SECONDS = 40.0  # How long a neighbor may take to begin its own check.
CALL_SECONDS = 5.0
DONE = b"done"  # Says that the sender has finished trying the receiver.

Way = Literal["direct", "hub"]


class Probe(BaseModel):
    """The outcome of trying one way to one neighbor."""

    neighbor: str
    way: Way
    round_trip: float = 0.0  # In seconds.
    rate: float = 0.0  # In bytes a second.
    fault: str = ""  # Why it does not work, and the cure.
    is_hubs_fault: bool = False


class Prober:
    """Tries the ways to a node's neighbors, and answers until they have tried theirs."""

    def __init__(self, identity: Identity, passages: Passages) -> None:
        """`passages` has a peer for each way to each neighbor."""
        self.identity, self.passages = identity, passages
        self._ways: dict[bytes, list[Peer]] = {}  # Like the rest, by the neighbor's certificate.
        for peer in passages.peers:
            self._ways.setdefault(_der(peer.contact.certificate), []).append(peer)
        self._seen: dict[bytes, float] = {}  # When it was first known to be checking.
        self._tried: set[bytes] = set()
        self._has_tried = {neighbor: threading.Event() for neighbor in self._ways}
        self._deadline = time.monotonic() + CHECK_SECONDS

    def run(self) -> list[Probe]:
        trusted = [ways[0].contact.certificate for ways in self._ways.values()]
        handlers = {ECHO: grpc.unary_unary_rpc_method_handler(self._echo)}
        (server := self.identity.listen_for(trusted, handlers, CHUNK_BYTES)).start()
        try:
            with ThreadPoolExecutor(len(self._ways)) as pool:
                return [probe for probes in pool.map(self._check, self._ways) for probe in probes]
        finally:
            server.stop(grace=1).wait()

    def _echo(self, request: bytes, context: grpc.ServicerContext) -> bytes:
        (certificate,) = context.auth_context()["x509_pem_cert"]
        self._seen.setdefault(neighbor := _der(certificate.decode()), time.monotonic())
        if request == DONE:
            self._has_tried[neighbor].set()
        return DONE * (neighbor in self._tried)

    def _check(self, neighbor: bytes) -> list[Probe]:
        ways = self._ways[neighbor]
        with ThreadPoolExecutor(len(ways)) as pool:
            probes = list(pool.map(self._reach, ways))
        working = [pair for pair in zip(ways, probes, strict=True) if not pair[1].fault]
        for peer, probe in working:
            self._measure(peer, probe)
        self._tried.add(neighbor)
        if working:
            self._take_leave(working[0][0])
        elif neighbor in self._seen:
            self._has_tried[neighbor].wait(CHECK_SECONDS)
        return probes

    def _reach(self, peer: Peer) -> Probe:
        """Call until it works, or fails although the neighbor is known to be there."""
        neighbor = _der(peer.contact.certificate)
        probe = Probe(neighbor=peer.name, way="hub" if peer.tickets else "direct")
        while True:
            began, was_there = time.monotonic(), neighbor in self._seen
            try:
                with self.identity.dial(peer.contact, len(DONE)) as channel:
                    _call(channel, b"")
                self._seen.setdefault(neighbor, began)
                return probe
            except grpc.RpcError as error:
                fault = self.passages.fault(peer)
                # The neighbor may be listening before it has reached the hub.
                grace = 2 * CALL_SECONDS * bool(peer.tickets and not fault)
                if (was_there and began > self._seen[neighbor] + grace) or began > self._deadline:
                    probe.fault, probe.is_hubs_fault = fault or _fault(peer, error), bool(fault)
                    return probe
            time.sleep(PING_SECONDS)

    def _measure(self, peer: Peer, probe: Probe) -> None:
        """Time the best of a few calls. The first ones open the connection and widen its window."""
        probe.round_trip, probe.rate = CALL_SECONDS, 0.0
        with self.identity.dial(peer.contact, len(DONE)) as channel, suppress(grpc.RpcError):
            probe.round_trip = min(_seconds(channel, b"") for _ in range(4))
            seconds = min(_seconds(channel, bytes(CHUNK_BYTES)) for _ in range(2))
            probe.rate = CHUNK_BYTES / max(seconds - probe.round_trip, seconds / 10)

    def _take_leave(self, peer: Peer) -> None:
        deadline = time.monotonic() + CHECK_SECONDS
        with self.identity.dial(peer.contact, len(DONE)) as channel, suppress(grpc.RpcError):
            while _call(channel, DONE) != DONE and time.monotonic() < deadline:
                time.sleep(PING_SECONDS / 4)


def _call(channel: grpc.Channel, request: bytes) -> bytes:
    timeout = CALL_SECONDS + len(request) / SLOWEST_BYTES_A_SECOND
    return bytes(channel.unary_unary(f"/{SERVICE}/{ECHO}")(request, timeout=timeout))


def _seconds(channel: grpc.Channel, request: bytes) -> float:
    began = time.perf_counter()
    _call(channel, request)
    return time.perf_counter() - began


def _fault(peer: Peer, error: grpc.RpcError) -> str:
    if peer.tickets:
        return (
            f"{peer.name!r} did not come to the hub within {CHECK_SECONDS:g} s. See its log, and "
            "give all nodes the same hubs in the same order."
        )
    address, details = peer.contact.address, str(error.details()).lower()
    cure = f"Open that port to its neighbors, or set advertise in the config of {peer.name!r}"
    if is_loopback(Address.parse(address).host):
        cause = "is on loopback, which other hosts cannot reach"
        cure = f"Set listen and advertise in the config of {peer.name!r}"
    elif "resolv" in details or "lookup" in details:
        cause, cure = "has a name that is not known", f"Correct advertise at {peer.name!r}"
    elif "refused" in details:
        cause = "refuses the connection"
    elif "handshake" in details or "ssl" in details:
        cause = "is answered by another program, or by a firewall that opens TLS"
    else:
        cause = "does not answer, as behind a firewall"
    return f"{address} {cause}. {cure}, or use a hub."


def _der(certificate: str) -> bytes:
    return ssl.PEM_cert_to_DER_cert(certificate)
