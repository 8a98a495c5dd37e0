"""The one place where settings become parts. Nothing below it sees a setting or a part's name."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar, cast

import numpy as np
import torch

from flwr_fjdgd.clients import attacks, searched_attacks
from flwr_fjdgd.clients.adversarial import AdversarialClient, overrides
from flwr_fjdgd.clients.honest import FJDGDClient, Pipeline
from flwr_fjdgd.config import TASK_SETTINGS, Settings, key_name
from flwr_fjdgd.core import auto_defense, defenses, rival_defenses, rules, server_rules
from flwr_fjdgd.core.aggregators import Aggregator, Median, TrimmedMean
from flwr_fjdgd.core.capabilities import OF_TASK, Capabilities, Capability
from flwr_fjdgd.core.channels import Channels
from flwr_fjdgd.core.compression import Codec, Compressor, Encoder, Int8, Sign
from flwr_fjdgd.core.correction import Correction, DragCorrection
from flwr_fjdgd.core.layout import Layout
from flwr_fjdgd.core.learner import Learner
from flwr_fjdgd.core.mixed_effects import MixedEffects
from flwr_fjdgd.core.mixer import CountingMixer, Defense, Mixer, WeightedMixer
from flwr_fjdgd.core.network import Floats, Indices, Neighborhood, Network
from flwr_fjdgd.core.participation import Participation
from flwr_fjdgd.core.reviews import EarlyStopping, Judge, Review, UndoOverflow, UpdateNoise
from flwr_fjdgd.core.rules import Rule
from flwr_fjdgd.core.screens import CutOff, RandomLoss, Screen, Sound
from flwr_fjdgd.core.statistics import columns_of
from flwr_fjdgd.core.stubbornness import (
    UNTIL_CHOSEN,
    ChosenAfterwards,
    ChosenEachRound,
    Replaced,
    Stubbornness,
)
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.names import find_agents, import_object
from flwr_fjdgd.tasks.options import ModelOptions, TrainingOptions
from flwr_fjdgd.tasks.task import Task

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


def options(kind: type[T], settings: Settings, **others: Any) -> T:
    """Fill a dataclass with the settings of the same names."""
    names = {field.name for field in fields(kind)} & Settings.model_fields.keys() - others.keys()  # type: ignore[arg-type]
    return kind(**{name: getattr(settings, name) for name in names}, **others)


def model_options(settings: Settings) -> ModelOptions:
    blend = settings.blend if rule_of(settings).blends_afterwards else "weights"
    return options(ModelOptions, settings, blend=blend, is_private=bool(settings.epsilon))


def training_options(settings: Settings) -> TrainingOptions:
    holds_out = settings.stubbornness == "auto" and rule_of(settings).needs_stubbornness
    return options(TrainingOptions, settings, holds_out=holds_out)


def rule_of(settings: Settings) -> Rule:
    return _construct(_class_of("algorithm", settings, RULES, Rule), settings)


def defense_of(
    settings: Settings, learner: Learner | None = None, hostile_weight: Floats | None = None
) -> Defense | None:
    """Without the last two it can be looked at, but not run."""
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
    """Return the settings that these parts were built from."""
    return {name for part in parts for name in _arguments(type(part))}


def one_run_gives_every_stubbornness(settings: Settings) -> bool:
    """Whether training is blind to λ, so that λ can be chosen afterwards."""
    is_fixed = settings.stubbornness != "auto" and settings.stubbornness_after == "same"
    return rule_of(settings).blends_afterwards and is_fixed and not settings.early_stopping


def chooses_by_peers(settings: Settings, capabilities: Capabilities) -> bool:
    """Whether λ is chosen at the end from other agents' scores. An app has no other `auto`."""
    is_apps_auto = settings.stubbornness == "auto" and Capability.HELD_OUT not in capabilities
    is_asked = settings.stubbornness == "by-peers" or is_apps_auto
    return (
        is_asked and rule_of(settings).blends_afterwards and settings.stubbornness_after == "same"
    )


def first_stubbornness(settings: Settings, agents: int) -> Floats:
    """Each agent's λ, or what stands in for it until it is chosen."""
    rule = rule_of(settings)
    is_stopped_by_it = settings.early_stopping and settings.stubbornness == "auto"
    if rule.blends_afterwards and isinstance(settings.stubbornness, str) and not is_stopped_by_it:
        return np.full(agents, UNTIL_CHOSEN)
    if rule.needs_stubbornness and settings.stubbornness != "auto":
        return np.full(agents, settings.stubbornness)
    return np.full(agents, float(not rule.channels))


