"""Hosts that are network namespaces on one switch. It needs root, iproute2 and nftables.

No namespace has a way out.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from typing import Self

from flwr_fjdgd import InputError, RunError
from simulations.flower_apps import Deployment

SERVER = "10.77.0.254"  # The server's host, which has the switch too.


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


class Network(Deployment):
    """Entering it makes the server's host, and starts nothing there."""

    tools: tuple[str, ...] = ("ip", "nft", "openssl", "nginx")

    def __init__(self) -> None:
        if os.geteuid() or not all(map(shutil.which, self.tools)):
            raise InputError(f"This needs root, and these programs: {', '.join(self.tools)}.")
        super().__init__()

    def __enter__(self) -> Self:
        try:
            self.build()
        except BaseException:
            self.close()
            raise
        return self

    def build(self) -> None:
        self._add_namespace("server")
        self.do("server", "ip link add switch up type bridge")
        self.do("server", f"ip address add {SERVER}/24 dev switch")

    def add_host(self, host: int, bridge: str = "switch") -> None:
        self._add_namespace(host)
        peer = f"peer name eth0 netns {self._namespace(host)}"
        self.do("server", f"ip link add plug{host} up master {bridge} type veth {peer}")
        self.do(host, f"ip address add {address(host)}/24 dev eth0")
        self.do(host, "ip link set eth0 up")

    def wall_in(self, host: int, only_to: str, port: int) -> None:
        """Let a host accept no connection, and dial only one port of one other host."""
        self.do(host, "nft add table inet wall")
        for hook, side in (("input", "iif"), ("output", "oif")):
            chain, policy = (
                f"inet wall {hook}",
                f"type filter hook {hook} priority 0 ; policy drop ;",
            )
            self.do(host, f"nft add chain {chain} {{ {policy} }}")
            self.do(host, f"nft add rule {chain} {side} lo accept")
        answers = f"ip saddr {only_to} tcp sport {port} tcp flags & (syn|ack) != syn"
        self.do(host, f"nft add rule inet wall input {answers} accept")
        self.do(host, f"nft add rule inet wall output ip daddr {only_to} tcp dport {port} accept")

    def spawn(self, *command: str, on: int | str = "server") -> subprocess.Popen[bytes]:
        return super().spawn("ip", "netns", "exec", self._namespace(on), *command)

    def do(self, host: int | str, command: str) -> str:
        words = ["ip", "netns", "exec", self._namespace(host), *command.split()]
        return subprocess.check_output(words, cwd=self.home, text=True)

    def wait_for(self, condition: Callable[[], object], seconds: float = 600) -> None:
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                raise RunError(f"Waited {seconds} s in vain. The log ends:\n{self.last_words()}")
            time.sleep(0.1)

    def wait_for_ports(self, host: int | str, *ports: int) -> None:
        self.wait_for(lambda: all(f":{port} " in self.do(host, "ss -ltn") for port in ports))

    def _namespace(self, host: int | str) -> str:
        return f"{self.home.name}-{host}"

    def _add_namespace(self, host: int | str) -> None:
        subprocess.check_call(["ip", "netns", "add", self._namespace(host)])
        self.callback(subprocess.call, ["ip", "netns", "delete", self._namespace(host)])
        self.do(host, "ip link set lo up")
