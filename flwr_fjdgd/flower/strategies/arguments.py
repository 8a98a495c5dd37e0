"""The settings that the strategies take, when an app brings its own data, model and training."""

import warnings
from collections.abc import Mapping
from typing import Any

from flwr_fjdgd.clients.parts import catalog, checks, derived
from flwr_fjdgd.clients.parts.usage import RunKind, warn_of_ignored
from flwr_fjdgd.core.learning.capabilities import APP_CAPABILITIES, Capabilities
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.notes import log
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, as_fields, field_name, those_given
from flwr_fjdgd.settings.presets import recommended
from flwr_fjdgd.settings.queries import settings_with

STRATEGY_DEFAULTS = {"topology": "ring", "stubbornness": 0.1}
APP_DEFAULTS = {"order": "train-first", "neighbor_timeout": 600, "checkpoint_every": 10}
LEGACY_ARGUMENTS = {
    *("fraction_fit", "min_fit_clients", "min_evaluate_clients", "min_available_clients"),
    *("evaluate_fn", "on_fit_config_fn", "on_evaluate_config_fn", "accept_failures", "inplace"),
    *("initial_parameters", "fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"),
}
USE_LEGACY = "Use LegacyFJDGD, which stands where flwr.server.strategy.FedAvg stood."
NO_SERVER_MODEL = "Agents keep their own models, so the server has none to move. Remove it."
# The arguments of Flower's other strategies: what each is for, and what to do without it.
OTHERS_ARGUMENTS = {
    ("server_learning_rate", "server_momentum", "eta", "eta_l", "beta_1", "beta_2", "tau"): (
        "a server optimizer, such as FedAvgM or FedAdam",
        f"{NO_SERVER_MODEL} The nodes' own optimizer stays as it is.",
    ),
    ("beta",): ("FedTrimmedAvg", 'Use defense="trimmed-mean" with trim=, or defense="auto".'),
    (
        *("num_malicious_nodes", "num_nodes_to_select", "selection_rule"),
        *("num_malicious_clients", "num_clients_to_keep", "aggregation_rule"),
    ): ("Krum or Bulyan", 'Use defense="auto", which need not know how many attack.'),
    ("q", "q_param", "qffl_learning_rate", "client_learning_rate", "train_loss_key"): (
        "QFedAvg",
        f"{NO_SERVER_MODEL} A node that is served badly gains from its stubbornness instead.",
    ),
    ("min_completion_rate_fit", "min_completion_rate_evaluate"): (
        "FaultTolerantFedAvg",
        "Use min_live_fraction=.",
    ),
    ("noise_multiplier", "clipping_norm", "num_sampled_clients"): (
        "differential privacy on the server",
        "Remove it, and add noise on the nodes with LocalDpMod, as the privacy guide shows.",
    ),
}


def named_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings among a strategy's named arguments. Its `fraction_train` is FedAvg's."""
    given = those_given(arguments)
    return {name: given[name] for name in given if name not in settings_with(Trait.TASK_ONLY)}


def strategy_settings(given: Mapping[str, Any], kind: RunKind) -> Settings:
    """Read the arguments of `FJDGD` or `LegacyFJDGD` that are not FedAvg's."""
    given = {field_name(key): value for key, value in given.items()}
    if older := given.keys() & LEGACY_ARGUMENTS:
        raise InputError(f"{min(older)} is an argument of Flower's older API. {USE_LEGACY}")
    for names, (owner, cure) in OTHERS_ARGUMENTS.items():
        if found := given.keys() & names:
            raise InputError(f"{min(found)} is an argument of {owner}. {cure}")
    given = as_fields(given)
    if not given:
        log.info(
            'This is a ring at λ = 0.1. For better models at less traffic: preset="recommended".'
        )
    defaults = dict(STRATEGY_DEFAULTS)
    if given.get("preset") == "recommended":
        defaults = {key: value for key, value in defaults.items() if key not in recommended(given)}
    settings = app_settings(defaults | given)
    warn_of_ignored(given, settings, kind)
    return settings


def app_settings(
    given: Mapping[str, Any], capabilities: Capabilities = APP_CAPABILITIES
) -> Settings:
    """Fill in the defaults for an app, and refuse what an app cannot do."""
    defaults = APP_DEFAULTS | {"eval_every": 1}
    if given.get("algorithm") == "fedavg-finetune" and given.get("preset") != "recommended":
        defaults["finetune_rounds"] = 1  # An app's round is an epoch, not one step.
    settings = Settings.parse(defaults | dict(given))
    checks.check_needs(settings, capabilities)
    derived.with_rules_choices(settings)
    for kind in catalog.users_classes(settings):
        if "<locals>" in kind.__qualname__:
            raise InputError(
                f"Nodes import {kind.__name__} by name, which they cannot from inside a function. "
                "Define it at the top level of a module of the app."
            )
    if catalog.rule_of(settings).needs_gradients:
        warnings.warn(
            f"{settings.flat()['algorithm']} takes what your train function changes for one "
            "gradient step. If it takes several, the agents will not end at the optimum.",
            stacklevel=4,
        )
    return settings
