"""The settings that a trial runs with: the user's, over those of the app's own strategy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel

from flwr_fjdgd.clients.parts.catalog import rule_of
from flwr_fjdgd.clients.parts.derived import uses_graph
from flwr_fjdgd.clients.parts.usage import (
    APP_IN_OTHERS_LOOP,
    RunKind,
    can_read_from_curve,
    ignored_among,
    unread_settings,
)
from flwr_fjdgd.core.learning.capabilities import UNCHANGED_APP_CAPABILITIES
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.strategies.arguments import app_settings
from flwr_fjdgd.settings.choices import TOPOLOGIES, TRANSPORTS
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Scalar, Settings
from flwr_fjdgd.settings.queries import at_defaults, settings_with


class OwnStrategy(NamedTuple):
    """The `FJDGD` or `LegacyFJDGD` that an app already uses."""

    settings: Settings
    kind: RunKind


class EffectiveCell(BaseModel):
    """What matters of the settings that a user gave for one cell of a comparison."""

    given: dict[str, Scalar]  # Without those that cannot change the result.
    is_on_curve: bool  # Whether a run at another λ gives its scores too.
    is_peer: bool
    unread: list[str]
    ignored: dict[str, str]


def trial_settings(given: dict[str, Any]) -> Settings:
    """Return the settings for running an app that does not use `FJDGD` or `LegacyFJDGD`.

    The preset defaults to "recommended". Links are refused, since the app's own strategy
    has to start each round.
    """
    if given.get("transport", "relay") in TRANSPORTS.keys() - {"relay"}:
        raise InputError(
            "On links the nodes do many rounds without the server, but an unchanged app's "
            "strategy starts each round. Remove transport, or put FJDGD into the app."
        )
    return app_settings({"preset": "recommended"} | given, UNCHANGED_APP_CAPABILITIES)


def kept_from(own: Settings, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of an app's own strategy that hold for another method too."""
    kept = {
        n: getattr(own, n) for n in settings_with(Trait.ALL_METHODS) if n in own.model_fields_set
    }
    is_apps_graph = own.topology not in TOPOLOGIES  # It says which nodes can connect.
    return kept | ({"topology": own.topology} if is_apps_graph and "topology" not in given else {})


def effective_settings(given: Mapping[str, Any], own: OwnStrategy | None) -> Settings:
    """Return the settings with which an app runs, when the user has `given` these."""
    if not own:
        return trial_settings(dict(given))
    given = {**given, "seed": own.settings.seed + int(given.get("seed", 0))}
    if given.get("algorithm", "app") != "app":
        return trial_settings(kept_from(own.settings, given) | given)
    given.pop("algorithm", None)
    apps = {name: getattr(own.settings, name) for name in own.settings.model_fields_set}
    if apps.pop("out_dir", None):  # Each trial has its own folder, and never resumes.
        apps.pop("resume", None)
    if given.get("preset") == "recommended":
        apps = {name: apps[name] for name in settings_with(Trait.ALL_METHODS) if name in apps}
    return app_settings(apps | given)


def effective_cell(given: dict[str, Scalar], own: OwnStrategy | None) -> EffectiveCell:
    settings, kind = effective_settings(given, own), own.kind if own else APP_IN_OTHERS_LOOP
    unread = unread_settings(settings, kind)
    fewer = {name: value for name, value in given.items() if name not in unread}
    # Leaving a setting out may bring in the preset's value or the app's, with an effect.
    reduced = effective_settings(fewer, own)
    is_same = unread_settings(reduced, kind).keys() == unread.keys() and (
        at_defaults(reduced, unread).flat() == at_defaults(settings, unread).flat()
    )
    return EffectiveCell(
        given=fewer if is_same else given,
        is_on_curve=can_read_from_curve(settings, is_app=True) and "stubbornness" in given,
        is_peer=given.get("algorithm") != "app" and uses_graph(rule_of(settings)),
        unread=list(unread),
        ignored=ignored_among(given, settings, kind),
    )
