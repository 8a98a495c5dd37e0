"""When a run trains by the plain loop, and what that cannot do."""

from typing import Any

from flwr_fjdgd.clients.parts.catalog import rule_of
from flwr_fjdgd.clients.parts.checks import needed_capabilities
from flwr_fjdgd.clients.parts.derived import model_options, options
from flwr_fjdgd.core.learning.capabilities import LOOP_CAPABILITIES
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import import_object
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.data.own_samples import GivenSets
from flwr_fjdgd.tasks.loop.samples import LoopData, loop_data
from flwr_fjdgd.tasks.options import DataOptions, LoopOptions


def as_loop(settings: Settings, given: GivenSets | Dataset, why: str) -> tuple[Settings, LoopData]:
    """Return the settings and the data for a plain loop, which is needed for the reason `why`.

    Its round has at least one epoch.
    """
    rule, flat = rule_of(settings), settings.flat()
    refused = {
        "epsilon": settings.epsilon,
        "tune=true": settings.tune,
        f"blend={settings.blend}": model_options(settings).blend != "weights",
        f"algorithm={flat['algorithm']}": rule.needs_gradients or rule.needs_optima,
        **{k: True for k, each in needed_capabilities(settings) if each not in LOOP_CAPABILITIES},
    }
    for setting in filter(refused.get, refused):
        raise InputError(
            f"{setting} cannot work in a plain PyTorch loop, which this run needs since {why}. "
            "Remove one or the other."
        )
    functions = {name: _function(settings, name) for name in ("optimizer", "loss")}
    loop = options(LoopOptions, settings, **functions)
    data = loop_data(given, options(DataOptions, settings), model_options(settings), loop)
    return settings.replace(local_epochs=settings.local_epochs or 1), data


def _function(settings: Settings, name: str) -> Any:
    given = getattr(settings, name)
    return (import_object(given, name) if given else None) if isinstance(given, str) else given
