"""The settings that the strategies take, when an app brings its own data, model and training."""

import warnings
from typing import Any

from flwr_fjdgd.clients import parts
from flwr_fjdgd.config import Settings, field_name
from flwr_fjdgd.errors import InputError

APP_SETTINGS = {
    *("algorithm", "order", "seed", "private_keys", "topology_degree", "topology_radius"),
    *("tie", "gossip_steps", "weighting", "attack_from_round", "compression", "stragglers"),
    *("attack", "num_attackers", "attackers", "attack_eta", "attack_kappa", "attack_strength"),
    *("defense", "trim", "max_norm", "known_attackers", "known_from_round", "stubbornness_after"),
    *("update_noise", "transport", "drop_rate", "neighbor_timeout", "min_live_fraction"),
    *("eval_every", "checkpoint_every", "collect_models", "resume", "out_dir"),
}
APP_DEFAULTS = {"order": "train-first", "neighbor_timeout": 600, "checkpoint_every": 10}
LEGACY_ARGUMENTS = {
    *("fraction_fit", "min_fit_clients", "min_evaluate_clients", "min_available_clients"),
    *("evaluate_fn", "on_fit_config_fn", "on_evaluate_config_fn", "accept_failures", "inplace"),
    *("initial_parameters", "fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"),
}
USE_LEGACY = "Use LegacyFJDGD, which stands where flwr.server.strategy.FedAvg stood."


def app_settings(topology: Any, stubbornness: Any, **given: Any) -> Settings:
    given = {field_name(key): value for key, value in given.items()}
    if older := given.keys() & LEGACY_ARGUMENTS:
        raise InputError(f"{min(older)} is an argument of Flower's older API. {USE_LEGACY}")
    # On direct links each evaluation interrupts the nodes, so by default it waits for the end.
    defaults = APP_DEFAULTS | {"eval_every": int(given.get("transport") != "direct")}
    settings = Settings.parse(
        defaults | given | {"topology": topology, "stubbornness": stubbornness}
    )
    rule, flat = parts.rule_of(settings), settings.flat()
    needs_task = {
        **{key: True for key in given if key not in APP_SETTINGS},
        "stubbornness=auto": settings.stubbornness == "auto",
        f"algorithm={flat['algorithm']}": rule.needs_server or rule.needs_optima,
        f"attack={flat['attack']}": parts.changes_data(settings),
    }
    for what, is_refused in needs_task.items():
        if is_refused:
            raise InputError(
                f"{what} belongs to the built-in app, which owns the data and the training. "
                "Remove it from the strategy's arguments."
            )
    parts.check_needs(settings, is_app=True)
    for kind in parts.users_classes(settings):
        if "<locals>" in kind.__qualname__:
            raise InputError(
                f"Nodes import {kind.__name__} by name, which they cannot from inside a function. "
                "Define it at the top level of a module of the app."
            )
    if rule.needs_gradients:
        warnings.warn(
            f"{flat['algorithm']} takes what your train function changes for one gradient step. "
            "If it takes several, the agents will not end at the optimum.",
            stacklevel=3,
        )
    return settings


def check_participation(settings: Settings, is_partial: bool) -> None:
    """FedAvg's arguments tell only once the nodes are counted whether some are absent."""
    if is_partial:
        parts.check_needs(settings.replace(fraction_train=0.5))
