"""A real hub, with good and bad guests."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from flwr_fjdgd.hub import splicing
from flwr_fjdgd.hub.dialing import Hubs
from flwr_fjdgd.hub.tickets import Key
from simulations.hubs import load

CHUNK = bytes(splicing.CHUNK_BYTES)


def test_a_ticket_joins_only_its_own_pair(hub):
    async def main():
        order = [("a", "call"), ("b", "answer"), ("b", "call"), ("a", "answer")]
        ends = {seat: await hub.dial(*seat) for seat in order}
        for seat, end in ends.items():
            await end.send(" ".join(seat).encode())
        return [await end.recv() for end in ends.values()]

    assert asyncio.run(main()) == [b"a answer", b"b call", b"b answer", b"a call"]


def test_two_holders_of_one_ticket_are_not_joined(hub):
    async def main():
        first, second = await hub.dial("a", "call"), await hub.dial("a", "call")
        await second.send(b"hello")
        with pytest.raises(ConnectionClosed):
            await first.recv()
        return await (await hub.dial("a", "answer")).recv()

    assert asyncio.run(main()) == b"hello"


def test_a_forged_ticket_is_refused(hub):
    good, other = (hub.key.ticket(pair, "", "call") for pair in "ab")
    forged = [
        Key(b"another key, of some length").ticket("a", "", "call"),
        good.replace(".call.", ".answer."),
        other.partition(".")[0] + good[64:],
        good[:-1],
        "0" * 8 + "é",
    ]
    for ticket in forged:
        with pytest.raises(InvalidStatus, match="401"):
            asyncio.run(Hubs([hub.url]).dial(ticket))


@pytest.mark.slow
def test_strangers_are_cut_off_and_keep_nobody_out(hub):
    splicing.allow_many_files()
    before, address = hub.megabytes, ("127.0.0.1", hub.port)
    with ExitStack() as stack:
        strangers = [
            stack.enter_context(socket.create_connection(address, 60)) for _ in range(1500)
        ]
        for at, stranger in enumerate(strangers):
            with suppress(OSError):  # They say nothing, half a request, or endless headers.
                stranger.sendall(b"GET / HTTP/1.1\r\n"[: at % 3 * 16])
                stranger.sendall((b"A: " + b"a" * 8000 + b"\r\n") * 10 * (at % 3 == 2))
        asyncio.run(load(hub, edges=1, size=10, rounds=1))
        assert hub.megabytes < before + 50
        for stranger in strangers:
            with suppress(ConnectionError):
                assert stranger.recv(1) == b""


async def flood(send):
    """Send up to 300 MB, and return the share that was taken before it stalled."""
    for count in range(4600):
        try:
            await asyncio.wait_for(send(), 2)
        except (TimeoutError, ConnectionClosed, ConnectionError):
            return count / 4600
    return 1


@pytest.mark.parametrize("reader", ["stalled", "absent", "pinging"])
def test_a_reader_that_takes_nothing_does_not_make_the_hub_grow(hub, reader):
    async def main():
        before, caller = hub.megabytes, await hub.dial("a", "call")
        if reader == "stalled":
            (await hub.dial("a", "answer")).transport.pause_reading()
        caller.transport.pause_reading()

        async def ping():
            async with caller.send_context():
                caller.transport.write((b"\x89\xfd" + bytes(4 + 125)) * 500)

        assert await flood(ping if reader == "pinging" else lambda: caller.send(CHUNK)) < 0.5
        assert hub.megabytes < before + 10
        await load(hub, edges=1, size=10, rounds=1)
        caller.transport.abort()

    asyncio.run(main())


def test_one_ticket_holds_only_a_few_connections(hub):
    async def main():
        pairs = [(await hub.dial("a", "call"), await hub.dial("a", "answer")) for _ in range(20)]
        for caller, _ in pairs[: -splicing.MOST_SEATED]:
            await asyncio.wait_for(caller.wait_closed(), 60)
        await pairs[-1][0].send(b"still here")
        return await pairs[-1][1].recv()

    assert asyncio.run(main()) == b"still here"


@pytest.mark.slow
def test_one_hub_holds_a_thousand_edges(hub):
    splicing.allow_many_files()
    assert asyncio.run(load(hub, edges=1000, size=31_400, rounds=1))["peak MB"] < 1000


def test_the_key_is_made_once_and_is_its_owners_alone(hub):
    key = hub.key_file.read_bytes()
    hub.process.terminate()
    assert hub.process.wait(60) == 0
    hub.start()
    assert (hub.key_file.read_bytes(), hub.key_file.stat().st_mode & 0o777) == (key, 0o600)


def test_a_hub_that_cannot_start_says_why(hub, fjdgd):
    for listen, words in {"nowhere": "has no port", f"127.0.0.1:{hub.port}": "a free HOST"}.items():
        assert words in fjdgd("hub", "--listen", listen, "--key-file", "key").err
    assert "too short" in fjdgd("hub", "--listen", "127.0.0.1:0", "--key-file", os.devnull).err


def test_a_hub_loads_neither_flower_nor_torch():
    code = "import sys, flwr_fjdgd.cli, flwr_fjdgd.hub.splicing, flwr_fjdgd.links.addresses; "
    code += "assert not {'flwr', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
