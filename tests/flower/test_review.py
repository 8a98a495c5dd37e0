"""What a security review is told, on real SuperNodes: audit log, ledger, noise and signed code."""

import base64
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from flwr.cli.build import build_fab_from_disk
from scipy import stats

from flwr_fjdgd import Run
from simulations.flower_apps import Deployment, write_project
from simulations.hubs import LocalHub
from tests.flower.deployed import finished, wait_for
from tests.flower.witnessed_app import ROUNDS
from tests.privacy.test_nodes import PRIVATE, ROWS
from tests.privacy.test_what_leaves import audit_of

pytestmark = [pytest.mark.flower, pytest.mark.deployed, pytest.mark.usefixtures("preloaded")]


def test_the_audit_log_accounts_for_all_that_arrives_on_each_transport(tmp_path):
    parts = (f"tests.flower.witnessed_app:{end}" for end in ("server", "client"))
    with Deployment() as deployment, LocalHub(deployment.hub_key) as hub:
        for number in range(2):
            deployment.add_node(partition_id=number)
        app = write_project(tmp_path, *parts, {"hub": hub.url})
        finished(deployment, deployment.run(app), app / "result-hub")
        lines = audit_of(deployment.home / "fjdgd")
    for way in ("direct", "hub"):
        assert [pair["way"] for pair in Run.load(app / f"result-{way}").summary["links"]] == [way]
    arrived = [tuple(json.loads(line)) for line in (app / "result").read_text().splitlines()]
    logged = [
        ("server", line["reply-to"], line["sha256"])
        if line["to"] == "server"
        else ("neighbor", line["node"], line["bytes"], line["sha256"])
        for line in lines
        if line["kind"] != "link check" or line["to"] == "server"
    ]
    assert set(arrived) == set(logged)
    frames = [each for each in arrived if each[0] == "neighbor"]
    assert len(frames) >= 2 * (ROUNDS["direct"] + ROUNDS["hub"])
    assert any(line["to"] == "server" and "shared model" in line["kind"] for line in lines)


def test_a_real_node_draws_secret_noise_and_keeps_its_ledger(tmp_path):
    (table := tmp_path / "east.csv").write_text("\n".join(["age,dose,ward,label", *ROWS]))
    settings = PRIVATE | {"num_rounds": 1, "min_nodes": 1, "model": "mlp", "hidden_units": 2000}
    settings |= {"step_size": 0.1, "algorithm": "dgd"}
    with Deployment() as deployment:
        deployment.add_node(name="east", data=str(table), max_epsilon=5, share_models=True)
        outs = [tmp_path / name for name in "ab"]
        runs = [finished(deployment, deployment.train(out, **settings), out) for out in outs]
        refused = deployment.train(tmp_path / "c", **settings)
        wait_for(lambda: refused.poll() is not None, deployment)
        assert "Earlier runs have spent 4 of its max-epsilon=5" in deployment.log.read_text()
        (ledger,) = deployment.home.glob("fjdgd/ledger-*.json")
        assert [run["rounds"] for run in json.loads(ledger.read_text())["runs"].values()] == [
            {"0": 1}
        ] * 2
        lines = audit_of(deployment.home / "fjdgd")
        assert len(lines) == deployment.log.read_text().count("Push replies from")
        assert len({line["run"] for line in lines}) == 3 and lines[-1]["kind"] == "greeting, error"
        assert {line["app"] for line in lines} == {p.name for p in deployment.home.glob("apps/*")}
    one, other = (run.models["hidden.weight"].numpy().ravel() for run in runs)
    deviation = 0.1 * runs[0].summary["privacy"]["noise-multiplier"] / 54 * np.sqrt(2)
    assert stats.kstest((one - other) / deviation, "norm").pvalue > 1e-6


def test_a_node_with_trusted_entities_runs_only_a_signed_app(tmp_path):
    """A server on loopback stands in for Flower Hub, from which alone signatures come."""
    key, deployment = Ed25519PrivateKey.generate(), Deployment()
    bundle = build_fab_from_disk(deployment.app)
    signature = key.sign((1).to_bytes(8, "big") + hashlib.sha256(bundle).digest())
    review = {"public_key_id": "fpk_officer", "signed_at": 1}
    review["signature"] = base64.urlsafe_b64encode(signature).decode()

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self, body=bundle):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.do_GET(json.dumps({"fab_url": url, "verifications": [review]}).encode())

    public = key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    (tmp_path / "trusted.yaml").write_text(f"fpk_officer: {public}")
    with HTTPServer(("127.0.0.1", 0), Registry) as registry:
        threading.Thread(target=registry.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{registry.server_port}"
        deployment.environment["FLWR_SUPERGRID_API_URL"] = url
        with deployment:
            deployment.callback(registry.shutdown)
            deployment.add_node(f"--trusted-entities={tmp_path / 'trusted.yaml'}", partition_id=0)
            unsigned = deployment.train(tmp_path / "a", num_rounds=1, min_nodes=1)
            wait_for(lambda: unsigned.poll() is not None, deployment)
            assert "is broken (The FAB could not be verified" in deployment.log.read_text()
            deployment.app = "@local/app==1.0.0"
            signed = deployment.train(tmp_path / "b", num_rounds=1, min_nodes=1)
            assert finished(deployment, signed, tmp_path / "b").summary["rounds"] == 1
