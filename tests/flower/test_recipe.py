"""The commands of the deployment guide, on hosts that accept no connection."""

import json
import os
import re
import runpy
import shutil

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, RecordDict
from numpy.testing import assert_allclose

from flwr_fjdgd import FJDGD, Run, load_arrays
from simulations.flower_apps import ROOT, write_project
from simulations.network import SERVER, Network, address
from tests.conftest import require
from tests.flower import linked_app
from tests.flower.deployed import wait_for
from tests.flower.local_grid import LocalGrid

pytestmark = [pytest.mark.flower, pytest.mark.deployed]
EXAMPLE, SITES, PROXY = ROOT / "examples/deployment", ("east", "north", "west"), 3
GUIDE = (ROOT / "docs/guides/deployment.md").read_text().partition("\n## Other")[0]
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", GUIDE.replace("\\\n", ""), re.M | re.S)


def carry_out(network, block, on="server", **more):
    places = {"DNS:link.example": f"IP:{SERVER}", "link.example": SERVER, "~": network.home}
    places |= {"/etc/flower": network.home, "/srv": network.home, "path/to/app": network.app} | more
    block = re.sub("|".join(map(re.escape, places)), lambda found: str(places[found[0]]), block)
    if block.startswith("# "):
        (network.home / block.split()[1]).write_text(block)
        return
    exports = re.findall("^export .*", block, re.M)
    for command in (line for line in block.splitlines() if line not in exports):
        steps = " && ".join([f"cd {network.home}", *exports, command.removesuffix("&")])
        host = "server" if command.startswith("flwr ") else on
        process = network.spawn("sh", "-c", f"{steps} || echo A STEP FAILED", on=host)
        if not command.endswith("&"):
            wait_for(lambda: process.poll() is not None, network)  # noqa: B023
    assert "A STEP FAILED" not in network.log.read_text(), network.last_words(150)


@pytest.fixture
def network(preloaded):
    tools = (*Network.tools, "tinyproxy", "ssh-keygen", "curl")
    require(not os.geteuid() and all(map(shutil.which, tools)), f"needs root and {tools}")
    with Network() as network:
        (home := network.home / ".flwr").mkdir()
        network.environment = {
            key: value for key, value in network.environment.items() if "proxy" not in key.lower()
        } | {"FLWR_HOME": str(home)}
        del network.environment["FJDGD_HUB_KEY_FILE"]
        for host in range(4):
            network.add_host(host)
        (network.home / "proxy.conf").write_text("Port 3128\nConnectPort 443\nLogLevel Error\n")
        network.spawn("tinyproxy", "-d", "-c", str(network.home / "proxy.conf"), on=PROXY)
        network.wall_in(0, address(PROXY), 3128)
        for host in (1, 2):
            network.wall_in(host, SERVER, 443)
        yield network


def test_the_guide_gives_the_relays_models_on_both_apis(network, tmp_path):
    server, node, run = (text for kind, text in BLOCKS if kind == "sh")
    assert ("nginx", (EXAMPLE / "gate.conf").read_text()) in BLOCKS
    for kind, text in BLOCKS:
        if kind in ("nginx", "toml"):
            carry_out(network, text)
    carry_out(network, server)
    network.wait_for_ports("server", 443, 9093, 9095)
    configs, example = [], runpy.run_path(EXAMPLE / "deploy.py")
    for host, name in enumerate(SITES):
        example["write_table"](table := network.home / f"{name}.csv", host)
        configs.append({"name": name, "table": str(table), "partition-id": host})
        own = {"name='east'": f"name='{name}' table='{table}' partition-id={host}", "east": name}
        own["proxy.example"] = address(PROXY)
        carry_out(
            network,
            re.sub("^export https_.*\n" if host else "^$", "", node, flags=re.M),
            host,
            **own,
        )

    def assert_as_on_the_relay(relayed):
        folder = max(network.home.glob("runs/*"))
        summary = Run.load(folder).summary
        assert summary["model-agents"] == summary["missed"] == summary["notes"] == []
        assert [pair["way"] for pair in summary["links"]] == ["hub"] * 3
        for name in SITES:
            kept = max(network.home.glob(f".flwr/fjdgd/*/node-{name}"), key=os.path.getmtime)
            assert_allclose(load_arrays(kept, name)["0"].numpy(), relayed(name)["0"].numpy())

    def grid_for(app):
        return LocalGrid(app, tmp_path / "nodes", [c | {"share-models": True} for c in configs])

    network.app = EXAMPLE / "app"
    carry_out(network, run.replace("--stream", "--stream -c \"hub='wss://link.example/hub'\""))
    client = runpy.run_path(EXAMPLE / "app/clinics.py")["client"]
    (strategy := FJDGD(stubbornness=0.5)).start(grid_for(client), ArrayRecord([np.zeros(3)]), 100)
    assert_as_on_the_relay(strategy.models.get)

    settings = {"min_available_clients": 3, "trade_off": ""}
    linked = settings | {"transport": "hub", "hub": f"wss://{SERVER}/hub"}
    parts = (f"tests.flower.linked_app:older_{end}" for end in ("server", "client"))
    network.app = write_project(tmp_path, *parts, {"rounds": 10, "settings": json.dumps(linked)})
    carry_out(network, run)
    config = {"rounds": 10, "settings": json.dumps(settings | {"out_dir": "relayed"})}
    context = Context(1, 0, {}, RecordDict(), config)
    linked_app.older_server(grid_for(linked_app.older_client), context)
    assert_as_on_the_relay(lambda name: load_arrays("relayed", name))

    def status_of(port, path):
        options = "-s --path-as-is --cacert link.pem -o /dev/null -w %{http_code} -X POST"
        header = "-H Content-Type:application/protobuf"
        return network.do(
            "server", f"curl {options} {header} --noproxy * https://127.0.0.1:{port}{path}"
        )

    control = "/v1/control/list-runs"
    assert (status_of(9093, control), status_of(443, control)) == ("200", "403")
    assert status_of(443, f"/v1/fleet/../..{control}") == "403"
