"""An agent's model at another λ, blended anew from a finished run's shared and local models."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import find_agents
from flwr_fjdgd.results.run import Run

ONE_MODEL = ("dgd", "atc", "fedavg")  # Algorithms whose only model is the shared one.
ONLY_THE_BLEND = (
    "holds only each agent's final model, not the shared and the local one that λ blends. They are "
    "kept by fj-dgd-2, on a node or where its model may leave it. Leave stubbornness out."
)


def check_stubbornness(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"stubbornness={value!r} is no λ. Give a number from 0 to 1.")
    return float(value)


def blend_array(local: NDArray[Any], shared: NDArray[Any], stubbornness: float) -> NDArray[Any]:
    """Return λ·local + (1 − λ)·shared. What cannot be blended is taken from the nearer model."""
    if local.shape != shared.shape or local.dtype.kind != "f" or stubbornness in (0, 1):
        return local if stubbornness > 0.5 else shared
    with np.errstate(invalid="ignore"):  # A mask's −∞ is the same in both.
        blended = np.where(local == shared, shared, shared + stubbornness * (local - shared))
    return np.asarray(blended, local.dtype)


def blended_anew(run: Run, agent: str, stubbornness: float) -> Run:
    """Return a run that holds only this agent's model, at `stubbornness`.

    At 0, an agent that took no part gets the mean of the honest agents' shared models.
    """
    summary, value = run.summary, check_stubbornness(stubbornness)
    held, parts = summary["model-agents"], run._unblended or run.models
    keys = summary.get("array-keys") or [k for k in run.models if f"shared.{k}" in parts]
    if not any(key.startswith("shared.") for key in parts):
        if value or summary["config"]["algorithm"] not in ONE_MODEL or not held:
            raise InputError(f"This run {ONLY_THE_BLEND}")
        keys = keys or list(run.models)
        parts = {f"{p}.{key}": rows for p in ("shared", "local") for key, rows in parts.items()}
    if agent in held or value:
        rows = [row_of(summary, agent)]
    else:
        rows = [held.index(name) for name in _sharing_with(summary, agent)]

    def part(key: str) -> NDArray[Any] | None:
        found = (parts[key][row] if key in parts else parts.get(f"{key}@{row}") for row in rows)
        arrays = [each.numpy() for each in found if each is not None]
        is_mean = len(arrays) > 1 and key in parts and arrays[0].dtype.kind == "f"
        return np.asarray(np.mean(arrays, axis=0)) if is_mean else next(iter(arrays), None)

    models = {}
    for key in keys:
        if (shared := part(f"shared.{key}")) is not None and (
            local := part(f"local.{key}")
        ) is not None:
            models[key] = blend_array(local, shared, value)
            if f"shared.{key}" in run.models:  # Their outputs are blended.
                models |= {f"shared.{key}": shared, f"local.{key}": local}
    alone = {"agents": [agent], "model-agents": [agent], "stubbornness": [value]}
    return Run(summary | alone, [], {k: torch.tensor(v)[None] for k, v in models.items()})


def _sharing_with(summary: Mapping[str, Any], agent: str) -> list[str]:
    """Return the honest agents whose shared models stand for one that the run does not hold."""
    groups = summary.get("groups", {})
    if agent not in groups and len(set(groups.values())) > 1:
        raise InputError(
            f"This run has a shared model for each group, and {agent!r} is in none. Load that "
            "of an agent whose data is like its own."
        )
    honest = (name for name in summary["model-agents"] if name not in summary["attackers"])
    found = [name for name in honest if agent not in groups or groups[name] == groups[agent]]
    if not found:
        raise InputError(f"No shared model for {agent!r} was collected. Use the folder on a node.")
    return found


def row_of(summary: Mapping[str, Any], agent: str) -> int:
    """Return an agent's row in a run's stacked models."""
    find_agents([agent], summary["agents"], "The request")
    if agent not in summary["model-agents"]:
        raise InputError(
            f"The model of {agent!r} was not collected. Use the run folder on its node."
        )
    return int(summary["model-agents"].index(agent))
