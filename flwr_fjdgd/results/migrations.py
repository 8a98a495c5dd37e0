"""Converting the settings and checkpoints of earlier releases to the current format."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from flwr_fjdgd.settings.model import Settings, field_name
from flwr_fjdgd.settings.queries import facts_of

# Format 1 keyed a checkpoint by attribute paths. A key with no new name is no longer needed.
FORMAT_1_KEYS = {
    r"(round|history)": r"\1",
    r"training_seconds": "training-seconds",
    r"is_waiting|lies|\w+\.round|\w+\.step\.\w+": "",
    r"(\w+)\.state\.(\w+)": r"\1/rule/\2",
    r"(\w+)\.stubbornness": r"\1/stubbornness",
    r"(\w+)\.ledger\.(\w+)": r"\1/mixer/counts/\2",
    r"(\w+)\.defense\.center": r"\1/mixer/center",
    r"(\w+)\.defense\.longest_stride": r"\1/mixer/longest_step",
    r"(\w+)\.stopping\.best_state\.(\w+)": r"\1/reviews/early-stopping/best/\2",
    r"(\w+)\.stopping\.(\w+)": r"\1/reviews/early-stopping/\2",
    r"adversary\.(\w+)": r"adversary/saved/\1",
}


def migrate_checkpoint(
    version: int, tensors: dict[str, Tensor], identity: Mapping[str, Any]
) -> dict[str, Tensor]:
    return _from_format_1(tensors, identity["algorithm"]) if version == 1 else tensors


def _from_format_1(tensors: Mapping[str, Tensor], algorithm: str) -> dict[str, Tensor]:
    renamed = {"exchange": tensors["round"] * 0}  # Format 1 was saved only between rounds.
    for key, value in tensors.items():
        found = next(
            m.expand(new) for old, new in FORMAT_1_KEYS.items() if (m := re.fullmatch(old, key))
        )
        # Every rule had a shared and a local variable, with no columns if it was not used.
        is_variable = found.endswith(("/shared", "/local"))
        if found and (value.numel() or not is_variable):
            is_adapted = algorithm == "exact-diffusion" and found.endswith("/local")
            renamed[found.removesuffix("local") + "adapted" if is_adapted else found] = value
    return renamed


def with_later_settings(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Return a saved run's settings, with defaults for those added in later releases.

    Each such default reproduces the behavior from before the setting existed.
    """
    return {**Settings().flat(), **flat}


def without_later_defaults(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings without those added after format 1 that are at their defaults.

    A comparison finds its runs by a hash of their settings, which a new setting must not change
    until it is set.
    """
    defaults = Settings().flat()
    return {
        k: v
        for k, v in flat.items()
        if facts_of(field_name(k))["since_format"] == 1 or v != defaults[k]
    }
