"""Tunnels through a hub, whose two mouths are ports on loopback."""

import asyncio
import math
import socket
import threading
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, NamedTuple, Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from flwr_fjdgd.hub.dialing import DIALING_SECONDS, Hubs, fault_of

# A message is passed on only once it is whole, so on a slow cable a long one would add delay.
READ_BYTES = 2**15
RETRY_SECONDS, QUIET_SECONDS, CLOSING_SECONDS = 0.5, 10.0, 2.0


class Outage(NamedTuple):
    """A time in which a hub could not be reached."""

    began: float
    ended: float  # Infinite while it lasts.
    fault: str

    @property
    def lasts(self) -> bool:
        return math.isinf(self.ended)


class Tunnels:
    """One end's streams through the hubs. A thread carries them until the context ends."""

    def __init__(self, hubs: Hubs) -> None:
        self.hubs = hubs
        self._outages: dict[str, Outage] = {}  # The latest at each hub.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._tasks: set[asyncio.Task[None]] = set()
        self._streams: set[asyncio.Task[None]] = set()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def outage(self, ticket: str) -> Outage | None:
        return self._outages.get(self.hubs.url_for(ticket))

    def call(self, ticket: str) -> str:
        """Return an address on loopback that leads to the ticket's other end."""
        mouth = socket.create_server(("127.0.0.1", 0))
        mouth.setblocking(False)
        self._loop.call_soon_threadsafe(self._begin, self._accept(mouth, ticket), self._tasks)
        return f"127.0.0.1:{mouth.getsockname()[1]}"

    def answer(self, ticket: str, host: str, port: int) -> None:
        """Lead the calls of the ticket's other end to a port of this machine."""
        self._loop.call_soon_threadsafe(
            self._begin, self._stand_by(ticket, host, port), self._tasks
        )

    def probe(self, ticket: str) -> str:
        """Return why the ticket's hub cannot be reached, or "" if it can."""

        async def dial() -> None:
            if hub := await self._dial(ticket):
                await hub.close()

        asyncio.run_coroutine_threadsafe(dial(), self._loop).result()
        return outage.fault if (outage := self.outage(ticket)) and outage.lasts else ""

    def _begin(self, work: Coroutine[Any, Any, None], among: set[asyncio.Task[None]]) -> None:
        among.add(task := self._loop.create_task(work))
        task.add_done_callback(among.discard)

    async def _close(self) -> None:
        for tasks, patience in ((self._tasks, 0), (self._streams, CLOSING_SECONDS)):
            if tasks:
                await asyncio.wait(tasks, timeout=patience)
            while tasks:  # A task that is just ending a wait can miss being canceled.
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=RETRY_SECONDS)
        await asyncio.sleep(0)  # The library's own tasks end once their sockets have.

    async def _dial(self, ticket: str) -> ClientConnection | None:
        url = self.hubs.url_for(ticket)
        try:
            hub = await self.hubs.dial(ticket)
        except Exception as error:  # Proxies and TLS raise errors of many kinds.
            self._note_outage(url, fault_of(url, error))
            return None
        if (outage := self._outages.get(url)) and outage.lasts:
            self._outages[url] = outage._replace(ended=time.monotonic())
        return hub

    def _note_outage(self, url: str, fault: str) -> None:
        known = self._outages.get(url)
        began = known.began if known and known.lasts else time.monotonic()
        self._outages[url] = Outage(began, math.inf, fault)

    async def _accept(self, mouth: socket.socket, ticket: str) -> None:
        async def call(local: socket.socket) -> None:
            with local:
                if hub := await self._dial(ticket):
                    await self._carry(hub, local)

        with mouth:
            while True:
                self._begin(call((await self._loop.sock_accept(mouth))[0]), self._streams)

    async def _stand_by(self, ticket: str, host: str, port: int) -> None:
        """Keep a connection waiting at the hub. Once a call takes it, open the next."""

        async def answer(hub: ClientConnection, first: bytes) -> None:
            try:
                with await asyncio.to_thread(socket.create_connection, (host, port)) as local:
                    local.setblocking(False)
                    await self._loop.sock_sendall(local, first)
                    await self._carry(hub, local)
            except OSError:
                hub.transport.abort()

        while True:
            if (hub := await self._dial(ticket)) and (
                first := await self._first_bytes(hub, ticket)
            ):
                self._begin(answer(hub, first), self._streams)
            else:
                await asyncio.sleep(RETRY_SECONDS)

    async def _first_bytes(self, hub: ClientConnection, ticket: str) -> bytes:
        """Wait for a call, and return its first bytes, or none if the connection is lost."""
        first = b""
        try:
            while not first:
                try:
                    async with asyncio.timeout(QUIET_SECONDS):
                        first = await hub.recv(decode=False)
                except TimeoutError:
                    async with asyncio.timeout(DIALING_SECONDS):
                        await (await hub.ping())
        except (ConnectionClosed, TimeoutError) as error:
            url = self.hubs.url_for(ticket)
            self._note_outage(url, fault_of(url, error))
        finally:
            if not first:
                hub.transport.abort()
        return first

    async def _carry(self, hub: ClientConnection, local: socket.socket) -> None:
        """Copy both ways. What one side has sent before it closes still reaches the other."""

        async def outward() -> None:
            with suppress(OSError, ConnectionClosed):
                while data := await self._loop.sock_recv(local, READ_BYTES):
                    await hub.send(data)
            await hub.close()

        async def inward() -> None:
            with suppress(ConnectionClosed):
                while True:
                    data = await hub.recv(decode=False)
                    with suppress(OSError):
                        await self._loop.sock_sendall(local, data)
            with suppress(OSError):
                local.shutdown(socket.SHUT_WR)

        try:
            local.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.gather(outward(), inward())
        finally:
            hub.transport.abort()
