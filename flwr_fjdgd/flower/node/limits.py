"""The limits in a node's config on what may leave it. Each is enforced, or is said not to be."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple, Self

from flwr_fjdgd.errors import Refusal
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, field_name, key_name
from flwr_fjdgd.settings.queries import keys_with

BUDGET_LIMITS = ("max-epsilon", "max-delta")
TABLE_LIMITS = ("columns", "ignore-columns", "min-count")
DISCLOSURE_LIMITS = (*TABLE_LIMITS, *BUDGET_LIMITS)


def owners_config(config: Mapping[str, Any], has_table: bool = False) -> dict[str, Any]:
    """Return a node's config, with its keys spelled as settings are.

    Refuse a key that looks like a mistyped limit, which would silently let more out. Only a node
    that `has_table` is sure not to mean a key of its app's own, such as `column`.
    """
    config = {key_name(field_name(key)): value for key, value in config.items()}
    limits = (*(DISCLOSURE_LIMITS if has_table else BUDGET_LIMITS), "share-models")
    for key in sorted(config.keys() - {*limits, *keys_with(Trait.OWNER_MAY_SET)}):
        for meant in get_close_matches(key.lower(), limits, n=1, cutoff=0.85 if has_table else 0.9):
            if has_table or meant in BUDGET_LIMITS:
                raise Refusal(f"The node's config has {key!r}. Did you mean {meant!r}?")
    return config


def refuse_budget(config: Mapping[str, Any], label: str, why: str) -> None:
    """Refuse a run on a node that has a limit on ε or δ, for a reason `why` it cannot hold."""
    if limits := [key for key in BUDGET_LIMITS if key in owners_config(config)]:
        raise Refusal(
            f"Node {label!r} has {' and '.join(limits)}, but {why}. Use the built-in app with "
            f"epsilon on a deployed node, or remove {' and '.join(limits)}."
        )


class PrivacyLimits(NamedTuple):
    """What a node's owner allows: ε for all runs together, and δ for each."""

    epsilon: float = math.inf
    delta: float = 1.0
    given: str = ""  # A limit as the config has it, or "" if it has none.

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        if not (given := {key: config[key] for key in BUDGET_LIMITS if key in config}):
            return cls()
        if not all(type(v) in (int, float) and 0 <= v < math.inf for v in given.values()):
            raise Refusal(
                "max-epsilon and max-delta in the node's config must be numbers from 0 up."
            )
        values = given.get("max-epsilon", math.inf), given.get("max-delta", Settings().delta)
        return cls(*values, "{}={:g}".format(*next(iter(given.items()))))