def without_unused_local_model(settings: Settings) -> Settings:
    """At λ = 0 the FJ rules are DGD, which trains one model a round and not two."""
    is_zero = settings.stubbornness_after == "same" and set(settings.stubbornness) == {0}
    is_built_in = isinstance(rule_of(settings), rules.FJDGD2)
    return settings.replace(algorithm="dgd") if is_zero and is_built_in else settings


def with_rules_choices(settings: Settings) -> Settings:
    """Settle what a rule decides for itself."""
    rule = rule_of(settings)
    if isinstance(rule, server_rules.FedPer) and not settings.private_keys:
        if settings.model not in ("mlp", "cnn"):
            raise InputError(
                "fedper needs a head. Name it in private-keys, or in a built-in task set model=mlp."
            )
        return settings.replace(private_keys=("head",))
    # It solves to more digits than single precision has.
    return settings.replace(dtype="float64") if rule.needs_consensus else settings


def uses_graph(rule: Rule) -> bool:
    return bool(rule.channels) and not rule.needs_server


def scales_gradients(settings: Settings) -> bool:
    """Whether the built-in task weighs agents by scaling. Longer training needs other weights."""
    return _weighs_examples(settings) and _is_one_step(settings)


def _weighs_examples(settings: Settings) -> bool:
    rule = rule_of(settings)
    return settings.weighting == "examples" and uses_graph(rule) and not rule.needs_consensus


def _is_one_step(settings: Settings) -> bool:
    return settings.local_epochs <= (0 if settings.batch_size else 1)


def sends_count(settings: Settings, capabilities: Capabilities) -> bool:
    """Where a round trains longer on more examples, weights and defenses need their numbers."""
    rule = rule_of(settings)
    is_wanted = _weighs_examples(settings) or (uses_graph(rule) and settings.defense != "none")
    return is_wanted and not (Capability.GRADIENTS in capabilities and _is_one_step(settings))


def channels_of(
    settings: Settings, layout: Layout, agents: int, capabilities: Capabilities
) -> Channels:
    return Channels(rule_of(settings), layout, agents, sends_count(settings, capabilities))


def codec_of(settings: Settings, width: int, dtype: torch.dtype, has_count: bool) -> Codec | None:
    """Only what goes to neighbors is compressed."""
    kind = CODECS.get(settings.compression)
    is_sent = uses_graph(rule_of(settings)) and width > has_count
    return kind(width, dtype, exact=has_count) if kind and is_sent else None


def needed_capabilities(settings: Settings) -> Iterator[tuple[str, Capability]]:
    """Yield each setting that needs more of the learner than training, with what it needs."""
    rule, flat = rule_of(settings), settings.flat()
    algorithm = f"algorithm={flat['algorithm']}"
    for key in sorted(map(key_name, settings.model_fields_set)):
        if key in TASK_SETTINGS:
            yield key, Capability.DATA
    if rule.needs_optima or rule.needs_consensus or isinstance(rule, server_rules.Ditto):
        yield algorithm, Capability.GRADIENTS
    if isinstance(rule, server_rules.AsWritten):
        yield algorithm, Capability.STRATEGY
    if overrides(attack_of(settings), "poison") or plants_backdoor(settings):
        yield f"attack={flat['attack']}", Capability.LABELS
    if settings.stubbornness == "auto" and rule.needs_stubbornness and not rule.blends_afterwards:
        yield f"stubbornness=auto with {algorithm}", Capability.HELD_OUT


