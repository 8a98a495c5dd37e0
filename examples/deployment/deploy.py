"""Train an app on three SuperNodes that only dial out, through a gate and a hub, on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil

HERE = Path(__file__).resolve().parent
SITES = ("east", "north", "west")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def write_table(path: Path, site: int) -> None:
    age, dose = np.random.default_rng(site).normal((60, 5), (10, 2), (300, 2)).T
    is_well = (age - 60) / 10 < (dose - 5) / 2 * (1 + site)
    np.savetxt(path, np.c_[age, dose, is_well], "%.1f", ",", header="age,dose,well")


def wait_for(port: int) -> None:
    for _ in range(1200):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)


def stop(process: psutil.Popen) -> None:
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def main(stack: ExitStack) -> None:
    home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    gate, link, hub, proxy = (free_port() for _ in range(4))
    folders = Path(sys.executable).parent, os.environ["PATH"], "/usr/sbin"
    os.environ |= {
        "PATH": os.pathsep.join(map(str, folders)),
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "FJDGD_HUB_KEY_FILE": str(home / "hub.key"),
        "FJDGD_HUB_CERT_FILE": str(home / "link.pem"),
        "no_proxy": "127.0.0.1,localhost",
    }
    if not (shutil.which("nginx") and shutil.which("openssl")):
        sys.exit("This example needs nginx and openssl. Install them.")
    log = stack.enter_context((home / "log.txt").open("w"))

    def start(command: str, *more: str, **variables: str) -> psutil.Popen:
        words, environment = [*command.split(), *more], os.environ | variables
        process = psutil.Popen(words, stdout=log, stderr=log, cwd=home, env=environment)
        stack.callback(stop, process)
        return process

    # The server's host: the SuperLink and the hub listen on loopback, behind the gate.
    config = (HERE / "gate.conf").read_text().replace("0.0.0.0:443", f"127.0.0.1:{gate}")
    config = config.replace(":9093/", f":{link}/").replace(":9095;", f":{hub};")
    (home / "gate.conf").write_text(config)
    (home / "config.toml").write_text(
        f"[superlink.sites]\naddress = '127.0.0.1:{link}'\nroot-certificates = '{home}/link.pem'\n"
    )
    start(
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=superlink -keyout link.key "
        "-out link.pem -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    ).wait()
    start(f"fjdgd hub --listen 127.0.0.1:{hub} --key-file hub.key")
    start(
        f"flower-superlink --host 127.0.0.1 --port {link} "
        "--ssl-certfile link.pem --ssl-ca-certfile link.pem --ssl-keyfile link.key"
    )
    start("nginx -c gate.conf -p", str(home))
    for port in (hub, link, gate):
        wait_for(port)

    # The sites. The first goes through a proxy, if there is one to start.
    variables = {}
    if shutil.which("tinyproxy"):
        (home / "proxy.conf").write_text(f"Listen 127.0.0.1\nPort {proxy}\nConnectPort {gate}\n")
        start("tinyproxy -d -c proxy.conf")
        variables = {"https_proxy": f"http://127.0.0.1:{proxy}", "no_proxy": "127.0.0.1"}
    for number, site in enumerate(SITES):
        write_table(home / f"{site}.csv", number)
        start(
            f"flower-supernode --superlink localhost:{gate} --root-certificates link.pem "
            f"--host 127.0.0.1 --port {free_port()} --node-config",
            f"name='{site}' table='{home / site}.csv'",
            **{} if number else variables,
        )

    url = f"hub='wss://localhost:{gate}/hub'"
    subprocess.run(["flwr", "run", HERE / "app", "sites", "--stream", "-c", url], check=True)
    if not list(home.glob("runs/*/summary.json")):  # `flwr run` exits 0 even if the app fails.
        sys.exit((home / "log.txt").read_text())


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as on Ctrl-C.
    with ExitStack() as cleanup:
        main(cleanup)
