"""The connection to one neighboring node."""

import math
import threading
import time
from collections import deque

import grpc
from pydantic import BaseModel

from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.wire import METHOD, RECEIPT, SERVICE

WINDOW = 4  # Rounds of mail that are held, in each direction.
PING_SECONDS = 0.25


class Peer(BaseModel):
    """A neighboring node, as the server introduces it."""

    contact: Contact
    sends: list[int]  # Its agents that have a neighbor here.
    needs: list[int]  # The agents here that have a neighbor there.


class Link:
    """A thread sends the frames in order, so a slow neighbor holds up nobody else.

    All attributes are guarded by `changed`, which the node's links share.
    """

    def __init__(
        self, peer: Peer, identity: Identity, changed: threading.Condition, timeout: float
    ) -> None:
        self.peer = peer
        self.changed = changed
        self.timeout = timeout
        self.inbox: dict[int, Mail] = {}
        self.outbox: deque[bytes] = deque(maxlen=WINDOW)
        self.latest_mail = 0  # The round of the newest frame taken from the peer.
        self.round = 0  # The peer's, from its last receipt,
        self.last_held_up = -math.inf  # and when it last said that it was waiting for mail.
        self.is_up = True
        self.was_reached = False
        self._closed = threading.Event()
        self._has_work = threading.Event()
        credentials = grpc.ssl_channel_credentials(
            root_certificates=peer.contact.certificate.encode(),
            private_key=identity.private_key.encode(),
            certificate_chain=identity.contact.certificate.encode(),
        )
        options = {
            "grpc.ssl_target_name_override": peer.contact.hostname,
            "grpc.max_receive_message_length": RECEIPT.size,
            "grpc.initial_reconnect_backoff_ms": 100,
            "grpc.max_reconnect_backoff_ms": 1000,
        }
        self._channel = grpc.secure_channel(
            peer.contact.address, credentials, list(options.items())
        )
        self._deliver = self._channel.unary_unary(f"/{SERVICE}/{METHOD}")
        self._thread = threading.Thread(target=self._send_forever, daemon=True)
        self._thread.start()

    def post(self, frame: bytes) -> None:
        self.outbox.append(frame)
        self._has_work.set()

    def close(self) -> None:
        self._closed.set()
        self._has_work.set()
        self._channel.close()
        self._thread.join()

    def _send_forever(self) -> None:
        while not self._closed.is_set():
            self._has_work.clear()
            with self.changed:
                frame = self.outbox[0] if self.outbox else b""
            # With nothing to send for a while, an empty frame asks how the peer is doing.
            if frame or not self._has_work.wait(PING_SECONDS):
                self._send(frame)

    def _send(self, frame: bytes) -> None:
        try:
            receipt = self._deliver(frame, timeout=self.timeout)
        except (grpc.RpcError, ValueError):  # ValueError: the channel was closed meanwhile.
            receipt = b""
        with self.changed:
            if was_taken := len(receipt) == RECEIPT.size:
                self.round, is_waiting = RECEIPT.unpack(receipt)
                if is_waiting:
                    self.last_held_up = time.monotonic()
                self.was_reached = True
                if self.outbox and self.outbox[0] is frame:
                    self.outbox.popleft()
            self.changed.notify_all()
        if not was_taken:
            self._closed.wait(PING_SECONDS)
