"""Using a finished run's models."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flwr_fjdgd.clients.parts import options
from flwr_fjdgd.config import Settings
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import find_agents
from flwr_fjdgd.results.arrays import load_arrays, row_of
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.tables.encoding import Encoding
from flwr_fjdgd.tables.options import TableOptions
from flwr_fjdgd.tables.spelling import fold, respell
from flwr_fjdgd.tables.table import read_table
from flwr_fjdgd.tasks.evaluation import blend_outputs
from flwr_fjdgd.tasks.models import Model
from flwr_fjdgd.tasks.modules import build_model
from flwr_fjdgd.tasks.options import ModelOptions
from flwr_fjdgd.tasks.tabular import rows_by_agent
from flwr_fjdgd.writing import to_csv

READING_SETTINGS = {"text_encoding": "auto", "decimal": "auto"}


class Blend(nn.Module):
    """An agent's two models, for a run that blends their outputs."""

    def __init__(
        self, model: Model, local: nn.Module, shared: nn.Module, stubbornness: float
    ) -> None:
        super().__init__()
        self.local, self.shared = local, shared
        self.stubbornness = stubbornness
        self._model = model

    def forward(self, features: Tensor) -> Tensor:
        local, shared = (
            part(features).reshape(len(features), -1).T for part in (self.local, self.shared)
        )
        return blend_outputs(self._model, local, shared, local.new_tensor(self.stubbornness)).T


def load_model(
    folder: str | os.PathLike[str], agent: str | int, model: Callable[..., nn.Module] | None = None
) -> nn.Module:
    """Load one agent's personalized model from a run folder, on the CPU and in evaluation mode.

    It takes samples as they were trained on: scaled, encoded, and flat for `logistic` and `mlp`.
    A run made with `model=module:factory` imports that factory, unless `model` gives one.
    An app's run stores only arrays, so there `model` must build the app's module.
    """
    run = Run.load(folder)
    if "metric" in run.summary:
        return _apps_module(folder, agent, model)
    return _module(run, _model(run, _settings(run, {"model": model} if model else {})), str(agent))


def _apps_module(
    folder: str | os.PathLike[str], agent: str | int, model: Callable[..., nn.Module] | None
) -> nn.Module:
    if not model:
        raise InputError(
            "This is an app's run, which stores arrays and no architecture. Call "
            "load_arrays(folder, agent), or give model= a function that builds the app's module."
        )
    module, tensors = model(), load_arrays(folder, agent).to_torch_state_dict()
    keys = list(module.state_dict())
    if list(tensors) == list(map(str, range(len(keys)))):  # The app sends a list.
        tensors = OrderedDict(zip(keys, tensors.values(), strict=True))
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(
            f"The saved arrays do not fit the model ({error}). Use load_arrays."
        ) from None
    return module.eval()


def _settings(run: Run, changes: Mapping[str, Any]) -> Settings:
    return Settings.from_elsewhere({**run.summary["config"], "device": "cpu", **changes})


def _model(run: Run, settings: Settings) -> Model:
    """The tensors tell whether there are two models, so a user's rule need not be at hand."""
    has_two = any(f"shared.{key}" in run.models for key in run.models)
    blend, is_private = settings.blend if has_two else "weights", bool(settings.epsilon)
    shape = options(ModelOptions, settings, blend=blend, is_private=is_private)
    return build_model(shape, run.summary["sample-shape"], len(run.summary["classes"]))


def _module(run: Run, model: Model, agent: str) -> nn.Module:
    summary = run.summary
    row = row_of(summary, agent)

    def load(prefix: str) -> nn.Module:
        module = model.new_module(seed=0)
        try:
            module.load_state_dict(
                {key: run.models[prefix + key][row] for key in module.state_dict()}
            )
        except (KeyError, RuntimeError) as error:
            raise InputError(
                f"The saved tensors do not fit the model ({error}). Use the run's own."
            ) from None
        return module

    if model.options.blend != "weights":
        return Blend(
            model,
            load("local."),
            load("shared."),
            summary["stubbornness"][summary["agents"].index(agent)],
        ).eval()
    return load("").eval()


def predict(folder: Path, path: Path, agent: str | None, reading: Mapping[str, str]) -> str:
    """Return a CSV with a row for each of the table's: its line, its agent and the prediction."""
    run = Run.load(folder)
    if not run.summary["encoding"]:
        raise InputError(
            f"The run in {folder} was not trained on a table. Use load_model from Python."
        )
    if not reading.keys() <= READING_SETTINGS.keys():
        raise InputError(
            "Only text-encoding and decimal can be set here. The rest is as in training."
        )
    encoding, names = Encoding.model_validate(run.summary["encoding"]), run.summary["agents"]
    settings = _settings(run, {**READING_SETTINGS, **reading})
    model = _model(run, settings)
    table = read_table(
        path, options(TableOptions, settings), [code.name for code in encoding.features]
    )
    if agent is None and len(held := run.summary["model-agents"]) == 1:
        agent = None if fold(settings.agent_column) in table.titles else held[0]
    if agent is None:
        agents = table.text(table.find(settings.agent_column, "or give --agent"))
        agents = agents.map(respell(agents.unique(), names))
        is_known, is_empty = agents.isin(names), agents.isin(["", "?"])
        for row in np.flatnonzero(~is_known & ~is_empty)[:1]:
            find_agents([agents[row]], names, table.where(row))
        if not is_known.any():
            raise InputError(f"{table.where(0)} has no agent. Fill it in, or give --agent.")
        if not is_known.all():
            warnings.warn(
                f"{(~is_known).sum():,} rows have no agent and get no prediction, the first at "
                f"{table.where(int(is_known.argmin()))}. Fill it in, or give --agent.",
                stacklevel=1,
            )
        known = np.flatnonzero(is_known)
        shards = {
            n: known[rows]
            for n, rows in zip(names, rows_by_agent(agents[is_known], names), strict=True)
        }
    else:
        shards = {agent: np.arange(len(table))}
    inputs = torch.from_numpy(encoding.inputs(table, settings.dtype))
    chances = [f"probability-{label}" for label in encoding.label.categories or ()]
    rows: list[list[object]] = [[line, *[""] * (2 + len(chances))] for line in table.lines.tolist()]
    for name, shard in shards.items():
        if len(shard):
            with torch.no_grad():
                outputs = _module(run, model, name)(inputs[shard]).reshape(len(shard), -1)
            for row, cells in zip(shard, _readable(outputs, model, encoding), strict=True):
                rows[row] = [int(table.lines[row]), name, *cells]
    return to_csv(["line", "agent", "prediction", *chances], rows)


def _readable(outputs: Tensor, model: Model, encoding: Encoding) -> list[list[object]]:
    label, predicted = encoding.label, model.objective.predict(outputs.T).tolist()
    if label.categories is None:
        return [[float(f"{value * label.scale + label.shift:.7g}")] for value in predicted]
    logits = outputs if outputs.shape[1] > 1 else nn.functional.pad(outputs, (1, 0))
    chances = logits.double().softmax(dim=1).round(decimals=6).tolist()
    return [[label.categories[at], *row] for at, row in zip(predicted, chances, strict=True)]
