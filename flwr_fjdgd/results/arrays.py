"""An app's models in a run folder, and on its nodes."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import safetensors.numpy
import torch
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from torch import Tensor

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.results.folder import FORMAT, check_format, read_versioned
from flwr_fjdgd.writing import write_atomically

STATE_PREFIX = "context.state/"  # Followed by a record's name, a slash and the array's key.
Arrays = dict[str, NDArray[Any]]


def stacked(models: Sequence[Arrays]) -> tuple[dict[str, Tensor], list[str]]:
    """Return the tensors of models.safetensors, and the arrays' keys in the app's order.

    An array is stacked over the agents. If they differ in it, each has it as `key@row` instead.
    """
    keys, tensors = list(dict.fromkeys(key for model in models for key in model)), {}
    for key in keys:
        having = {row: model[key] for row, model in enumerate(models) if key in model}
        if len(having) == len(models) and len({(a.shape, a.dtype) for a in having.values()}) == 1:
            tensors[key] = torch.from_numpy(np.stack(list(having.values()))).contiguous()
        else:
            tensors |= {
                f"{key}@{row}": torch.tensor(array).contiguous() for row, array in having.items()
            }
    return tensors, keys


def save_model(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write one agent's model. The format sorts the keys, so their order is stored beside them."""
    metadata = {"format": str(FORMAT), "keys": json.dumps(list(arrays))}
    contiguous = {key: np.asarray(array, order="C") for key, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(contiguous, metadata))


def load_arrays(folder: str | os.PathLike[str], agent: str | int) -> ArrayRecord:
    """Load one agent's personalized model from an app's run, with its arrays in the app's order.

    Arrays that the app keeps in `context.state` and that its evaluation needs, such as a private
    head, come last, under the keys "context.state/RECORD/KEY".

    Parameters
    ----------
    folder : str or path
        A run folder, or the folder in which a deployed node has saved its own model.
    agent : str or int
        The node's `name`, or else its `partition-id`.

    Raises
    ------
    InputError
        If the folder does not hold that agent's model.
    """
    folder, agent = Path(folder).expanduser(), str(agent)
    try:
        if (folder / "summary.json").exists():
            arrays = _from_run(folder, agent)
        else:
            arrays = _from_node(folder, agent)
    except (OSError, SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{folder} is damaged ({error}). Restore it, or run again.") from None
    return ArrayRecord({key: Array(np.asarray(value)) for key, value in arrays.items()})


def row_of(summary: Mapping[str, Any], agent: str) -> int:
    """Return an agent's row in a run's stacked models."""
    find_agents([agent], summary["agents"], "The request")
    if agent not in summary["model-agents"]:
        raise InputError(
            f"The model of {agent!r} was not collected. Use the run folder on its node."
        )
    return int(summary["model-agents"].index(agent))


def _from_run(folder: Path, agent: str) -> Arrays:
    summary = read_versioned(folder / "summary.json")
    row = row_of(summary, agent)
    with safe_open(folder / "models.safetensors", "numpy") as file:
        stored = set(file.keys())
        return {
            key: file.get_slice(key)[row : row + 1][0] if key in stored else file.get_tensor(own)
            for key in summary.get("array-keys", sorted(stored))
            if (own := f"{key}@{row}") in stored or key in stored
        }


def _from_node(folder: Path, agent: str) -> Arrays:
    """In format 2 a simulated app's folder had such files too, and none had the keys' order."""
    owner = folder.resolve().name
    is_anothers = owner.startswith("node-") and unquote(owner.removeprefix("node-")) != agent
    places = [folder / "checkpoints" / f"model-{agent}.safetensors"]
    places += [] if is_anothers else [folder / "model.safetensors"]
    if not (path := next(filter(Path.exists, places), None)):
        raise InputError(
            f"{folder} holds no model of {agent!r}. Give a finished run's folder, or the folder "
            "of that agent's node."
        )
    with safe_open(path, "numpy") as file:
        metadata = file.metadata() or {}
        check_format(int(metadata.get("format", 2)), path)
        keys = json.loads(metadata["keys"]) if "keys" in metadata else in_order(file.keys())
        return {key: file.get_tensor(key) for key in keys}
