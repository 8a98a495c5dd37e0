"""A deployment whose hosts are network namespaces, each behind a slow cable of its own.

It needs root, iproute2, nftables, nginx, vde-switch and vde-wirefilter. No namespace has a way out.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from flwr_fjdgd.hub.tickets import CERTIFICATE_VARIABLE
from simulations.flower_apps import ROOT
from simulations.network import SERVER, Network, address

DELAY_MS = 25  # From host to host, one way.
MEGABITS = 20  # A second, in each direction of a cable.
HUB = f"wss://{SERVER}/hub"  # The server's host is on the switch itself, so its cable is fast.


class Hosts(Network):
    tools = (*Network.tools, "vde_switch", "wirefilter", "ping")

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.environment[CERTIFICATE_VARIABLE] = str(self.home / "link.pem")

    def build(self) -> None:
        super().build()
        self._start_superlink()
        self.spawn("fjdgd", "hub", "--listen=127.0.0.1:9095", f"--key-file={self.hub_key}")
        shutil.copy(ROOT / "examples/deployment/gate.conf", self.home)
        self.spawn("nginx", "-p", str(self.home), "-c", "gate.conf")
        self.wait_for_ports("server", self.port, 9095, 443)
        for host in range(self.count):
            self._add_host(host)

    def round_trip(self) -> float:
        """Return the mean seconds of a ping between two hosts."""
        self.do(0, f"ping -c 1 {address(1)}")  # It has to find the host first.
        return float(self.do(0, f"ping -q -c 10 -i 0.2 {address(1)}").split("/")[-3]) / 1000

    @contextmanager
    def split(self) -> Iterator[None]:
        """Lose all packets between the two halves of the hosts."""
        first, others = range(self.count // 2), range(self.count // 2, self.count)
        far = ",".join(map(address, others))
        for host in first:
            self.do(host, "nft add table ip split")
            for hook, end in (("input", "saddr"), ("output", "daddr")):
                chain = f"ip split {hook}"
                self.do(host, f"nft add chain {chain} {{ type filter hook {hook} priority 0 ; }}")
                self.do(host, f"nft add rule {chain} ip {end} {{ {far} }} drop")
        yield
        for host in first:
            self.do(host, "nft delete table ip split")

    def _start_superlink(self) -> None:
        self.do(
            "server",
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=link "
            f"-addext subjectAltName=IP:{SERVER},IP:127.0.0.1 -keyout link.key -out link.pem",
        )
        certificate, key = self.home / "link.pem", self.home / "link.key"
        self.connect({"root-certificates": str(certificate)})
        self.spawn(
            *("flower-superlink", "--host", "0.0.0.0", "--port", str(self.port)),
            *(f"--ssl-certfile={certificate}", f"--ssl-ca-certfile={certificate}"),
            f"--ssl-keyfile={key}",
        )

    def _add_host(self, host: int) -> None:
        """Its cable is two taps with a filter between them, which needs no netem."""
        near, far, socket = f"near{host}", f"far{host}", self.home / f"cable{host}"
        for tap in (near, far):
            self.do("server", f"ip tuntap add {tap} mode tap")
        for command in (
            f"add side{host} up type bridge",
            f"set {near} up master side{host}",
            f"set {far} up master switch",
        ):
            self.do("server", f"ip link {command}")
        self.add_host(host, f"side{host}")
        faults = f"-d {DELAY_MS / 2} -b {MEGABITS * 10**6 // 8}"
        self.spawn("sh", "-c", f"sleep infinity | vde_switch --hub --tap {near} --sock {socket}")
        self.wait_for((socket / "ctl").exists)
        self.spawn("sh", "-c", f"sleep infinity | wirefilter -v {socket}:tap://{far} {faults}")
        self.spawn(
            *("flower-supernode", "--superlink", f"{SERVER}:{self.port}"),
            *("--root-certificates", str(self.home / "link.pem"), "--node-config"),
            f"partition-id={host} listen='{address(host)}:9200'",
            on=host,
        )
