"""What a run may use: the device, the cores, and in Flower's simulation the GPUs."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from flwr_fjdgd.errors import InputError

LEAST_SHARED_PRODUCTS = 5_000_000  # With less work, waking a second thread costs what it saves.
CGROUP = Path("/sys/fs/cgroup")
QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])  # cgroup v2 and v1.


@contextmanager
def threads_for(products: int) -> Iterator[None]:
    """Limit torch to one thread in this context if a round is too small to gain from more.

    `products` is the number of multiplications in a pass over the training samples.
    """
    keep_to_quota()
    threads = torch.get_num_threads()
    torch.set_num_threads(threads if products >= LEAST_SHARED_PRODUCTS else 1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def keep_to_quota() -> None:
    """Limit torch's threads to the container's CPU quota.

    In a container torch sees all of the host's cores, and a thread for each would be throttled.
    """
    for names in QUOTA_FILES:
        with suppress(OSError, ValueError):  # No quota reads as "max", or −1.
            quota, period = map(int, " ".join((CGROUP / n).read_text() for n in names).split())
            if 0 < (cores := math.ceil(quota / period)) < torch.get_num_threads():
                torch.set_num_threads(cores)


def check_device(device: str, is_simulated: bool = False) -> None:
    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except Exception as error:  # Each backend fails in its own way.
        cause, cure = str(error).splitlines()[0][:120], "Try cpu."
        if is_simulated and device.startswith("cuda"):
            cure = (
                "Flower's simulation hides the GPUs from a node that asks for none. Set "
                'device=cuda, and add --federation-config "client-resources-num-gpus=0.5".'
            )
        raise InputError(f"device={device} is not usable: {cause}. {cure}") from None
    try:
        probe.double()
    except (TypeError, RuntimeError):
        raise InputError(
            f"device={device} has no float64, in which step sizes and scores are worked out. "
            "Use cpu or cuda."
        ) from None


def gpus_for_each(nodes: int, device: str) -> float:
    """Return the GPU share for each simulated node that lets all `nodes` run at once."""
    if not device.startswith("cuda"):
        return 0
    check_device(device)
    if torch.device(device).index:
        raise InputError(
            f"Flower's simulation numbers each node's GPU 0, so device={device} cannot work. "
            "Set device=cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    sharing = -(-nodes // torch.cuda.device_count())  # Nodes per GPU. No node can span two GPUs.
    return max(1, 1000 // sharing - (sharing > 1)) / 1000  # Round down, so that all nodes fit.


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
