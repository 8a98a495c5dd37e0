"""Detecting Flower's simulation from inside a node, and how many nodes it runs at once."""

import os
import sys
from collections.abc import Mapping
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


def is_simulated_node(config: Mapping[str, Any]) -> bool:
    """Return whether a node has nothing of its own to protect, or to keep between runs."""
    return is_simulated() and "data" not in config


def _actor(ray: Any) -> object:
    context = ray.get_runtime_context()
    return context.worker.mode == ray.WORKER_MODE and context.get_actor_id()


def nodes_at_once() -> int:
    """Return how many nodes a simulation has the resources to run side by side."""
    ray = sys.modules["ray"]
    total, each = ray.cluster_resources(), ray.get_runtime_context().get_assigned_resources()
    fitting = [int(total[kind] / each[kind]) for kind in each.keys() & total.keys()]
    # Flower serves each node from a thread of a pool that has Python's default size.
    return min([*fitting, 32, (os.cpu_count() or 1) + 4])
