"""The class behind each name of an algorithm, a defense, a codec or an attack."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from flwr_fjdgd.clients import attacks, searched_attacks
from flwr_fjdgd.clients.adversarial import AdversarialClient
from flwr_fjdgd.core.defense import auto_defense, defenses, rival_defenses
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.messages.compression import Codec, Int8, Sign
from flwr_fjdgd.core.mixing.aggregators import Aggregator, Median, TrimmedMean
from flwr_fjdgd.core.mixing.mixer import Defense
from flwr_fjdgd.core.mixing.screens import Screen
from flwr_fjdgd.core.updates import rules, server_rules
from flwr_fjdgd.core.updates.mixed_effects import MixedEffects
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.names import import_object
from flwr_fjdgd.settings.model import Settings

T = TypeVar("T")

RULES: dict[str, type[Rule]] = {
    "fj-dgd-2": rules.FJDGD2,
    "fj-dgd-1": rules.FJDGD1,
    "fj-dgd-naive": rules.NaiveFJDGD,
    "dgd": rules.DGD,
    "atc": rules.ATC,
    "exact-diffusion": rules.ExactDiffusion,
    "gradient-tracking": rules.GradientTracking,
    "mixed-effects": MixedEffects,
    "local": rules.Local,
    "fedavg": server_rules.FedAvg,
    "fedavg-finetune": server_rules.FineTunedFedAvg,
    "fedper": server_rules.FedPer,
    "ditto": server_rules.Ditto,
    "fedmedian": server_rules.FedMedian,
    "fedtrimmedavg": server_rules.FedTrimmedAvg,
    "multikrum": server_rules.MultiKrum,
    "app": server_rules.AsWritten,
}


_BY_OWN_MODEL = (defenses.Reach, defenses.Opposed)


DEFENSES: dict[str, tuple[type[Screen | Aggregator], ...]] = {
    "none": (),
    "auto": (
        auto_defense.BoundedPull,
        auto_defense.StaysApart,
        auto_defense.FailsOnOwnData,
        defenses.Outlier,
    ),
    "bounded-confidence": (*_BY_OWN_MODEL, defenses.BoundedConfidence),
    "clipping": (*_BY_OWN_MODEL, defenses.Clipping),
    "trimmed-mean": (*_BY_OWN_MODEL, TrimmedMean),
    "median": (*_BY_OWN_MODEL, Median),
    "cs-plus": (rival_defenses.CSPlus,),
    "nna": (rival_defenses.NearestNeighbors,),
    "balance": (rival_defenses.Balance,),
}


CODECS: dict[str, type[Codec]] = {"int8": Int8, "sign": Sign}


ATTACKS: dict[str, type[AdversarialClient]] = {
    "none": AdversarialClient,
    "noise": attacks.Noise,
    "sign-flip": attacks.SignFlip,
    "label-flip": attacks.LabelFlip,
    "alie": attacks.ALittleIsEnough,
    "ipm": attacks.InnerProductManipulation,
    "dissensus": attacks.Dissensus,
    "non-finite": attacks.NonFinite,
    "adaptive": attacks.Adaptive,
    "zeros": attacks.Zeros,
    "constant": attacks.Constant,
    "scaling": attacks.Scaling,
    "permute-classes": attacks.PermuteClasses,
    "mimic": attacks.Mimic,
    "backdoor": attacks.Backdoor,
    "searched-alie": searched_attacks.SearchedDeviation,
    "searched-ipm": searched_attacks.SearchedMean,
    "searched-dissensus": searched_attacks.SearchedDissensus,
    "spectral": searched_attacks.SpectralHeterogeneity,
    "stealth": searched_attacks.Stealth,
    "stealth-rotation": searched_attacks.StealthRotation,
    "stealth-one-class": searched_attacks.StealthOneClass,
}


def rule_of(settings: Settings) -> Rule:
    return _construct(_class_of("algorithm", settings, RULES, Rule), settings)


def defense_of(
    settings: Settings, learner: Learner | None = None, hostile_weight: Floats | None = None
) -> Defense | None:
    """Build the defense that the settings name, or return None if there is none.

    Without `learner` and `hostile_weight`, the defense can be inspected but not run.
    """
    kinds = _class_of("defense", settings, DEFENSES, Screen, Aggregator)
    parts = [
        _construct(k, settings, learner=learner, hostile_weight=hostile_weight)
        for k in (kinds if isinstance(kinds, tuple) else [kinds])
    ]
    screens = [part for part in parts if isinstance(part, Screen)]
    if settings.correction and settings.defense == "auto":
        screens.append(auto_defense.PersistentPull())
    aggregator = next((part for part in parts if isinstance(part, Aggregator)), Aggregator())
    return Defense(screens, aggregator) if parts else None


def attack_of(settings: Settings) -> type[AdversarialClient]:
    return _class_of("attack", settings, ATTACKS, AdversarialClient)


def plants_backdoor(settings: Settings) -> bool:
    return issubclass(attack_of(settings), attacks.Backdoor)


def tests_on_data(settings: Settings) -> bool:
    """Return whether the defense tests received models on the agent's own data."""
    screens = (defense_of(settings) or Defense()).screens
    return any(isinstance(screen, auto_defense.FailsOnOwnData) for screen in screens)


def users_classes(settings: Settings) -> list[type]:
    """Return the rule, defense and attack classes that come from outside the package."""
    defense = defense_of(settings) or Defense()
    kinds = [
        *map(type, (rule_of(settings), *defense.screens, defense.aggregator)),
        attack_of(settings),
    ]
    return [kind for kind in dict.fromkeys(kinds) if not _is_built_in(kind)]


def settings_read_by(*parts: object) -> set[str]:
    """Return the names of the settings that these parts were built from."""
    return {name for part in parts for name in _arguments(type(part))}


def _class_of(key: str, settings: Settings, known: Mapping[str, Any], *bases: type) -> Any:
    """Return the built-in entry or the user's subclass of `bases` that the setting `key` names."""
    value = getattr(settings, key)
    if isinstance(value, str) and value in known:
        return known[value]
    kind = import_object(value, key) if isinstance(value, str) else value
    if not (isinstance(kind, type) and issubclass(kind, bases)):
        wanted = " or ".join(base.__name__ for base in bases)
        raise InputError(f"{key}={settings.flat()[key]} must subclass {wanted}.")
    return kind


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("flwr_fjdgd.")


def _arguments(kind: type) -> tuple[str, ...]:
    """Return the argument names of a built-in part, which are the settings that it reads."""
    return tuple(inspect.signature(kind).parameters) if _is_built_in(kind) else ()


def _construct(kind: type[T], settings: Settings, **others: Any) -> T:
    """Instantiate a built-in part from the settings and `others`, or a user's with no arguments."""
    if _is_built_in(kind):
        return kind(
            **{
                name: others[name] if name in others else getattr(settings, name)
                for name in _arguments(kind)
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