def check_needs(settings: Settings, capabilities: Capabilities = OF_TASK) -> None:
    """Refuse settings under which the rule would fail, or be silently wrong."""
    if settings.epsilon and Capability.GRADIENTS not in capabilities:
        raise InputError(
            "epsilon needs each sample's gradient, which only an app's own code has. Train with "
            "Opacus where the config's fjdgd-call is 'shared', as examples/opacus does."
        )
    for setting, capability in needed_capabilities(settings):
        if capability not in capabilities:
            cure = ", which only the built-in app has. Remove it."
            if capability == Capability.DATA:
                cure += " An app's own settings, such as its rounds, are in its run config."
            elif capability == Capability.STRATEGY:
                cure = ". Give the app's folder to `fjdgd run` or `fjdgd compare`."
            raise InputError(f"{setting} needs {capability}{cure}")
    rule, defense = rule_of(settings), defense_of(settings)
    leave_out = {
        "drop-rate": settings.drop_rate,
        "max-norm": settings.max_norm,
        "known-attackers": settings.known_attackers,
        "early-stopping": settings.early_stopping,
        "stragglers": settings.stragglers != "wait",
        "fraction-train": settings.fraction_train < 1,
    }
    is_one_step = _is_one_step(settings)
    conflicts = {
        "needs its server. Set transport=relay.": (
            rule.needs_server and settings.transport == "direct"
        ),
        "needs symmetric weights, which a defense breaks. "
        "Set defense=none, or choose another algorithm.": rule.needs_symmetric_weights and defense,
        "needs each agent's exact optimum, which only model=logistic has. "
        "Use fj-dgd-1, which finds it on the way.": (
            rule.needs_optima and settings.model != "logistic"
        ),
        "needs symmetric weights, which weighting=examples breaks unless a round is one gradient "
        "step of the built-in task. Remove weighting.": (
            rule.needs_symmetric_weights
            and _weighs_examples(settings)
            and not (Capability.GRADIENTS in capabilities and is_one_step)
        ),
        "needs the exact mean over all agents. Remove compression.": (
            rule.needs_consensus and settings.compression != "none"
        ),
        "sends no trained model that could be corrected. Remove correction, or use fj-dgd-2 or dgd "
        "with order=train-first.": (
            settings.correction
            and uses_graph(rule)
            and (not isinstance(rule, rules.DGD) or settings.order == "mix-first")
        ),
        "has no λ that can be chosen afterwards. Give stubbornness a number, or use fj-dgd-2.": (
            settings.stubbornness == "by-peers"
            and rule.needs_stubbornness
            and not rule.blends_afterwards
        ),
        "ties whole models. Remove private-keys.": rule.needs_consensus and settings.private_keys,
        "needs a round's step to be one gradient. Remove local-epochs.": (
            rule.needs_gradients and not is_one_step
        ),
        **{
            f"needs every agent and every message in every round, or it ends at a wrong model. "
            f"Remove {key}, or choose another algorithm.": rule.needs_every_message and is_set
            for key, is_set in leave_out.items()
        },
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise InputError(f"{settings.flat()['algorithm']} {conflict}")
    if settings.stragglers != "wait" and settings.transport != "direct":
        raise InputError(
            f"stragglers={settings.stragglers} needs transport=direct. On the relay, lower "
            "neighbor-timeout to leave a slow node out."
        )


def exchanges_of(settings: Settings) -> int:
    """Return the exchanges in a round."""
    return settings.gossip_steps if uses_graph(rule_of(settings)) else 1


def participation_of(settings: Settings, agents: int) -> Participation | None:
    # A share such as 3 / 11 must give back its count.
    count = max(1, int(settings.fraction_train * agents + 1e-9))
    return Participation(agents, count, settings.seed) if count < agents else None


def build_clients(
    settings: Settings,
    network: Network,
    names: Sequence[str],
    blocks: tuple[Indices, Indices],
    attackers: Sequence[int],
    learner_for: Callable[[Indices], Learner],
) -> tuple[FJDGDClient | None, AdversarialClient | None]:
    """Return the clients of a node's honest and malicious agents, which are the two `blocks`."""

    def build(kind: type[T], own: Settings, agents: Indices) -> T | None:
        if not len(agents):
            return None
        learner = learner_for(agents)
        # An attacker's messages have the run's form, whatever its own settings.
        form = channels_of(settings, learner.layout, len(agents), learner.capabilities)
        hostile = network.mean_matrix[agents] @ np.isin(np.arange(len(names)), attackers)
        pipeline = _pipeline(own, network, names, learner, form.has_count, hostile)
        return kind(pipeline, learner)  # type: ignore[call-arg]

    # Honest code never learns who attacks, how, or how many they are.
    unaware = settings.replace(attack="none", num_attackers=0, attackers=(), attack_from_round=1)
    honest = build(FJDGDClient, unaware, blocks[0])
    if not len(blocks[1]):
        return honest, None
    adversary = build(attack_of(settings), _for_attackers(settings), blocks[1])
    if adversary and overrides(type(adversary), "poison"):
        cast(Task, adversary.learner).poison(adversary.poison)
    if adversary and plants_backdoor(settings):
        cast(Task, adversary.learner).plant_backdoor()
    return honest, adversary


def _for_attackers(settings: Settings) -> Settings:
    """Attackers train with plain DGD, wherever its messages can pass for the rule's."""
    rule = rule_of(settings)
    takes_dgd = len(rule.channels) == 1 and not rule.widths and not rule.needs_server
    return settings.replace(
        algorithm="dgd" if takes_dgd else settings.algorithm,
        defense="none",
        early_stopping=False,
        known_attackers=(),
        stubbornness_after="same",
    )


def _pipeline(
    settings: Settings,
    network: Network,
    names: Sequence[str],
    learner: Learner,
    has_count: bool,
    hostile_weight: Floats,
) -> Pipeline:
    """Only the published defenses that need it are told `hostile_weight`."""
    rule, start = rule_of(settings), learner.start()
    channels = Channels(rule, learner.layout, len(start), has_count)
    # Independent starts lie around zero, and no nearer to each other than that.
    center = channels.as_message(start * 0 if settings.init == "independent" else start)
    edges = Neighborhood(network, learner.agents)
    counting = WeightedMixer if _weighs_examples(settings) else CountingMixer
    mixer, defense = counting if has_count else Mixer, defense_of(settings, learner, hostile_weight)
    codec = codec_of(settings, channels.width, start.dtype, has_count)
    variances = columns_of(learner.statistics.variances, learner.layout, channels.width)
    return Pipeline(
        start,
        rule,
        channels,
        _correction(settings, learner, channels, start),
        Compressor(codec, channels.as_row(start), variances, edges.counts) if codec else Encoder(),
        mixer(edges, center, _screens(settings, names), defense, exchanges_of(settings)),
        start.new_tensor(first_stubbornness(settings, len(names))[learner.agents, None]),
        _chooser(settings, rule, learner),
        _reviews(settings, rule, learner),
        settings,
    )


def _correction(
    settings: Settings, learner: Learner, channels: Channels, start: torch.Tensor
) -> Correction:
    if not (settings.correction and uses_graph(rule_of(settings))):
        return Correction()
    trained = learner.layout.shapes.keys() - learner.statistics.keys
    columns = columns_of(trained, learner.layout, channels.width).to(start)
    return DragCorrection(settings.correction, columns, len(start))


def _screens(settings: Settings, names: Sequence[str]) -> list[Screen]:
    screens: list[Screen] = []
    if known := find_agents(settings.known_attackers, names, "known-attackers"):
        screens.append(CutOff(known, settings.known_from_round))
    if settings.drop_rate:
        screens.append(RandomLoss(settings.drop_rate, settings.seed))
    return [*screens, Sound(settings.max_norm)] if screens or settings.max_norm else []


def _chooser(settings: Settings, rule: Rule, learner: Learner) -> Stubbornness:
    chooser = Stubbornness()
    if not rule.needs_stubbornness:
        return chooser
    if settings.stubbornness == "auto" and Capability.HELD_OUT in learner.capabilities:
        can_wait = rule.blends_afterwards and not settings.early_stopping
        chooser = (ChosenAfterwards if can_wait else ChosenEachRound)(_judge(learner, "held-out"))
    if settings.stubbornness_after == "same":
        return chooser
    return Replaced(chooser, settings.known_from_round, settings.stubbornness_after)


def _reviews(settings: Settings, rule: Rule, learner: Learner) -> list[Review]:
    reviews: list[Review] = [UndoOverflow(rule)]
    if settings.update_noise:
        reviews.insert(0, UpdateNoise(rule, learner.agents, settings.update_noise, settings.seed))
    if settings.early_stopping:
        window, patience = settings.stopping_window, settings.stopping_patience
        reviews.append(EarlyStopping(_judge(learner, "train"), window, patience))
    return reviews


def _judge(learner: Learner, split: str) -> Judge:
    return functools.partial(learner.evaluate, split=split)


def _class_of(key: str, settings: Settings, known: Mapping[str, Any], *bases: type) -> Any:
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
    """A built-in part's arguments are named after the settings that it reads."""
    return tuple(inspect.signature(kind).parameters) if _is_built_in(kind) else ()


def _construct(kind: type[T], settings: Settings, **others: Any) -> T:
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
    """Turn a failure in the user's code into one line that says where."""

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
