"""The commands of the deployment guide, with loopback for its hosts and free ports for its own."""

import re
import shutil
import socket
import ssl
from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import pytest

from flwr_fjdgd import Run
from flwr_fjdgd.experiments.superlink import SuperLink
from flwr_fjdgd.links.addresses import free_port
from simulations.flower_apps import ROOT
from tests.conftest import require
from tests.flower.deployed import wait_for
from tests.tables.sites import sites

pytestmark = [pytest.mark.flower, pytest.mark.deployed]
SECTION = (ROOT / "docs/guides/deployment.md").read_text().split("\n## ")[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def status_of(port, path, certificate):
    tls = HTTPSHandler(context=ssl.create_default_context(cafile=certificate))
    call = Request(f"https://127.0.0.1:{port}{path}", b"", {"Content-Type": "application/protobuf"})
    try:
        with build_opener(ProxyHandler({}), tls).open(call, timeout=60):
            return 200
    except HTTPError as error:
        return error.code


@pytest.fixture
def host():
    """The helper's isolation and cleanup, without the SuperLink that entering it would start."""
    require(shutil.which("nginx") and shutil.which("ssh-keygen"), "needs nginx and ssh-keygen")
    host = SuperLink(simulation=False, environment={"OMP_NUM_THREADS": "1"})
    host.environment["FLWR_HOME"] = str(host.home / ".flwr")
    (host.home / ".flwr").mkdir()
    yield host
    host.close()


def test_the_recipe_trains_and_shuts_the_control_api(host):
    gate, link = free_port(), free_port()
    places = {"link.example": "localhost", "east.example": "127.0.0.1", "0.0.0.0": "127.0.0.1"}
    places |= {"/etc/flower": host.home, "/srv": host.home, "~": host.home}
    places |= {"9092": gate, "9093": link}

    def adapted(text, **more):
        table = places | more
        return re.sub("|".join(map(re.escape, table)), lambda found: str(table[found[0]]), text)

    def carry_out(block):
        for command in block.replace("\\\n", "").splitlines():
            script = f"cd {host.home} && {command.removesuffix('&')} || echo A STEP FAILED"
            process = host.spawn("sh", "-c", script)
            if not command.endswith("&"):
                wait_for(lambda: process.poll() is not None, host)  # noqa: B023

    blocks = re.findall(r"^```(\w+)\n(.*?)^```", SECTION, re.M | re.S)
    for text in (adapted(text) for kind, text in blocks if kind != "sh"):
        (host.home / text.split()[1]).write_text(text)
    server, node, run = (text for kind, text in blocks if kind == "sh")
    carry_out(adapted(server))
    wait_for(lambda: is_listening(gate) and is_listening(link), host)
    for name, (_, rows) in zip(("east", "north", "west"), sites(300).groupby("agent"), strict=True):
        rows.drop(columns="agent").to_csv(host.home / f"{name}.csv", index=False)
        carry_out(adapted(node, **{"9094": free_port(), "9200": free_port(), "east": name}))
    carry_out(adapted(run))

    assert "A STEP FAILED" not in host.log.read_text(), host.last_words(150)
    summary = Run.load(next(host.home.glob("runs/*"))).summary
    assert summary["agents"] == ["east", "north", "west"]
    assert summary["local-test-accuracy"]["mean"] > 0.85
    certificate, control = host.home / "link.pem", "/v1/control/list-runs"
    assert status_of(link, control, certificate) == 200
    assert status_of(gate, control, certificate) == 403
    assert status_of(gate, f"/v1/fleet/../..{control}", certificate) == 403
