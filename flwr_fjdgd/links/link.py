"""The connection to one neighboring node."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress

import grpc
import numpy as np
from pydantic import BaseModel

from flwr_fjdgd.audit import AuditLog
from flwr_fjdgd.core.messages.compression import TAG
from flwr_fjdgd.core.messages.copies import Copy, base_of, copies_after, tags_of
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.errors import WriteError
from flwr_fjdgd.links.identity import Contact, Identity
from flwr_fjdgd.links.wire import (
    CHUNK_BYTES,
    DELIVER,
    SERVICE,
    STATUS,
    STREAM,
    Format,
    Frame,
    Receipt,
)
from flwr_fjdgd.notes import log

WINDOW = 4  # Rounds of messages that are buffered, in each direction.
PING_SECONDS = 0.25
SLOWEST_BYTES_A_SECOND = 5e4  # A frame that is arriving is given time for this rate.
STALL_SECONDS = 2.0, 15.0  # The bounds on how long a first try may stall before it is repeated.
BUFFERED_BYTES = 2**22  # What gRPC and the system may still hold when the last chunk has left.


class Tickets(BaseModel):
    """A node's tickets for the hub: to call one other end, and to answer that end's calls."""

    call: str
    answer: str


class Peer(BaseModel):
    """A neighboring node, as the server introduces it."""

    contact: Contact
    sends: list[int]  # The peer's agents that have a neighbor on this node.
    needs: list[int]  # This node's agents that have a neighbor on the peer.
    name: str = ""
    tickets: Tickets | None = None  # If it is reached through a hub.

    def __str__(self) -> str:
        return f"{self.name!r} at {self.contact.address}"


class Link:
    """The connection to one neighboring node, with its inbox, outbox and status.

    A thread of its own sends the frames in order, so a slow neighbor holds up nobody else. All
    attributes are guarded by `changed`, which the node's links share.
    """

    def __init__(
        self,
        peer: Peer,
        identity: Identity,
        format: Format,
        changed: threading.Condition,
        timeout: float,
        round: int,
        copies: Mapping[int, Copy],
        audit: AuditLog | None = None,
    ) -> None:
        """Dial the peer and start the sending thread. `round` is this node's last finished one."""
        self.peer, self.changed, self.timeout = peer, changed, timeout
        # What has come from the peer.
        self.inbox: dict[int, Messages] = {}
        self.copies = {agent: copies[agent] for agent in peer.sends if agent in copies}
        self.latest_round_heard = 0  # No more messages will come for the rounds up to this one.
        self.last_heard = -math.inf
        self.last_chunk = -math.inf  # When a part of a frame last came.
        self.incoming: grpc.ServicerContext | None = None  # The latest stream of chunks.
        self.is_up = True
        # What the peer's receipts have reported.
        self.round = 0
        self.last_held_up = -math.inf  # When the peer was last waiting for messages.
        self.was_reached = False
        self.delivery_seconds = math.inf  # How long the last frame took to deliver.
        self._held: dict[int, int] = {}  # By agent: the tag of the copy that the peer holds.
        # What goes to the peer.
        self.outbox: deque[Frame] = deque(maxlen=WINDOW)
        self.sent_bytes = 0
        self.metadata: tuple[tuple[str, str], ...] = ()  # gRPC metadata, sent with every call.
        self.is_streaming = False  # A frame is on its way, which the peer may be waiting for.
        self.error = ""  # The error of the last call, if it failed.
        self._posted = Frame(round)
        self._stalls = 0  # The tries in a row that have timed out.
        self._identity, self._format, self._audit = identity, format, audit or AuditLog()
        self._audited: object = None  # What the last line of the audit log was for.
        self._closed = threading.Event()
        self._has_work = threading.Event()
        self._channel = self._dial()
        self._thread = threading.Thread(target=self._send_forever, daemon=True)
        self._thread.start()

    def post(self, round: int, messages: Messages) -> None:
        """Queue the rows of `messages` that the peer needs. `messages.senders` must be sorted."""
        if len(self.peer.needs) < len(messages.senders):
            messages = messages.take(np.searchsorted(messages.senders, self.peer.needs))
        copies = {} if messages.changes is None else copies_after(messages, self._posted.copies)
        with self.changed:
            self._posted = Frame(round, messages, copies)
            self.outbox.append(self._posted)
        self._has_work.set()

    def file(self, frame: Frame) -> None:
        """Store a frame received from the peer in the inbox, which keeps the last `WINDOW` rounds.

        A peer sends in order, so a frame that is not newer than the last is a duplicate.
        """
        self.copies |= {agent: copy._replace(recent=()) for agent, copy in frame.copies.items()}
        if frame.round > self.latest_round_heard:
            self.latest_round_heard, self.is_up, self.last_heard = (
                frame.round,
                True,
                time.monotonic(),
            )
            if frame.messages:
                self.inbox = dict([*self.inbox.items(), (frame.round, frame.messages)][-WINDOW:])

    def close(self) -> None:
        with self.changed:
            self._closed.set()
        self._has_work.set()
        self._channel.close()
        self._thread.join()

    def _dial(self) -> grpc.Channel:
        longest_receipt = STATUS.size + TAG.itemsize * len(self.peer.needs)
        return self._identity.dial(self.peer.contact, longest_receipt)

    def _send_forever(self) -> None:
        while not self._closed.is_set():
            self._has_work.clear()
            with self.changed:
                frame = self.outbox[0] if self.outbox else Frame(self._posted.round)
            if frame.messages or not self._has_work.wait(PING_SECONDS):
                self._deliver(frame)

    def _deliver(self, frame: Frame) -> None:
        was_taken = self._send(frame)
        if was_taken and frame.copies and self._held != tags_of(frame.copies):
            was_taken = self._send(frame)  # Resend for the copies that the peer really holds.
        with self.changed:
            if was_taken and self.outbox and self.outbox[0] is frame:
                self.outbox.popleft()
            self.changed.notify_all()
        if not was_taken:
            self._closed.wait(PING_SECONDS)

    def _send(self, frame: Frame) -> bool:
        # Until it says otherwise, the peer is taken to hold the copies of the round before.
        assumed = {agent: base_of(copy.recent[-1]) for agent, copy in frame.copies.items()}
        frame_bytes, started = self._format.parts(frame, assumed | self._held), time.monotonic()
        size = sum(map(len, frame_bytes))
        try:
            if frame.messages and (version := (frame.round, assumed | self._held)) != self._audited:
                self._audit.record(
                    self.peer.name, "shared model", frame_bytes, exchange=frame.round
                )
                self._audited = version
            answer = (
                self._stream(frame_bytes)
                if size > CHUNK_BYTES
                else self._call(b"".join(frame_bytes))
            )
        except (grpc.RpcError, TimeoutError) as error:
            self._report(error)
            return False
        except WriteError as error:
            if self.error != str(error):
                log.error("%s", error)
            self.error = str(error)
            return False
        except (ValueError, grpc.FutureCancelledError):  # The channel was closed meanwhile.
            return False
        if not (receipt := Receipt.decode(answer)):
            return False
        with self.changed:
            self.round, self.was_reached, self.error = receipt.round, True, ""
            self._held = dict(zip(self.peer.needs, receipt.tags, strict=False))
            if receipt.is_waiting:
                self.last_held_up = time.monotonic()
            if frame.messages:
                self._stalls = 0
                self.sent_bytes += size
                self.delivery_seconds = time.monotonic() - started
        return True

    def _call(self, frame_bytes: bytes) -> bytes:
        call, timeout = (
            self._channel.unary_unary(f"/{SERVICE}/{DELIVER}"),
            self._patience(len(frame_bytes)),
        )
        return bytes(call(frame_bytes, timeout=timeout, metadata=self.metadata))

    def _stream(self, frame_bytes: list[memoryview]) -> bytes:
        """Stream a frame in chunks and return the reply. Raise `TimeoutError` if they stall."""
        moved, patience = (
            time.monotonic(),
            self._patience(min(len(frame_bytes[-1]), BUFFERED_BYTES)),
        )

        def chunks() -> Iterator[bytes]:
            nonlocal moved
            for part in frame_bytes:
                for start in range(0, len(part), CHUNK_BYTES):
                    yield bytes(part[start : start + CHUNK_BYTES])
                    moved = time.monotonic()

        call = self._channel.stream_unary(f"/{SERVICE}/{STREAM}")
        future, self.is_streaming = call.future(chunks(), metadata=self.metadata), not self.error
        try:
            while (left := moved + patience - time.monotonic()) > 0:
                with suppress(grpc.FutureTimeoutError):
                    answer, self.last_held_up = future.result(left), time.monotonic()
                    return bytes(answer)
            future.cancel()
            raise TimeoutError
        finally:
            self.is_streaming = False

    def _patience(self, size: int) -> float:
        """Return how long a call may stall, in seconds.

        A connection may be cut without a goodbye. So the first try ends soon enough for another to
        come before the neighbor gives up. The path may also be slow, so each further one doubles.
        """
        transfer, (least, most) = size / SLOWEST_BYTES_A_SECOND, STALL_SECONDS
        first = min(max(self.timeout / 4, least), most) + min(transfer, 4 * self.delivery_seconds)
        return float(min(first * 2 ** min(self._stalls, 16), self.timeout + transfer))

    def _report(self, error: Exception) -> None:
        """Log why a call failed, unless the last failed the same way. Reconnect on a timeout."""
        is_call = isinstance(error, grpc.Call)
        code = error.code() if isinstance(error, grpc.Call) else grpc.StatusCode.DEADLINE_EXCEEDED
        if self._closed.is_set():
            return
        if not self.error.startswith(code.name):
            details = error.details() if is_call else "a frame has stopped moving"  # type: ignore[attr-defined]
            self.error = f"{code.name}: {details}"
            log.info("No link to %s for now. %s", self.peer, self.error)
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            self._stalls += 1
            self._dial_again()

    def _dial_again(self) -> None:
        """Open a new channel. After a network partition, TCP may not retry for minutes."""
        self._channel.close()
        with self.changed:
            if not self._closed.is_set():
                self._channel = self._dial()
