"""A deployment whose hosts are network namespaces, each behind a slow cable of its own.

It needs root, iproute2, nftables, vde-switch and vde-wirefilter. No namespace has a way out.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from flwr_fjdgd import InputError, RunError
from simulations.flower_apps import Deployment

DELAY_MS = 25  # From host to host, one way.
MEGABITS = 20  # A second, in each direction of a cable.
TOOLS = ("ip", "nft", "vde_switch", "wirefilter", "openssl", "ping")
HUB = "10.77.0.254"  # It has the switch and the SuperLink.


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


class Hosts(Deployment):
    def __init__(self, count: int) -> None:
        if os.geteuid() or not all(map(shutil.which, TOOLS)):
            raise InputError(f"This part needs root, and these programs: {', '.join(TOOLS)}.")
        super().__init__()
        self.count = count

    def __enter__(self) -> Self:
        try:
            self._add_namespace("hub")
            self._do("hub", "ip link add switch up type bridge")
            self._do("hub", f"ip address add {HUB}/24 dev switch")
            self._start_superlink()
            for host in range(self.count):
                self._add_host(host)
        except BaseException:
            self.close()
            raise
        return self

    def spawn(self, *command: str, on: int | str = "hub") -> subprocess.Popen[bytes]:
        return super().spawn("ip", "netns", "exec", self._namespace(on), *command)

    def wait_for(self, condition: Callable[[], object], seconds: float = 600) -> None:
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                raise RunError(f"Waited {seconds} s in vain. The log ends:\n{self.last_words()}")
            time.sleep(0.1)

    def round_trip(self) -> float:
        """Return the mean seconds of a ping between two hosts."""
        self._do(0, f"ping -c 1 {address(1)}")  # It has to find the host first.
        return float(self._do(0, f"ping -q -c 10 -i 0.2 {address(1)}").split("/")[-3]) / 1000

    @contextmanager
    def split(self) -> Iterator[None]:
        """Lose all packets between the two halves of the hosts."""
        first, others = range(self.count // 2), range(self.count // 2, self.count)
        far = ",".join(map(address, others))
        for host in first:
            self._do(host, "nft add table ip split")
            for hook, end in (("input", "saddr"), ("output", "daddr")):
                chain = f"ip split {hook}"
                self._do(host, f"nft add chain {chain} {{ type filter hook {hook} priority 0 ; }}")
                self._do(host, f"nft add rule {chain} ip {end} {{ {far} }} drop")
        yield
        for host in first:
            self._do(host, "nft delete table ip split")

    def _namespace(self, host: int | str) -> str:
        return f"{self.home.name}-{host}"

    def _do(self, host: int | str, command: str) -> str:
        words = ["ip", "netns", "exec", self._namespace(host), *command.split()]
        return subprocess.check_output(words, cwd=self.home, text=True)

    def _add_namespace(self, host: int | str) -> None:
        subprocess.check_call(["ip", "netns", "add", self._namespace(host)])
        self.callback(subprocess.call, ["ip", "netns", "delete", self._namespace(host)])
        self._do(host, "ip link set lo up")

    def _start_superlink(self) -> None:
        self._do(
            "hub",
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=link "
            f"-addext subjectAltName=IP:{HUB},IP:127.0.0.1 -keyout link.key -out link.pem",
        )
        certificate, key = self.home / "link.pem", self.home / "link.key"
        self.connect({"root-certificates": str(certificate)})
        self.spawn(
            *("flower-superlink", "--host", "0.0.0.0", "--port", str(self.port)),
            *(f"--ssl-certfile={certificate}", f"--ssl-ca-certfile={certificate}"),
            f"--ssl-keyfile={key}",
        )
        self.wait_for(lambda: f":{self.port}" in self._do("hub", "ss -ltn"))

    def _add_host(self, host: int) -> None:
        """Its cable is two taps with a filter between them, which needs no netem."""
        near, far, socket = f"near{host}", f"far{host}", self.home / f"cable{host}"
        self._add_namespace(host)
        for tap in (near, far):
            self._do("hub", f"ip tuntap add {tap} mode tap")
        for command in (
            f"add side{host} up type bridge",
            f"add plug{host} up type veth peer name eth0 netns {self._namespace(host)}",
            f"set plug{host} master side{host}",
            f"set {near} up master side{host}",
            f"set {far} up master switch",
        ):
            self._do("hub", f"ip link {command}")
        self._do(host, f"ip address add {address(host)}/24 dev eth0")
        self._do(host, "ip link set eth0 up")
        faults = f"-d {DELAY_MS / 2} -b {MEGABITS * 10**6 // 8}"
        self.spawn("sh", "-c", f"sleep infinity | vde_switch --hub --tap {near} --sock {socket}")
        self.wait_for((socket / "ctl").exists)
        self.spawn("sh", "-c", f"sleep infinity | wirefilter -v {socket}:tap://{far} {faults}")
        self.spawn(
            *("flower-supernode", "--superlink", f"{HUB}:{self.port}"),
            *("--root-certificates", str(self.home / "link.pem"), "--node-config"),
            f"partition-id={host} listen='{address(host)}:9200'",
            on=host,
        )
