"""Settings from a TOML file and from the command line."""

import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import field_name
from flwr_fjdgd.settings.queries import facts_of, settings_with, without_defaults
from flwr_fjdgd.tables.text import read_text

MAX_SETTINGS_BYTES = 8 * 2**20


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_SETTINGS_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one key = value a line, "
            "with text in straight quotes and Windows paths in single ones."
        ) from None


def read_settings(path: Path, has_preset: bool = False) -> dict[str, Any]:
    """Read settings from a TOML file: flat keys, or a Flower app's [tool.flwr.app.config].

    Paths are taken as relative to the file.
    """
    values = read_toml(path)
    if "tool" in values:
        try:
            values = without_defaults(dict(values["tool"]["flwr"]["app"]["config"]), (), has_preset)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{path} has no [tool.flwr.app.config]. Put the settings there."
            ) from None
    if not values:
        warnings.warn(f"{path} holds no settings, so all are at their defaults.", stacklevel=1)
    return anchored({field_name(key): value for key, value in values.items()}, path.parent)


def read_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Read KEY=VALUE pairs. Values stay text until the settings model gives them a type."""
    values = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"{assignment!r} has no value. Write it as KEY=VALUE.")
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
        values[field_name(key)] = value[1:-1] if is_quoted else value
    return values


def anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the settings with their paths made absolute, taking them as relative to `folder`."""

    def anchor(name: str, value: str) -> str:
        if value in facts_of(name)["choices"]:
            return value
        path = (folder / Path(value).expanduser()).absolute()
        if name == "topology" and "," in value and not path.exists():
            return ",".join(anchor(name, part) for part in split_list(value))
        # A bare word that names no file is a typo, for which validation has a better message.
        is_word = name in ("dataset", "topology") and not set(value) & set("./\\")
        return value if is_word and not path.exists() else str(path)

    try:
        return {
            name: anchor(name, value.strip())
            if name in settings_with(Trait.PATH) and isinstance(value, str)
            else value
            for name, value in values.items()
        }
    except (OSError, RuntimeError) as error:
        raise InputError(f"A path among the settings is not usable: {error}. Check it.") from None
