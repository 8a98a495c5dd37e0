"""A node's exchange of mail with all of its neighbors."""

import math
import ssl
import statistics
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import grpc

from flwr_fjdgd.core.copies import Copy
from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import PING_SECONDS, WINDOW, Link, Peer
from flwr_fjdgd.links.stopping import StopOrder, tell
from flwr_fjdgd.links.wire import DELIVER, SERVICE, STOP, Format, Receipt

STARTUP_SECONDS = 60.0  # Nodes start their apps at different times.
CALLS_PER_PEER = 4
# Once told to stop, a node waits so long for a neighbor, and begins no round after so long.
LINGER_SECONDS, STOP_SECONDS = 2.0, 6.0


class Links:
    """A round waits for each neighbor's mail, so the results are those of one process."""

    def __init__(
        self,
        identity: Identity,
        peers: Sequence[Peer],
        format: Format,
        round: int,
        timeout: float,
        stop: StopOrder | None = None,
        copies: Mapping[int, Copy] | None = None,
    ) -> None:
        """`round` is the last one that this node has done."""
        self.format = format
        self.timeout = timeout
        self.round = round + 1  # The round whose mail is wanted next.
        self.refused = self.reused = 0
        self._identity, self._stop = identity, stop
        self._is_waiting = False
        self._waits = deque([0.0], maxlen=15)  # How long the last rounds' mail took.
        self._stopped_at = math.inf
        self._telling: threading.Thread | None = None
        self._changed = threading.Condition()
        self._server = self._listen(peers)
        self.links = [
            Link(peer, identity, format, self._changed, timeout, round, copies or {})
            for peer in peers
        ]
        self._by_certificate = {
            ssl.PEM_cert_to_DER_cert(link.peer.contact.certificate): link for link in self.links
        }
        self._server.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        def is_needed(link: Link) -> bool:  # A neighbor may still lack the last round's mail.
            return link.is_up and bool(link.outbox) and link.round < self.round

        with self._changed:
            self._changed.wait_for(lambda: not any(map(is_needed, self.links)), self._linger())
        for link in self.links:
            link.close()
        self._server.stop(grace=1).wait()
        if self._telling:
            self._telling.join()

    @property
    def was_stopped(self) -> bool:
        return self._telling is not None

    def goes_on(self) -> bool:
        """After a stop, only a round that a neighbor has begun is done, so that all end alike."""
        if not self.was_stopped:
            return True
        with self._changed:
            return time.monotonic() < self._stopped_at + STOP_SECONDS and self._changed.wait_for(
                self._has_mail, LINGER_SECONDS
            )

    def next_round(self, last: int, stride: int = 1) -> int:
        """Return the round to do next. A node that is behind all its neighbors skips ahead,
        in whole strides."""
        with self._changed:
            rounds = [max(link.round, link.latest_mail) for link in self.links if link.is_up]
            if rounds and min(rounds) > self.round:
                self.round += (min(*rounds, last) - self.round) // stride * stride
            return self.round

    def exchange(self, mail: Mail) -> list[Mail]:
        """Send this round's mail, whose senders are in order, and wait for the neighbors'."""
        for link in self.links:
            link.post(self.round, mail)
        with self._changed:
            self._wait()
            arrived = [self._take(link) for link in self.links]
            self.round += 1
        return [each for each in arrived if each]

    def _linger(self) -> float:
        return LINGER_SECONDS if self.was_stopped else self.timeout

    def _take(self, link: Link) -> Mail | None:
        return link.inbox.pop(self.round, None)

    def _has_mail(self) -> bool:
        return any(link.latest_mail >= self.round for link in self.links)

    def _wait(self) -> None:
        started, self._is_waiting = time.monotonic(), True
        while awaited := [link for link in self.links if self._awaits(link, started)]:
            self._changed.wait(self._pause(started))
            for link in awaited:
                if link.latest_mail < self.round and time.monotonic() > self._end(link, started):
                    link.is_up = False  # Not waited for again until it sends something new.
        self._is_waiting, waited = False, time.monotonic() - started
        if self._has_mail():
            self._waits.append(waited)
        else:  # Cut off from all, it would race to the end before the network is back.
            self._changed.wait_for(self._has_mail, statistics.median_low(self._waits) - waited)

    def _pause(self, started: float) -> float:
        return min(PING_SECONDS, self.timeout)

    def _awaits(self, link: Link, started: float) -> bool:
        # A peer that is past this round says so with each frame, so two never wait for each other.
        return link.is_up and link.latest_mail < self.round

    def _end(self, link: Link, started: float) -> float:
        """Return when to give up on a neighbor."""
        # On rejoining a run that is well under way, a silent neighbor is not just slow to start.
        is_under_way = any(other.round > self.round + WINDOW for other in self.links)
        end = started + max(self.timeout, STARTUP_SECONDS)
        if link.was_reached or is_under_way:
            # One that is itself waiting out a dead node will be back just after its time-out.
            end = min(max(started, link.last_held_up + PING_SECONDS), end) + self.timeout
        return min(end, max(started, self._stopped_at) + LINGER_SECONDS)

    def _listen(self, peers: Sequence[Peer]) -> grpc.Server:
        methods = {DELIVER: self._deliver, STOP: self._hear_stop}
        handlers = {name: grpc.unary_unary_rpc_method_handler(m) for name, m in methods.items()}
        options = {
            # gRPC refuses a longer frame by its length prefix, before reading it.
            "grpc.max_receive_message_length": self.format.size(max(len(p.sends) for p in peers)),
            "grpc.compression_enabled_algorithms_bitset": 1,  # None, so nothing can inflate.
            "grpc.max_concurrent_streams": CALLS_PER_PEER,
            "grpc.so_reuseport": 0,
        }
        server = grpc.server(
            ThreadPoolExecutor(len(peers) + 1),
            [grpc.method_handlers_generic_handler(SERVICE, handlers)],
            options=list(options.items()),
            maximum_concurrent_rpcs=CALLS_PER_PEER * (len(peers) + 1),
        )
        identity, trusted = self._identity, [peer.contact.certificate for peer in peers]
        trusted += [self._stop.certificate] if self._stop else []
        credentials = grpc.ssl_server_credentials(
            [(identity.private_key.encode(), identity.contact.certificate.encode())],
            root_certificates="".join(trusted).encode(),
            require_client_auth=True,
        )
        try:
            server.add_secure_port(identity.listen, credentials)
        except RuntimeError:
            raise RunError(
                f"Cannot listen on {identity.listen}. Free it, or change listen."
            ) from None
        return server

    def _deliver(self, frame: bytes, context: grpc.ServicerContext) -> bytes:
        (certificate,) = context.auth_context()["x509_pem_cert"]
        # The handshake admits only pinned certificates, and any but a peer's fails the call here.
        link = self._by_certificate[ssl.PEM_cert_to_DER_cert(certificate.decode())]
        parcel = self.format.decode(frame, link.peer.sends, link.copies)
        with self._changed:
            if parcel:
                link.file(parcel)
                self._changed.notify_all()
            else:  # A compressed frame may only have been for another copy than the one here.
                self.refused += not self.format.codec
            tags = [copy.tag for copy in link.copies.values()]
            return Receipt(self.round, self._is_waiting, tags).encode()

    def _hear_stop(self, secret: bytes, context: grpc.ServicerContext) -> bytes:
        with self._changed:
            if self._stop and self._stop.is_given_by(secret) and not self._telling:
                peers = [link.peer.contact for link in self.links]
                self._stopped_at = time.monotonic()
                self._telling = threading.Thread(target=tell, args=(secret, self._identity, peers))
                self._telling.start()
        return b""
