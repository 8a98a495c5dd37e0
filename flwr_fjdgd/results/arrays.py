"""Saving and loading an app's models, in a run folder and on its nodes."""

import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import torch
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import in_order
from flwr_fjdgd.results.blending import (
    ONLY_THE_BLEND,
    blend_array,
    blended_anew,
    check_stubbornness,
    row_of,
)
from flwr_fjdgd.results.earlier import folder_with_model
from flwr_fjdgd.results.folder import FORMAT, check_format, read_versioned, run_folder
from flwr_fjdgd.results.run import UNBLENDED_FILE, Run
from flwr_fjdgd.writing import write_tensors

PLAIN_DTYPES = ("float16", "float32", "float64", "int8", "int16", "int32", "int64", "uint8", "bool")
STATE_PREFIX = "context.state/"  # Followed by a record's name, a slash and the array's key.
# The key prefix of an array that safetensors cannot hold, which is stored as the bytes of its .npy.
ENCODED = "npy:"
Arrays = dict[str, NDArray[Any]]


def _storable(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """Return the arrays ready for safetensors, with dtypes that it lacks encoded as bytes."""
    stored = {}
    for key, array in arrays.items():
        if array.dtype.name in PLAIN_DTYPES and array.dtype.isnative:
            stored[key] = np.asarray(array, order="C")
        else:
            stored[ENCODED + key] = np.frombuffer(Array(array).data, np.uint8).copy()
    return stored


def _restored(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord(
        {
            key.removeprefix(ENCODED): Array(
                np.load(io.BytesIO(value.tobytes()), allow_pickle=False)
                if key.startswith(ENCODED)
                else np.asarray(value)
            )
            for key, value in arrays.items()
        }
    )


def stacked(models: Sequence[Arrays]) -> tuple[dict[str, Tensor], list[str]]:
    """Return the tensors of models.safetensors, and the arrays' keys in the app's order.

    An array is stacked over the agents. If some agents lack it, or its shape or dtype differs among
    them, each agent's is stored as `key@row` instead.
    """
    models = list(map(_storable, models))
    keys, tensors = list(dict.fromkeys(key for model in models for key in model)), {}
    for key in keys:
        having = {row: model[key] for row, model in enumerate(models) if key in model}
        if len(having) == len(models) and len({(a.shape, a.dtype) for a in having.values()}) == 1:
            tensors[key] = torch.from_numpy(np.stack(list(having.values())))
        else:
            tensors |= {f"{key}@{row}": torch.tensor(array) for row, array in having.items()}
    return tensors, keys


def with_prefix_first(key: str) -> str:
    """Turn the stored key of an encoded array, such as npy:shared.w, into shared.npy:w."""
    return re.sub(rf"^{ENCODED}(shared|local)\.", rf"\1.{ENCODED}", key)


def save_model(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write one agent's model as safetensors, with the order of its keys in the metadata.

    The format itself sorts the keys.
    """
    stored = _storable(arrays)
    metadata = {"format": str(FORMAT), "keys": json.dumps(list(stored))}
    write_tensors(path, stored, metadata)


def save_unblended(folder: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write a node's shared and local model beside its blend, if it has the two."""
    if arrays:
        save_model(folder / UNBLENDED_FILE, arrays)


def load_arrays(
    folder: Run | str | os.PathLike[str], agent: str | int, stubbornness: float | None = None
) -> ArrayRecord:
    """Load one agent's personalized model from an app's run, with its arrays in the app's order.

    Arrays that the app keeps in `context.state` and that its evaluation needs, such as a private
    head, come last, under the keys "context.state/RECORD/KEY".

    Parameters
    ----------
    folder : path or Run
        A run or its folder, or the folder in which a deployed node has saved its own model.
    agent : str or int
        The node's `name`, or else its `partition-id`.
    stubbornness : float, optional
        Blend the model anew with this λ. At 0 it is the shared model, which any name can ask for,
        even that of a site that took no part.

    Returns
    -------
    flwr.app.ArrayRecord
        The model. Its `to_torch_state_dict()` or `to_numpy_ndarrays()` gives what the app uses.

    Raises
    ------
    InputError
        If the folder does not hold that agent's model, or holds only its blend.

    Examples
    --------
    >>> from flwr_fjdgd import load_arrays, simulate
    >>> simulate(num_rounds=10).save("first")
    >>> load_arrays("first", agent=3).to_torch_state_dict()["weight"].shape
    torch.Size([1, 15])
    """
    if isinstance(folder, Run):
        folder = folder if stubbornness is None else blended_anew(folder, str(agent), stubbornness)
        return arrays_in(folder.summary, folder.models, str(agent))
    folder, agent = run_folder(folder), str(agent)
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Give a finished run's folder.")
    folder = folder if stubbornness == 0 else folder_with_model(folder, agent)
    try:
        if (folder / "summary.json").exists() and stubbornness is not None:
            return load_arrays(Run.load(folder), agent, stubbornness)
        if stubbornness is not None:
            return _restored(_blended_on_node(folder, agent, check_stubbornness(stubbornness)))
        if (folder / "summary.json").exists():
            summary = read_versioned(folder / "summary.json")
            row_of(summary, agent)  # Report an uncollected model as such, not as a missing file.
            return arrays_in(summary, load_file(folder / "models.safetensors"), agent)
        return _restored(_from_node(folder, agent))
    except InputError:
        raise
    except (OSError, SafetensorError, KeyError, ValueError, EOFError) as error:
        raise InputError(f"{folder} is damaged ({error}). Restore it, or run again.") from None


def arrays_in(summary: Mapping[str, Any], models: Mapping[str, Tensor], agent: str) -> ArrayRecord:
    """Return one agent's arrays from a run's stacked models, in the app's order."""
    row = row_of(summary, agent)
    return _restored(
        {
            key: (models[key][row] if key in models else models[own]).numpy()
            for key in summary.get("array-keys", sorted(models))
            if (own := f"{key}@{row}") in models or key in models
        }
    )


def _from_node(folder: Path, agent: str) -> Arrays:
    """Load an agent's arrays from the model file that its node saved in `folder`.

    In format 2 a simulated app's folder had such files too, and none stored the order of the keys.
    """
    owner = folder.resolve().name
    is_anothers = owner.startswith("node-") and unquote(owner.removeprefix("node-")) != agent
    places = [folder / "checkpoints" / f"model-{agent}.safetensors"]
    places += [] if is_anothers else [folder / "model.safetensors"]
    if not (path := next(filter(Path.exists, places), None)):
        raise InputError(
            f"{folder} holds no model of {agent!r}. Give a finished run's folder, or the folder "
            "of that agent's node."
        )
    return _read_model(path)


def _blended_on_node(folder: Path, agent: str, stubbornness: float) -> Arrays:
    if stubbornness:  # Only the shared model is for any agent.
        _from_node(folder, agent)
    if not (folder / UNBLENDED_FILE).exists():
        raise InputError(f"{folder} {ONLY_THE_BLEND}")
    parts = _read_model(folder / UNBLENDED_FILE)
    return {
        key.replace("shared.", "", 1): blend_array(
            parts[key.replace("shared.", "local.", 1)], shared, stubbornness
        )
        for key, shared in parts.items()
        if key.removeprefix(ENCODED).startswith("shared.")
    }


def _read_model(path: Path) -> Arrays:
    with safe_open(path, "numpy") as file:
        metadata = file.metadata() or {}
        check_format(int(metadata.get("format", 2)), path)
        keys = json.loads(metadata["keys"]) if "keys" in metadata else in_order(file.keys())
        return {key: file.get_tensor(key) for key in keys}
