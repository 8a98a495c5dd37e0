"""A node's exchange of messages with all of its neighbors."""

import math
import ssl
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

import grpc

from flwr_fjdgd.audit import AuditLog
from flwr_fjdgd.core.messages.copies import Copy
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import PING_SECONDS, SLOWEST_BYTES_A_SECOND, WINDOW, Link, Peer
from flwr_fjdgd.links.pausing import HEADER, Pause, PauseTerms
from flwr_fjdgd.links.stopping import StopVerifier, tell
from flwr_fjdgd.links.wire import (
    CHUNK_BYTES,
    DELIVER,
    PAUSE,
    STOP,
    STREAM,
    Format,
    Receipt,
)

STARTUP_SECONDS = 60.0  # Nodes start their apps at different times.
ORDER_BYTES = 2**14  # The size limit of a stop or pause order from the server.
# After a stop order, a node waits at most LINGER_SECONDS for a neighbor, and begins no new round
# once STOP_SECONDS have passed.
LINGER_SECONDS, STOP_SECONDS = 2.0, 6.0


class Links:
    """A node's gRPC server and its links to all neighboring nodes, for synchronous rounds.

    A round waits for each neighbor's messages, so the results equal those of an in-process run.
    """

    def __init__(
        self,
        identity: Identity,
        peers: Sequence[Peer],
        format: Format,
        round: int,
        timeout: float,
        stop: StopVerifier | None = None,
        copies: Mapping[int, Copy] | None = None,
        pause: PauseTerms | None = None,
        excused_until: Callable[[Peer], float] = lambda peer: -math.inf,
        audit: AuditLog | None = None,
    ) -> None:
        """Start listening and dial each peer. `round` is this node's last finished one.

        A peer is waited for at least until the monotonic time that `excused_until` gives.
        """
        self._excused_until = excused_until
        self.format = format
        self.timeout = timeout
        self.round = round + 1  # The round whose messages are wanted next.
        self.refused = self.reused = 0
        self._identity, self._stop = identity, stop
        self._pause_order = pause
        self._pause_heard: Pause | None = None
        self._longest_frame = format.size(max(len(peer.sends) for peer in peers))
        self.given_up: dict[str, str] = {}  # By neighbor: why this node gave up on it.
        self._is_waiting = False
        self._waits = deque([0.0], maxlen=15)  # Seconds waited in each of the last rounds.
        self._stopped_at = math.inf
        self._telling: threading.Thread | None = None
        self._changed = threading.Condition()
        self._server = self._listen(peers)
        self.links = [
            Link(peer, identity, format, self._changed, timeout, round, copies or {}, audit)
            for peer in peers
        ]
        self._by_certificate = {
            ssl.PEM_cert_to_DER_cert(link.peer.contact.certificate): link for link in self.links
        }
        self._server.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        def is_needed(link: Link) -> bool:  # The peer may lack the last round's messages.
            return link.is_up and bool(link.outbox) and link.round < self.round

        def is_done() -> bool:
            return not any(map(is_needed, self.links))

        longest = time.monotonic() + WINDOW * self._longest_frame / SLOWEST_BYTES_A_SECOND
        with self._changed:
            while not self._changed.wait_for(is_done, self._linger()):
                now, needed = time.monotonic(), list(filter(is_needed, self.links))
                is_moving = now < longest and any(link.is_streaming for link in needed)
                is_excused = any(now < self._excused_until(link.peer) for link in needed)
                if self.was_stopped or not (is_moving or is_excused):
                    break
        for link in self.links:
            link.close()
        self._server.stop(grace=1).wait()
        if self._telling:
            self._telling.join()

    @property
    def was_stopped(self) -> bool:
        return self._telling is not None

    @property
    def is_paused(self) -> bool:
        return bool(self._pause_heard and self.round > self._pause_heard.after)

    def goes_on(self) -> bool:
        """Return whether the node should do another round, given any stop or pause order.

        After a stop it does only a round that a neighbor has begun, so that all end at the same
        round.
        """
        if not self.was_stopped:
            return not self.is_paused
        with self._changed:
            return time.monotonic() < self._stopped_at + STOP_SECONDS and self._changed.wait_for(
                self._has_new_messages, LINGER_SECONDS
            )

    def next_round(self, last: int, stride: int = 1) -> int:
        """Return the round to do next.

        A node that is behind all its neighbors skips ahead, by a multiple of `stride` and at most
        to `last`.
        """
        with self._changed:
            rounds = [max(link.round, link.latest_round_heard) for link in self.links if link.is_up]
            if rounds and min(rounds) > self.round:
                self.round += (min(*rounds, last) - self.round) // stride * stride
            return self.round

    def peek(self, agents: Sequence[int]) -> list[Messages]:
        """Wait for these agents' next messages, and return them without emptying the inbox."""
        links = [link for link in self.links if set(link.peer.sends) & set(agents)]
        with self._changed:
            self._wait_for(links)
            return [link.inbox[min(link.inbox)] for link in links if link.inbox]

    def exchange(self, messages: Messages) -> list[Messages]:
        """Send this round's messages, sorted by sender, and return the neighbors'."""
        for link in self.links:
            link.post(self.round, messages)
        with self._changed:
            self._wait()
            arrived = [self._take(link) for link in self.links]
            self.round += 1
        return [each for each in arrived if each]

    def _linger(self) -> float:
        return LINGER_SECONDS if self.was_stopped else self.timeout

    def _take(self, link: Link) -> Messages | None:
        return link.inbox.pop(self.round, None)

    def _has_new_messages(self) -> bool:
        return any(link.latest_round_heard >= self.round for link in self.links)

    def _wait(self) -> None:
        started, self._is_waiting = time.monotonic(), True
        self._wait_for(self.links)
        self._is_waiting, waited = False, time.monotonic() - started
        if self._has_new_messages():
            self._waits.append(waited)
        else:  # Keep the usual pace, or an isolated node would finish before it is reconnected.
            self._changed.wait_for(
                self._has_new_messages, statistics.median_low(self._waits) - waited
            )

    def _wait_for(self, links: Sequence[Link]) -> None:
        started = time.monotonic()
        while awaited := [link for link in links if self._awaits(link, started)]:
            self._changed.wait(self._pause(started))
            for link in awaited:
                if link.latest_round_heard < self.round and time.monotonic() > self._end(
                    link, started
                ):
                    link.is_up = False  # Not waited for again until it sends something new.
                    cause = link.error or "it was reached, but sent nothing in time"
                    self.given_up[str(link.peer)] = cause

    def _pause(self, started: float) -> float:
        return min(PING_SECONDS, self.timeout)

    def _awaits(self, link: Link, started: float) -> bool:
        # A peer that is past this round says so with each frame, so two never wait for each other.
        return link.is_up and link.latest_round_heard < self.round

    def _end(self, link: Link, started: float) -> float:
        """Return the deadline, in monotonic time, of a wait for a neighbor begun at `started`."""
        # On rejoining a run that is well under way, a silent neighbor is not just slow to start.
        is_under_way = any(other.round > self.round + WINDOW for other in self.links)
        end = started + max(self.timeout, STARTUP_SECONDS)
        longest = end + self._longest_frame / SLOWEST_BYTES_A_SECOND
        if link.was_reached or is_under_way:
            # A neighbor that is itself waiting for a dead node will be back just after its timeout.
            end = min(max(started, link.last_held_up + PING_SECONDS), longest) + self.timeout
        next_chunk = link.last_chunk + self.timeout + CHUNK_BYTES / SLOWEST_BYTES_A_SECOND
        end = max(end, longest if link.is_streaming else min(next_chunk, longest))
        end = max(end, self._excused_until(link.peer))
        return min(end, max(started, self._stopped_at) + LINGER_SECONDS)

    def _listen(self, peers: Sequence[Peer]) -> grpc.Server:
        methods = {DELIVER: self._deliver, STOP: self._hear_stop, PAUSE: self._hear_pause}
        handlers = {name: grpc.unary_unary_rpc_method_handler(m) for name, m in methods.items()}
        handlers[STREAM] = grpc.stream_unary_rpc_method_handler(self._gather)
        trusted = [peer.contact.certificate for peer in peers]
        trusted += [self._stop.certificate] if self._stop else []
        longest = min(max(self._longest_frame, ORDER_BYTES), CHUNK_BYTES)
        return self._identity.listen_for(trusted, handlers, longest)

    def _link_of(self, context: grpc.ServicerContext) -> Link:
        (certificate,) = context.auth_context()["x509_pem_cert"]
        # The handshake admits only pinned certificates, and any but a peer's fails the call here.
        return self._by_certificate[ssl.PEM_cert_to_DER_cert(certificate.decode())]

    def _gather(self, chunks: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        link, frame_bytes = self._link_of(context), bytearray()
        with self._changed:
            earlier, link.incoming = link.incoming, context
        if earlier and earlier.is_active():  # A peer sends one at a time, so that one was cut off.
            earlier.cancel()
        for chunk in chunks:
            frame_bytes += chunk
            link.last_chunk = time.monotonic()
            if len(frame_bytes) > self._longest_frame:
                break
        return self._deliver(frame_bytes, context)

    def _deliver(self, frame_bytes: bytes | bytearray, context: grpc.ServicerContext) -> bytes:
        link = self._link_of(context)
        if len(frame_bytes) > self._longest_frame:
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "The frame is too long.")
        if order := dict(context.invocation_metadata()).get(HEADER):
            self._hear_pause(order, context)
        frame = self.format.decode(frame_bytes, link.peer.sends, link.copies)
        with self._changed:
            if frame:
                link.file(frame)
                self._changed.notify_all()
            else:  # A compressed frame is not counted: it may just be based on another copy.
                self.refused += not self.format.codec
            tags = [copy.tag for copy in link.copies.values()]
            return Receipt(self.round, self._is_waiting, tags).encode()

    def _hear_pause(self, text: bytes | str, context: grpc.ServicerContext) -> bytes:
        with self._changed:
            order, known = self._pause_order, self._pause_heard
            if order and (pause := order.merged(known, text, self.round)) and pause != known:
                self._pause_heard = pause
                for link in self.links:
                    link.metadata = ((HEADER, pause.model_dump_json()),)
                    link.is_up &= not pause.gone.issuperset(link.peer.sends)
                self._changed.notify_all()
        return b""

    def _hear_stop(self, secret: bytes, context: grpc.ServicerContext) -> bytes:
        with self._changed:
            if self._stop and self._stop.is_given_by(secret) and not self._telling:
                peers = [link.peer.contact for link in self.links]
                self._stopped_at = time.monotonic()
                self._telling = threading.Thread(target=tell, args=(secret, self._identity, peers))
                self._telling.start()
        return b""
