"""A finished run's models as PyTorch modules."""

import os
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from flwr_fjdgd.clients.parts.derived import options
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.results.arrays import arrays_in
from flwr_fjdgd.results.blending import blended_anew, row_of
from flwr_fjdgd.results.earlier import folder_with_model
from flwr_fjdgd.results.folder import run_folder
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.loop.model import LoopModel
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.modeling.modules import build_model
from flwr_fjdgd.tasks.options import LoopOptions, ModelOptions
from flwr_fjdgd.tasks.scoring.evaluation import blend_outputs


class Blend(nn.Module):
    """A module that blends the outputs of an agent's local and shared models by its λ."""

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


class Scaled:
    """A module's `forward`, after the scaling of its inputs that `standardize` did in training."""

    def __init__(self, forward: Callable[[Tensor], Any], mean: Any, deviation: Any) -> None:
        self.forward, self.values = forward, torch.tensor([mean, deviation], dtype=torch.float64)

    def __call__(self, *inputs: Tensor, **named: Tensor) -> Any:
        (given,) = (*inputs, *named.values())
        given = given if given.is_floating_point() else given.float()
        is_flat = given.shape[1 - self.values.dim() :] != self.values.shape[1:]
        mean, deviation = (self.values.flatten(1) if is_flat else self.values).to(given)
        return self.forward((given - mean) / deviation)


def load_model(
    folder: Run | str | os.PathLike[str],
    agent: str | int,
    model: Callable[..., nn.Module] | None = None,
    stubbornness: float | None = None,
) -> nn.Module:
    """Return one agent's personalized model as a module, on the CPU and in evaluation mode.

    It takes your own samples as you gave them, and scales them itself if the run did. Built-in
    images go in scaled, and a table's rows encoded. `logistic` and `mlp` take flat samples.

    Parameters
    ----------
    folder : path or Run
        A run folder, or the run itself.
    agent : str or int
        The agent's name.
    model : callable, optional
        A function or class that builds the module. By default the run's own is imported by name.
        Give it for a lambda, and for an app's run, which stores only arrays.
    stubbornness : float, optional
        Blend the model anew with this λ. At 0 it is the shared model, which any name can ask for,
        even that of a site that took no part.

    Returns
    -------
    torch.nn.Module
        The module, with that agent's weights.

    Raises
    ------
    InputError
        If the run has no model of that agent, holds only its blend, or the weights do not fit.

    Examples
    --------
    >>> import torch
    >>> from flwr_fjdgd import load_model, simulate
    >>> module = load_model(simulate(num_rounds=10), agent=3)
    >>> module(torch.zeros(5, 15)).shape
    torch.Size([5, 1])
    """
    if not isinstance(folder, Run) and stubbornness != 0:
        folder = folder_with_model(run_folder(folder), str(agent))
    run = folder if isinstance(folder, Run) else Run.load(folder)
    run = run if stubbornness is None else blended_anew(run, str(agent), stubbornness)
    if "metric" in run.summary:
        return _apps_module(run, str(agent), model)
    try:
        architecture = model_of(run, settings_of(run, {"model": model} if model else {}))
    except InputError as error:
        if model or ":" not in run.summary["config"]["model"]:
            raise
        raise InputError(f"{error} Or pass the module's class to load_model as model=.") from None
    module = module_of(run, architecture, str(agent))
    if scaling := run.summary.get("scaling"):
        module.forward = Scaled(module.forward, **scaling)
    return module


def _apps_module(run: Run, agent: str, model: Callable[..., nn.Module] | None) -> nn.Module:
    if not model:
        raise InputError(
            "This is an app's run, which stores arrays and no architecture. Call "
            "load_arrays(folder, agent), or give model= a function that builds the app's module."
        )
    module, tensors = model(), arrays_in(run.summary, run.models, agent).to_torch_state_dict()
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


def settings_of(run: Run, changes: Mapping[str, Any]) -> Settings:
    return Settings.from_elsewhere({**run.summary["config"], "device": "cpu", **changes})


def model_of(run: Run, settings: Settings) -> Model:
    """Rebuild the architecture of a run's model, without its weights.

    The saved tensors show whether there are two models to blend, so a user's own rule need not be
    importable.
    """
    has_two = any(f"shared.{key}" in run.models for key in run.models)
    blend, is_private = settings.blend if has_two else "weights", bool(settings.epsilon)
    shape = options(ModelOptions, settings, blend=blend, is_private=is_private)
    if loop := run.summary.get("plain-loop"):
        return LoopModel(shape, run.summary["sample-shape"], loop["outputs"], LoopOptions())
    return build_model(shape, run.summary["sample-shape"], len(run.summary["classes"]))


def module_of(run: Run, model: Model, agent: str) -> nn.Module:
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
