"""Names of agents, classes and importable objects."""

import importlib
import re
import sys
from collections.abc import Iterable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError, suggestion

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def is_number(name: str) -> bool:
    return _NUMBER.fullmatch(name) is not None


def in_order(names: Iterable[str]) -> list[str]:
    """Sort distinct names: numbers first and by value, then text."""
    return sorted(set(names), key=lambda n: (0, float(n), n) if is_number(n) else (1, 0.0, n))


def split_list(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def find_agents(wanted: Iterable[str], names: Sequence[str], source: str) -> list[int]:
    """Return the index in `names` of each wanted agent. An error cites `source` as their origin."""
    position = {name: index for index, name in enumerate(names)}
    try:
        return [position[name] for name in wanted]
    except KeyError as error:
        (name,) = error.args
        raise InputError(
            f"{source} names {name!r}, which is not an agent. {suggestion(name, names)}"
        ) from None


def import_object(reference: str, setting: str) -> Any:
    """Load `module:attribute`, looking in the working directory too."""
    module, _, attribute = reference.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return attrgetter(attribute)(importlib.import_module(module))
    except Exception as error:  # Importing runs the user's code, which can raise anything.
        raise InputError(
            f"Cannot load {setting}={reference}: {error}. "
            "Give module:name for a module that is installed or in the working directory."
        ) from None
