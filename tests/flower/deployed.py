"""Waiting on a real deployment. Each wait has a deadline, and shows the logs when it passes."""

import time

from flwr_fjdgd import Run

SLOW = {"attack": "tests.flower.slow:Slow", "attackers": "0"}  # A round then takes 50 ms or more.


def wait_for(condition, deployment, process=None, seconds=420):
    """`process` must go on running meanwhile."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s.\n{deployment.last_words(150)}"
        assert not process or process.poll() is None, deployment.last_words(150)
        time.sleep(0.05)
    return found


def finished(deployment, process, out):
    wait_for(lambda: process.poll() is not None, deployment)
    assert (out / "summary.json").exists(), deployment.last_words(150)
    return Run.load(out)


def checkpoints(deployment, node):
    return set(deployment.home.glob(f"fjdgd/*/node-{node}/agent-*.safetensors"))


def kill(nodes):
    for node in nodes:
        node.stdin.close()
        node.wait(60)
