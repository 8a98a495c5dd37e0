"""Building the algorithm, defense, attack and transport that the settings name."""

import inspect
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from flwr_fjdgd.clients.adversarial import AdversarialClient, overrides
from flwr_fjdgd.core.defense import auto_defense
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.messages.compression import Codec, Int8, Sign
from flwr_fjdgd.core.mixing.aggregators import Aggregator
from flwr_fjdgd.core.mixing.mixer import Defense
from flwr_fjdgd.core.mixing.screens import Screen
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.names import import_object
from flwr_fjdgd.settings.choices import PARTS
from flwr_fjdgd.settings.model import Settings

if TYPE_CHECKING:
    from flwr_fjdgd.links.transport import Transport

T = TypeVar("T")
_signature: Callable[[type], inspect.Signature] = cache(inspect.signature)


CODECS: dict[str, type[Codec]] = {"int8": Int8, "sign": Sign}


def rule_of(settings: Settings) -> Rule:
    return _construct(_classes_of("algorithm", settings, Rule)[0], settings)


def defense_of(
    settings: Settings, learner: Learner | None = None, hostile_weight: Floats | None = None
) -> Defense | None:
    """Build the defense that the settings name, or return None if there is none.

    Without `learner` and `hostile_weight`, the defense can be inspected but not run.
    """
    parts = [
        _construct(k, settings, learner=learner, hostile_weight=hostile_weight)
        for k in _classes_of("defense", settings, Screen, Aggregator)
    ]
    screens = [part for part in parts if isinstance(part, Screen)]
    for screen in screens:
        screen._learner = learner
    if settings.correction and settings.defense == "auto":
        screens.append(auto_defense.PersistentPull())
    aggregator = next((part for part in parts if isinstance(part, Aggregator)), Aggregator())
    return Defense(screens, aggregator) if parts else None


def attack_of(settings: Settings) -> type[AdversarialClient]:
    return _classes_of("attack", settings, AdversarialClient)[0]


def transport_of(settings: Settings) -> "Transport":
    return _construct(_classes_of("transport", settings)[0], settings)


def changes_labels(attack: type[AdversarialClient]) -> bool:
    return overrides(attack, "poison") or attack.plants_backdoor


def tests_on_data(settings: Settings) -> bool:
    """Return whether the defense tests received models on the agent's own data."""
    screens = (defense_of(settings) or Defense()).screens
    return any(screen.tests_on_data for screen in screens)


def users_classes(settings: Settings) -> list[type]:
    """Return the rule, defense and attack classes that come from outside the package."""
    defense = defense_of(settings) or Defense()
    kinds = [
        *map(type, (rule_of(settings), *defense.screens, defense.aggregator)),
        attack_of(settings),
    ]
    return [kind for kind in dict.fromkeys(kinds) if not is_built_in(kind)]


def _classes_of(key: str, settings: Settings, *bases: type) -> list[Any]:
    """Return the catalog's classes, or the user's subclass of `bases`, that a setting names."""
    value = getattr(settings, key)
    if isinstance(value, str) and value in PARTS[key]:
        places = (each.split(":") for each in PARTS[key][value].classes)
        return [getattr(import_module(f"flwr_fjdgd.{module}"), name) for module, name in places]
    kind = import_object(value, key) if isinstance(value, str) else value
    if not (isinstance(kind, type) and issubclass(kind, bases)):
        wanted = " or ".join(base.__name__ for base in bases)
        raise InputError(f"{key}={settings.flat()[key]} must subclass {wanted}.")
    return [kind]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("flwr_fjdgd.")


def arguments_of(kind: type) -> tuple[str, ...]:
    """Return the argument names of a built-in part, which are the settings that it reads."""
    return tuple(_signature(kind).parameters) if is_built_in(kind) else ()


def _construct(kind: type[T], settings: Settings, **others: Any) -> T:
    """Instantiate a built-in part from the settings and `others`, or a user's with no arguments."""
    if is_built_in(kind):
        return kind(
            **{
                name: others[name] if name in others else getattr(settings, name)
                for name in arguments_of(kind)
            }
        )
    try:
        part = kind()
    except Exception as error:  # The user's code can raise anything.
        raise InputError(
            f"Cannot make {kind.__name__}(): {error}. It must need no arguments."
        ) from error
    for name in ("start", "send", "update", "model", "trust", "mix"):
        if hasattr(part, name):
            setattr(part, name, _reporting(getattr(part, name), f"{kind.__name__}.{name}"))
    return part


def _reporting(method: Callable[..., T], name: str) -> Callable[..., T]:
    """Wrap a user's method, so that a failure becomes a one-line error that says where it was."""

    def call(*arguments: Any) -> T:
        try:
            return method(*arguments)
        except (InputError, RunError):
            raise
        except NotImplementedError:
            raise InputError(f"{name} is missing. Define it.") from None
        except Exception as error:
            line = error.__traceback__ and error.__traceback__.tb_next
            where = f" at line {line.tb_lineno}" if line else ""
            raise RunError(f"{name} failed{where}: {error!r}") from error

    return call
