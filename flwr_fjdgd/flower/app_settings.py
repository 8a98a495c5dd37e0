"""The settings that `FJDGD` takes, when an app brings its own data, model and training."""

from typing import Any

from flwr_fjdgd.clients.adversarial import overrides
from flwr_fjdgd.clients.attacks import attack_class
from flwr_fjdgd.config import Settings, field_name
from flwr_fjdgd.errors import InputError

APP_SETTINGS = {
    *("algorithm", "order", "seed", "private_keys", "topology_degree", "topology_radius"),
    *("attack", "num_attackers", "attackers", "attack_eta", "attack_kappa", "attack_strength"),
    *("defense", "trim", "max_norm", "known_attackers", "known_from_round", "stubbornness_after"),
    *("update_noise", "transport", "drop_rate", "neighbor_timeout", "min_live_fraction"),
    *("eval_every", "checkpoint_every", "collect_models"),
}
APP_DEFAULTS = {"order": "train-first", "neighbor_timeout": 600, "checkpoint_every": 10}


def app_settings(topology: Any, stubbornness: Any, **given: Any) -> Settings:
    given = {field_name(key): value for key, value in given.items()}
    # On direct links each evaluation interrupts the nodes, so by default it waits for the end.
    defaults = APP_DEFAULTS | {"eval_every": int(given.get("transport") != "direct")}
    settings = Settings.parse(
        defaults | given | {"topology": topology, "stubbornness": stubbornness}
    )
    needs_task = {
        **{key: True for key in given if key not in APP_SETTINGS},
        "stubbornness=auto": settings.stubbornness == "auto",
        f"algorithm={settings.algorithm}": settings.is_baseline
        or settings.algorithm == "fj-dgd-naive",
        f"attack={settings.flat()['attack']}": overrides(attack_class(settings), "poison"),
    }
    for what, is_refused in needs_task.items():
        if is_refused:
            raise InputError(
                f"{what} belongs to the built-in app, which owns the data and the training. "
                "Remove it from FJDGD(...)."
            )
    return settings
