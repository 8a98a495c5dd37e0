"""The process that a node runs in: detecting a simulation, and collecting warnings."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def is_simulated() -> bool:
    """Return whether this code runs in a Ray actor, as the nodes of Flower's simulation do.

    An app that merely starts Ray itself does not count.
    """
    ray: Any = sys.modules.get("ray")
    try:
        return bool(ray.is_initialized()) and isinstance(_actor(ray), str)
    except AttributeError:
        return False


def _actor(ray: Any) -> object:
    context = ray.get_runtime_context()
    return context.worker.mode == ray.WORKER_MODE and context.get_actor_id()


@contextmanager
def own_warnings() -> Iterator[list[str]]:
    """Collect this package's warnings, whatever the filters say. Others are shown as usual."""
    caught: list[str] = []
    always = ("always", None, UserWarning, re.compile(r"flwr_fjdgd\."), 0)
    filters: Any = warnings.filters
    show = warnings.showwarning

    def catch(message: Warning | str, category: type[Warning], file: str, *rest: Any) -> None:
        if f"{os.sep}flwr_fjdgd{os.sep}" in file:
            caught.append(str(message))
        else:
            show(message, category, file, *rest)

    # `catch_warnings` would make Python forget which of an app's warnings it has shown already.
    filters.insert(0, always)
    warnings.showwarning = catch  # type: ignore[assignment]
    try:
        yield caught
    finally:
        warnings.showwarning = show
        if always in filters:
            filters.remove(always)


def nodes_at_once() -> int:
    """Return how many nodes a simulation has the resources to run side by side."""
    ray = sys.modules["ray"]
    total, each = ray.cluster_resources(), ray.get_runtime_context().get_assigned_resources()
    fitting = [int(total[kind] / each[kind]) for kind in each.keys() & total.keys()]
    # Flower serves each node from a thread of a pool that has Python's default size.
    return min([*fitting, 32, (os.cpu_count() or 1) + 4])
