"""Questions about all settings, answered from what each says of itself."""

import json
import os
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, Literal, cast, get_args, get_origin

from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.choices import TOPOLOGIES
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, field_name, key_name


def facts_of(name: str) -> dict[str, Any]:
    """Return a setting's "traits", "readers", "since_format" and "choices"."""
    return cast(dict[str, Any], Settings.model_fields[name].json_schema_extra)


@cache
def settings_with(trait: Trait) -> tuple[str, ...]:
    """Return the names, with underscores, of the settings that have a trait."""
    return tuple(name for name in Settings.model_fields if trait in facts_of(name)["traits"])


@cache
def keys_with(trait: Trait) -> tuple[str, ...]:
    """Return the keys, with hyphens, of the settings that have a trait."""
    return tuple(map(key_name, settings_with(trait)))


def is_default(settings: Settings, name: str) -> bool:
    value, default = getattr(settings, name), Settings.model_fields[name].default
    if Trait.PATH in facts_of(name)["traits"] and isinstance(value, str):
        is_folder = default not in facts_of(name)["choices"]  # It may have been made absolute.
        value = os.path.basename(value) if is_folder else value
    return isinstance(value, type(default) | int | float) and bool(value == default)


def at_defaults(settings: Settings, names: Iterable[str]) -> Settings:
    return settings.replace(**{name: Settings.model_fields[name].default for name in names})


def stages(settings: Settings) -> list[Any]:
    """Return the topologies (names, paths or graphs) that take turns by round, usually just one."""
    topology = settings.topology
    if isinstance(topology, str):
        return [topology] if os.path.exists(topology) else split_list(topology)
    return list(topology) if isinstance(topology, list | tuple) else [topology]


def is_named(stage: object) -> bool:
    return isinstance(stage, str) and stage in TOPOLOGIES


def setting_groups() -> dict[str, list[tuple[str, str, str]]]:
    """Return each group's settings as (key, default as TOML writes it, meaning)."""
    groups: dict[str, list[tuple[str, str, str]]] = {}
    for key, default in Settings().flat().items():
        field = Settings.model_fields[field_name(key)]
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        ending = f" One of {', '.join(choices)}." if choices else ""
        row = key, json.dumps(default), f"{field.description}{ending}"
        groups.setdefault(str(field.title), []).append(row)
    return groups


def without_defaults(
    config: Mapping[str, Any], chosen: Collection[str] = (), has_preset: bool = False
) -> dict[str, Any]:
    """Return a run config without its default values if a preset applies, and else unchanged.

    A Flower app lists every setting, so those at their defaults count as left out, for the preset
    to fill in. The keys in `chosen` are always kept.
    """
    if not has_preset and config.get("preset") != "recommended":
        return dict(config)
    defaults = Settings().flat()
    return {k: v for k, v in config.items() if k in chosen or v != defaults.get(key_name(k))}
