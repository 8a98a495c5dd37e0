"""A hub on loopback, and how many edges it holds."""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

import psutil
from websockets.asyncio.client import ClientConnection

from flwr_fjdgd.hub.dialing import Hubs
from flwr_fjdgd.hub.splicing import allow_many_files
from flwr_fjdgd.hub.tickets import Key, Side
from flwr_fjdgd.hub.tunnels import READ_BYTES
from flwr_fjdgd.links.addresses import free_port


class LocalHub:
    """A `fjdgd hub` process."""

    def __init__(self, key_file: Path) -> None:
        self.key_file, self.port = key_file, free_port()
        self.url = f"ws://127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        options = f"--listen=127.0.0.1:{self.port}", f"--key-file={self.key_file}"
        command = [sys.executable, "-m", "flwr_fjdgd", "hub", *options]
        self.process = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
        assert self.url in self.process.stdout.readline()
        self.key = Key.read(self.key_file)

    def kill(self) -> None:
        if self.process.poll() is None:
            self.process.kill()
            self.process.communicate()

    async def dial(self, pair: object, side: Side) -> ClientConnection:
        return await Hubs([self.url]).dial(self.key.ticket(str(pair), "", side))

    @property
    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6

    @property
    def cpu_seconds(self) -> float:
        return sum(self.process.cpu_times()[:2])


async def load(hub: LocalHub, edges: int, size: int, rounds: int) -> dict[str, float]:
    """Join `edges` pairs as nodes would, and have each end send `size` bytes in each round."""
    idle, calls = hub.megabytes, range(2 * edges)  # An edge has a call in each direction.
    ends = [(await hub.dial(call, "answer"), await hub.dial(call, "call")) for call in calls]
    standing_by = [await hub.dial(call, "answer") for call in calls]
    joined, data = hub.megabytes, os.urandom(size)

    async def send(end: ClientConnection) -> None:
        for start in range(0, size, READ_BYTES):
            await end.send(data[start : start + READ_BYTES])

    async def deliver(callee: ClientConnection, caller: ClientConnection) -> None:
        sending, done = asyncio.create_task(send(caller)), 0
        while done < size:
            chunk = await callee.recv(decode=False)
            assert data.startswith(chunk, done)
            done += len(chunk)
        await sending
        await callee.send(b"receipt")
        await caller.recv()

    began, cpu, peak = time.perf_counter(), hub.cpu_seconds, joined
    for _ in range(rounds):
        round = asyncio.gather(*(deliver(*pair) for pair in ends))
        while not (await asyncio.wait([round], timeout=0.05))[0]:
            peak = max(peak, hub.megabytes)
        await round
    seconds, cpu = time.perf_counter() - began, hub.cpu_seconds - cpu
    for end in (*standing_by, *(end for pair in ends for end in pair)):
        end.transport.abort()
    return {
        "idle MB": idle,
        "joined MB": joined,
        "peak MB": peak,
        "seconds a round": seconds / rounds,
        "the hub's CPU seconds a round": cpu / rounds,
        "MB passed on for a CPU second": 2 * edges * size * rounds / 1e6 / max(cpu, 0.01),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=1000)
    allow_many_files()
    for size, rounds in ((31_400, 20), (2_000_000, 1)):
        with tempfile.TemporaryDirectory() as folder, LocalHub(Path(folder, "key")) as hub:
            found = asyncio.run(load(hub, parser.parse_args().edges, size, rounds))
        print(f"{size:,} bytes:", ", ".join(f"{name} {value:.3g}" for name, value in found.items()))
