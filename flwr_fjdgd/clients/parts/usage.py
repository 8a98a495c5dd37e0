"""Which settings a run reads, so that none is ignored in silence and equal runs look equal."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

from flwr_fjdgd.clients.adversarial import overrides
from flwr_fjdgd.clients.parts.catalog import (
    arguments_of,
    attack_of,
    defense_of,
    is_built_in,
    rule_of,
    transport_of,
)
from flwr_fjdgd.clients.parts.derived import (
    can_average,
    for_attackers,
    one_run_gives_every_stubbornness,
    takes_one_step,
    trains_local_model,
    uses_graph,
)
from flwr_fjdgd.core.learning.capabilities import Capability
from flwr_fjdgd.settings.choices import IMAGES, SYNTHETIC, TOPOLOGIES_WITH_DEGREE
from flwr_fjdgd.settings.description import Reader
from flwr_fjdgd.settings.model import Settings, key_name
from flwr_fjdgd.settings.presets import recommended
from flwr_fjdgd.settings.queries import facts_of, is_default, is_named, stages


class RunKind(NamedTuple):
    """Where and how a run takes place, as far as that decides which settings it reads."""

    is_app: bool = False
    has_nodes: bool = False  # Whether it runs on Flower's nodes.
    has_own_loop: bool = True  # Whether this package, and not an app's strategy, drives the rounds.


TASK_IN_PROCESS, TASK_ON_FLOWER = RunKind(), RunKind(has_nodes=True)
APP_IN_OWN_LOOP = RunKind(is_app=True, has_nodes=True)
APP_IN_OTHERS_LOOP = RunKind(is_app=True, has_nodes=True, has_own_loop=False)


def unread_settings(settings: Settings, kind: RunKind) -> dict[str, Reader]:
    """Return the settings that cannot change the run's result, each with the reader it lacks."""
    present, attack = readers_of(settings, kind), attack_of(settings)
    if Reader.ATTACKERS in present and not is_built_in(attack):
        return {}
    parts: list[object] = [rule_of(settings)]
    if Reader.MIXING in present and (defense := defense_of(settings)):
        parts += [*defense.screens, defense.aggregator]
    if Reader.ATTACKERS in present:
        parts.append(rule_of(for_attackers(settings)))
    if Reader.NODES in present:
        parts.append(transport_of(settings))
    by_parts = {*attack.reads, *(name for part in parts for name in arguments_of(type(part)))}
    return {
        name: reader
        for name in Settings.model_fields
        for reader in reversed(facts_of(name)["readers"])  # So that the first lacking one wins.
        if not (name in by_parts if reader is Reader.PART else reader in present)
    }


def readers_of(settings: Settings, kind: RunKind) -> set[Reader]:
    """Return the readers that a run has."""
    rule, attack, graphs = rule_of(settings), attack_of(settings), stages(settings)
    mixes, is_as_written = uses_graph(rule), Capability.STRATEGY in rule.capabilities
    is_linear = settings.model == "logistic" and not kind.is_app
    names = {graph for graph in graphs if is_named(graph)}
    has_own_graph = not all(map(is_named, graphs))  # It names the agents, whatever the algorithm.
    is_table, is_private = settings.is_table, settings.dataset == "private"
    replaces_stubbornness = rule.needs_stubbornness and settings.stubbornness_after != "same"
    has_graph = mixes or has_own_graph or (is_linear and settings.step_size == "auto")
    holds = {
        Reader.METRICS: kind.is_app or settings.metrics or settings.asks_for_loop,
        Reader.SGD: not settings.optimizer,
        Reader.NODES: kind.has_nodes,
        Reader.OWN_LOOP: kind.has_own_loop and not settings.tune,
        Reader.CHECKPOINTS: kind.has_nodes or settings.out_dir,
        Reader.MIXING: mixes,
        Reader.MESSAGES: rule.channels and not is_as_written,
        Reader.UPDATES: not is_as_written,
        Reader.WEIGHTS: mixes and not rule.needs_consensus,
        Reader.GRAPH: has_graph,
        Reader.PRESET: has_graph or rule.chooses_rounds,
        Reader.DEGREE: names.intersection(TOPOLOGIES_WITH_DEGREE),
        Reader.RADIUS: "geometric" in names,
        Reader.STUBBORNNESS: rule.needs_stubbornness,
        Reader.BLEND: rule.blends_afterwards,
        Reader.LOCAL_MODEL: trains_local_model(rule),
        Reader.AVERAGE: can_average(settings),
        Reader.CURVE: one_run_gives_every_stubbornness(settings, kind.is_app),
        Reader.STEP: not rule.needs_consensus,
        Reader.EPOCHS: not takes_one_step(settings) or settings.asks_for_loop,
        Reader.EARLY_STOPPING: settings.early_stopping,
        Reader.LINEAR: is_linear,
        Reader.NETWORK: settings.model in ("mlp", "cnn"),
        Reader.IMAGES: settings.dataset in IMAGES,
        Reader.TILTS: settings.dataset == "synthetic-2d",
        Reader.OWN_DATA: settings.dataset not in (*SYNTHETIC, *IMAGES),
        Reader.TABLE: is_table,
        Reader.TEXT: is_table or has_own_graph,
        Reader.PROFILE: not settings.bounds,
        Reader.DEALING: not (is_private or (is_table and settings.agent_column)),
        Reader.DRAWN_SPLIT: is_private
        or not (settings.test_data or (is_table and settings.split_column)),
        Reader.ATTACKERS: settings.attack != "none"
        and (settings.num_attackers or settings.attackers),
        Reader.CRAFTING: overrides(attack, "craft") or overrides(attack, "aim"),
        Reader.CUT_OFF: (mixes and settings.known_attackers) or replaces_stubbornness,
        Reader.EPSILON: settings.epsilon,
    }
    return {reader for reader, is_there in holds.items() if is_there}


def can_read_from_curve(settings: Settings, is_app: bool = False) -> bool:
    """Whether the run's scores are a point on the curve of the same run at any other λ."""
    is_one_value = isinstance(settings.stubbornness, tuple) and len(settings.stubbornness) == 1
    is_free = is_built_in(attack_of(settings))  # A user's may read λ.
    is_free &= not (settings.tune or settings.stubbornness_by_name)
    return is_one_value and is_free and one_run_gives_every_stubbornness(settings, is_app)


def ignored_among(given: Iterable[str], settings: Settings, kind: RunKind) -> dict[str, str]:
    """Return a warning for each `given` setting that is unread, unless it is at its default.

    The preset's values count as defaults.
    """
    unread, flat = unread_settings(settings, kind), settings.flat()
    preset = (
        recommended({k: v for k, v in settings if k != "tie"})
        if settings.preset == "recommended"
        else {}
    )
    return {
        name: f"{key_name(name)}={flat[key_name(name)]} has no effect here. It is read only "
        f"{unread[name]}."
        for name in sorted(given)
        if name in unread
        and not (is_default(settings, name) or preset.get(name) == flat[key_name(name)])
    }


def warn_of_ignored(given: Iterable[str], settings: Settings, kind: RunKind) -> None:
    for warning in ignored_among(given, settings, kind).values():
        warnings.warn(warning, stacklevel=1)
