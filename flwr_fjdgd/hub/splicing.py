"""The hub's server: it admits WebSockets by their tickets, and splices each to its opposite.

Its memory is bounded. A connection with no ticket gets a few seconds and kilobytes, a ticket holds
a few connections, and a stream is read only as fast as the other end takes it.
"""

import asyncio
import logging
import signal
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.hub.tickets import Key, Seat

CHUNK_BYTES = 2**16  # The longest message.
OPENING_SECONDS, OPENING_BYTES, MOST_OPENING = 5, 2**13, 1000  # Until a ticket has been shown.
MOST_SEATED = 6  # The connections of one ticket. A further one ends the oldest.
MOST_UNSENT_BYTES = 2**20
QUIET = logging.Logger(__name__, logging.CRITICAL)  # Strangers must not fill the hub's disk.
# Pings keep gates and firewalls from forgetting a stream. They may queue behind its data for long,
# so their answers are not waited for.
OPTIONS: dict[str, Any] = {
    "compression": None,
    "max_size": CHUNK_BYTES,
    "max_queue": 4,
    "ping_timeout": None,
    "close_timeout": 2,
    "logger": QUIET,
}


class Hub:
    """Joins the connections that hold opposite tickets of one key."""

    def __init__(self, key: Key) -> None:
        self.key = key
        self.opening: dict[Guest, None] = {}  # The oldest first.
        self._seated = defaultdict[Seat, list[Guest]](list)
        self._waiting: dict[Seat, tuple[Guest, asyncio.Future[Guest]]] = {}

    async def listen(self, host: str, port: int) -> Server:
        def guest(*arguments: Any, **options: Any) -> Guest:
            return Guest(self.opening, *arguments, **options)

        return await serve(
            self._serve,
            host,
            port,
            process_request=self._admit,
            create_connection=cast(type[Guest], guest),
            open_timeout=OPENING_SECONDS,
            server_header=None,
            backlog=MOST_OPENING,
            **OPTIONS,
        )

    def _admit(self, guest: ServerConnection, request: Request) -> Response | None:
        shown = "".join(request.headers.get_all("Authorization")).removeprefix("Bearer ")
        if not (seat := self.key.seat_of(shown)):
            return guest.respond(HTTPStatus.UNAUTHORIZED, "This hub needs a ticket.\n")
        cast(Guest, guest).seat = seat
        return None

    async def _serve(self, connection: ServerConnection) -> None:
        guest = cast(Guest, connection)
        self.opening.pop(guest, None)
        (seated := self._seated[guest.seat]).append(guest)
        for oldest in seated[:-MOST_SEATED]:
            oldest.transport.abort()
        try:
            if other := await self._opposite_of(guest):
                await _pass_on(guest, other)
        finally:
            seated.remove(guest)
            if not seated:
                del self._seated[guest.seat]

    async def _opposite_of(self, guest: "Guest") -> "Guest | None":
        """Wait for the other end. Return None if this one leaves, or a newer takes its place."""
        if waiting := self._waiting.pop(guest.seat.opposite, None):
            waiting[1].set_result(guest)
            return waiting[0]
        if older := self._waiting.get(guest.seat):
            older[0].transport.abort()
        found: asyncio.Future[Guest] = asyncio.get_running_loop().create_future()
        self._waiting[guest.seat] = place = guest, found
        closed = asyncio.create_task(guest.wait_closed())
        events: list[asyncio.Future[Any]] = [found, closed]
        await asyncio.wait(events, return_when=asyncio.FIRST_COMPLETED)
        closed.cancel()
        if self._waiting.get(guest.seat) is place:
            del self._waiting[guest.seat]
        return found.result() if found.done() else None


class Guest(ServerConnection):
    """A connection to the hub, which is cut if it would take more than its share of memory."""

    seat: Seat

    def __init__(self, opening: dict["Guest", None], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._opening, self._received = opening, 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._opening[self] = None
        if len(self._opening) > MOST_OPENING:
            del self._opening[oldest := next(iter(self._opening))]
            oldest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._opening.pop(self, None)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        is_too_long = self in self._opening and self._received > OPENING_BYTES
        # Each ping is answered, so one who sends pings and reads nothing would fill the buffer.
        if is_too_long or self.transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
            self.transport.abort()
        else:
            super().data_received(data)


async def _pass_on(source: Guest, sink: Guest) -> None:
    with suppress(ConnectionClosed):
        while True:
            async for data in source.recv_streaming(decode=False):
                with suppress(ConnectionClosed):  # The sink's last bytes may still be on their way.
                    await sink.send(data)
    await sink.close()


def run_hub(host: str, port: int, key: Key, on_ready: Callable[[int], object]) -> None:
    """Serve until Ctrl-C or SIGTERM. `on_ready` gets the port."""

    async def main() -> None:
        try:
            server = await Hub(key).listen(host, port)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host}, port {port}: {error}. Give --listen a free HOST:PORT."
            ) from None
        if sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, server.close)
        on_ready(next(iter(server.sockets)).getsockname()[1])
        await server.wait_closed()

    allow_many_files()
    with suppress(KeyboardInterrupt):
        asyncio.run(main())


def allow_many_files() -> None:
    """Raise this process's limit on open files, which is often 1,024, as far as it may."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
