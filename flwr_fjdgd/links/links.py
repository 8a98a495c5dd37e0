"""A node's exchange of mail with all of its neighbors."""

import ssl
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import grpc
import numpy as np

from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import PING_SECONDS, WINDOW, Link, Peer
from flwr_fjdgd.links.wire import METHOD, RECEIPT, SERVICE, Format

STARTUP_SECONDS = 60.0  # Nodes start their apps at different times.
CALLS_PER_PEER = 4


class Links:
    def __init__(
        self, identity: Identity, peers: Sequence[Peer], format: Format, round: int, timeout: float
    ) -> None:
        """`round` is the last one that this node has done."""
        self.format = format
        self.timeout = timeout
        self.round = round + 1  # The round whose mail is wanted next.
        self.refused = 0
        self._is_waiting = False
        self._changed = threading.Condition()
        self._server = self._listen(identity, peers)
        self._links = {
            ssl.PEM_cert_to_DER_cert(peer.contact.certificate): Link(
                peer, identity, self._changed, timeout
            )
            for peer in peers
        }
        self._server.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        links = self._links.values()
        with self._changed:  # Neighbors still need the last round's mail.
            self._changed.wait_for(
                lambda: (
                    not any(
                        link.is_up and link.outbox and link.round < self.round for link in links
                    )
                ),
                self.timeout,
            )
        for link in links:
            link.close()
        self._server.stop(grace=1).wait()

    def next_round(self, last: int, stride: int = 1) -> int:
        """Return the round to do next. A node that is behind all its neighbors skips ahead,
        in whole strides."""
        with self._changed:
            rounds = [link.round for link in self._links.values() if link.is_up]
            if rounds and min(rounds) > self.round:
                self.round += (min(*rounds, last) - self.round) // stride * stride
            return self.round

    def exchange(self, mail: Mail) -> list[Mail]:
        """Send this round's mail, whose senders are in order, and wait for the neighbors'."""
        frames = []
        for link in self._links.values():
            rows = np.searchsorted(mail.senders, link.peer.needs)
            frames.append(
                self.format.encode(self.round, Mail(mail.senders[rows], mail.values[rows]))
            )
        with self._changed:
            for link, frame in zip(self._links.values(), frames, strict=True):
                link.post(frame)
            self._wait()
            arrived = [link.inbox.get(self.round) for link in self._links.values()]
            self.round += 1
            for link in self._links.values():
                link.inbox = {
                    round: held for round, held in link.inbox.items() if round >= self.round
                }
        return [parcel for parcel in arrived if parcel]

    def _wait(self) -> None:
        started, self._is_waiting = time.monotonic(), True
        while awaited := [link for link in self._links.values() if self._awaits(link)]:
            self._changed.wait(min(PING_SECONDS, self.timeout))
            for link in awaited:
                if self._awaits(link) and time.monotonic() > self._deadline(link, started):
                    link.is_up = False  # Not waited for again until it sends something new.
        self._is_waiting = False

    def _awaits(self, link: Link) -> bool:
        has_moved_on = link.round > self.round + WINDOW  # So far that this round's mail is gone.
        return link.is_up and link.latest_mail < self.round and not has_moved_on

    def _deadline(self, link: Link, started: float) -> float:
        # On rejoining a run that is well under way, a silent neighbor is not just slow to start.
        is_under_way = any(other.round > self.round + WINDOW for other in self._links.values())
        longest = started + max(self.timeout, STARTUP_SECONDS)
        if not link.was_reached and not is_under_way:
            return longest
        # A neighbor that is itself waiting out a dead node will be back just after its time-out.
        return min(max(started, link.last_held_up + PING_SECONDS), longest) + self.timeout

    def _listen(self, identity: Identity, peers: Sequence[Peer]) -> grpc.Server:
        handler = grpc.unary_unary_rpc_method_handler(self._deliver)
        options = {
            # gRPC refuses a longer frame by its length prefix, before reading it.
            "grpc.max_receive_message_length": self.format.size(max(len(p.sends) for p in peers)),
            "grpc.compression_enabled_algorithms_bitset": 1,  # None, so nothing can inflate.
            "grpc.max_concurrent_streams": CALLS_PER_PEER,
            "grpc.so_reuseport": 0,
        }
        server = grpc.server(
            ThreadPoolExecutor(len(peers)),
            [grpc.method_handlers_generic_handler(SERVICE, {METHOD: handler})],
            options=list(options.items()),
            maximum_concurrent_rpcs=CALLS_PER_PEER * len(peers),
        )
        credentials = grpc.ssl_server_credentials(
            [(identity.private_key.encode(), identity.contact.certificate.encode())],
            root_certificates="".join(peer.contact.certificate for peer in peers).encode(),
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
        # The handshake admits only pinned certificates, and any other would fail the call here.
        link = self._links[ssl.PEM_cert_to_DER_cert(certificate.decode())]
        decoded = self.format.decode(frame, link.peer.sends)
        with self._changed:
            if decoded and link.latest_mail < decoded[0] < self.round + WINDOW:
                link.latest_mail, link.is_up = decoded[0], True
                if decoded[0] >= self.round:
                    link.inbox[decoded[0]] = decoded[1]
                self._changed.notify_all()
            elif frame:
                self.refused += 1
            return RECEIPT.pack(self.round, self._is_waiting)
