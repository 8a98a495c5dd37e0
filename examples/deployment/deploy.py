"""Train over direct links on a real SuperLink and three SuperNodes, each with a private table."""

import os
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

SITES = ("east", "north", "west")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def write_table(path: Path, site: int) -> None:
    age, dose = np.random.default_rng(site).normal((60, 5), (10, 2), (300, 2)).T
    outcomes = np.where((age - 60) / 10 < (dose - 5) / 2 * (1 + site), "well", "ill")
    rows = (
        f"{a:.0f},{d:.1f},{outcome}\n" for a, d, outcome in zip(age, dose, outcomes, strict=True)
    )
    path.write_text("age,dose,label\n" + "".join(rows))


def stop(process: psutil.Popen) -> None:
    for member in [*process.children(recursive=True), process]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def main(stack: ExitStack) -> None:
    home, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ |= {
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
    }
    os.environ["FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION"] = "1"
    (home / "config.toml").write_text(
        f'[superlink.sites]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )
    log = stack.enter_context((home / "log.txt").open("w"))

    def start(program: str, port: int, *options: str) -> None:
        command = [program, "--insecure", "--host", "127.0.0.1", "--port", str(port), *options]
        stack.callback(stop, psutil.Popen(command, stdout=log, stderr=log))

    start("flower-superlink", port)
    for _ in range(600):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            break
        time.sleep(0.1)
    for number, site in enumerate(SITES):
        write_table(home / f"{site}.csv", number)
        config = f"name='{site}' data='{home / site}.csv' listen='127.0.0.1:{free_port()}'"
        start(
            "flower-supernode",
            free_port(),
            "--superlink",
            f"127.0.0.1:{port}",
            "--node-config",
            config,
        )

    settings = (
        "dataset=private",
        "transport=direct",
        f"min-nodes={len(SITES)}",
        f"out-dir={home / 'run'}",
    )
    subprocess.run(
        ["fjdgd", "new", home / "app", *(f"--set={pair}" for pair in settings)], check=True
    )
    subprocess.run(["flwr", "run", home / "app", "sites", "--stream"], check=True)
    if not (home / "run" / "summary.json").exists():  # `flwr run` exits 0 even if the app fails.
        sys.exit((home / "log.txt").read_text())


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as on Ctrl-C.
    with ExitStack() as cleanup:
        main(cleanup)
