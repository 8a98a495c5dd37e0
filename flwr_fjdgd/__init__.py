"""Personalized, attack-resistant, peer-to-peer learning for Flower."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flwr_fjdgd.clients.adversarial import AdversarialClient, View
    from flwr_fjdgd.clients.honest import FJDGDClient
    from flwr_fjdgd.core.graphs.graph import Neighborhood
    from flwr_fjdgd.core.learning.learner import Learner
    from flwr_fjdgd.core.mixing.aggregators import Aggregator
    from flwr_fjdgd.core.mixing.inbox import Inbox
    from flwr_fjdgd.core.mixing.screens import Screen
    from flwr_fjdgd.core.updates.rules import Rule
    from flwr_fjdgd.errors import InputError, RunError
    from flwr_fjdgd.experiments.compare import compare
    from flwr_fjdgd.fitting.fit import fit
    from flwr_fjdgd.flower.mod import fjdgd_mod
    from flwr_fjdgd.flower.strategies.legacy_api import LegacyFJDGD
    from flwr_fjdgd.flower.strategies.message_api import FJDGD
    from flwr_fjdgd.results.arrays import load_arrays
    from flwr_fjdgd.results.comparison import Comparison
    from flwr_fjdgd.results.models import load_model
    from flwr_fjdgd.results.predictions import predict
    from flwr_fjdgd.results.run import Run
    from flwr_fjdgd.runs.opinions import opinions
    from flwr_fjdgd.runs.simulation import simulate
    from flwr_fjdgd.settings.model import Settings

__version__ = "0.1.0"

__all__ = [
    "FJDGD",
    "AdversarialClient",
    "Aggregator",
    "Comparison",
    "FJDGDClient",
    "Inbox",
    "InputError",
    "Learner",
    "LegacyFJDGD",
    "Neighborhood",
    "Rule",
    "Run",
    "RunError",
    "Screen",
    "Settings",
    "View",
    "__version__",
    "compare",
    "fit",
    "fjdgd_mod",
    "load_arrays",
    "load_model",
    "opinions",
    "predict",
    "simulate",
]

# By default torch's idle threads spin for milliseconds, which a busy machine cannot spare. This
# counts only if torch is not loaded yet.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "AdversarialClient": "clients.adversarial",
    "Aggregator": "core.mixing.aggregators",
    "Comparison": "results.comparison",
    "FJDGD": "flower.strategies.message_api",
    "FJDGDClient": "clients.honest",
    "Inbox": "core.mixing.inbox",
    "InputError": "errors",
    "Learner": "core.learning.learner",
    "LegacyFJDGD": "flower.strategies.legacy_api",
    "Neighborhood": "core.graphs.graph",
    "Rule": "core.updates.rules",
    "Run": "results.run",
    "RunError": "errors",
    "Screen": "core.mixing.screens",
    "Settings": "settings.model",
    "View": "clients.adversarial",
    "compare": "experiments.compare",
    "fit": "fitting.fit",
    "fjdgd_mod": "flower.mod",
    "load_arrays": "results.arrays",
    "load_model": "results.models",
    "opinions": "runs.opinions",
    "predict": "results.predictions",
    "simulate": "runs.simulation",
}

if not TYPE_CHECKING:  # Or a type checker would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
