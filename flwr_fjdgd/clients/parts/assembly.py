"""Building a node's clients, each with its pipeline of parts."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
import torch

from flwr_fjdgd.clients.adversarial import AdversarialClient, overrides
from flwr_fjdgd.clients.honest import FJDGDClient, Pipeline
from flwr_fjdgd.clients.parts.catalog import attack_of, defense_of, rule_of
from flwr_fjdgd.clients.parts.derived import (
    averages_local_model,
    channels_of,
    codec_of,
    exchanges_of,
    first_stubbornness,
    for_attackers,
    sketches_updates,
    stubbornness_by_name,
    trains_local_model,
    uses_graph,
    weighs_examples,
)
from flwr_fjdgd.core.graphs.graph import Floats, Graph, Indices, Neighborhood
from flwr_fjdgd.core.learning.capabilities import Capability
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.learning.statistics import columns_of
from flwr_fjdgd.core.messages.compression import Compressor, Encoder
from flwr_fjdgd.core.mixing.mixer import CountingMixer, Mixer, WeightedMixer
from flwr_fjdgd.core.mixing.screens import CutOffKnownAttackers, RandomLoss, RejectInvalid, Screen
from flwr_fjdgd.core.updates.channels import Channels
from flwr_fjdgd.core.updates.correction import Correction, DriftCorrection
from flwr_fjdgd.core.updates.grouping import UpdateSketch
from flwr_fjdgd.core.updates.reviews import (
    AverageLocal,
    EarlyStopping,
    Follow,
    Review,
    ScoreModels,
    UndoOverflow,
    UpdateNoise,
)
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.core.updates.stubbornness import (
    ChosenAfterwards,
    ChosenEachRound,
    KeptByName,
    ReplacedFromRound,
    Stubbornness,
)
from flwr_fjdgd.names import find_agents
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.task import Task

T = TypeVar("T")


def build_clients(
    settings: Settings,
    graph: Graph,
    names: Sequence[str],
    blocks: tuple[Indices, Indices],
    attackers: Sequence[int],
    learner_for: Callable[[Indices], Learner],
) -> tuple[FJDGDClient | None, AdversarialClient | None]:
    """Return a node's (honest client, malicious client), with None for one that has no agents.

    `blocks` holds the indices of the node's honest agents and of its malicious agents.
    """

    def build(kind: type[T], own: Settings, agents: Indices) -> T | None:
        if not len(agents):
            return None
        learner = learner_for(agents)
        # An attacker's messages have the run's form, whatever its own settings.
        form = channels_of(settings, learner.layout, len(agents), learner.capabilities)
        hostile = graph.mean_matrix[agents] @ np.isin(np.arange(len(names)), attackers)
        pipeline = _pipeline(own, graph, names, learner, form.has_count, hostile)
        return kind(pipeline, learner)  # type: ignore[call-arg]

    # Honest code never learns who attacks, how, or how many they are.
    unaware = settings.replace(attack="none", num_attackers=0, attackers=(), attack_from_round=1)
    honest = build(FJDGDClient, unaware, blocks[0])
    if not len(blocks[1]):
        return honest, None
    adversary = build(attack_of(settings), for_attackers(settings), blocks[1])
    if adversary and overrides(type(adversary), "poison"):
        cast(Task, adversary.learner).poison(adversary.poison)
    if adversary and adversary.plants_backdoor:
        cast(Task, adversary.learner).plant_backdoor()
    return honest, adversary


def _pipeline(
    settings: Settings,
    graph: Graph,
    names: Sequence[str],
    learner: Learner,
    has_count: bool,
    hostile_weight: Floats,
) -> Pipeline:
    """Build the pipeline of one block of agents.

    `hostile_weight` is each agent's total weight on attackers. Only the oracle defenses get it.
    """
    rule, start = rule_of(settings), learner.start()
    channels = Channels(rule, learner.layout, len(start), has_count)
    # Independent initial models are no nearer to each other than to zero, so zero is the center.
    center = channels.as_message(start * 0 if settings.init == "independent" else start)
    edges = Neighborhood(graph, learner.agents)
    counting = WeightedMixer if weighs_examples(settings) else CountingMixer
    mixer, defense = counting if has_count else Mixer, defense_of(settings, learner, hostile_weight)
    codec = codec_of(settings, channels.width, start.dtype, has_count)
    variances = columns_of(learner.statistics.variances, learner.layout, channels.width)
    chooser, by_name = _chooser(settings, rule, learner), stubbornness_by_name(settings, names)
    own = start.new_tensor(by_name[learner.agents, None])
    return Pipeline(
        start,
        rule,
        channels,
        _sketch(settings, learner, channels, start),
        _correction(settings, learner, channels, start),
        Compressor(codec, channels.as_row(start), variances, edges.counts) if codec else Encoder(),
        mixer(edges, center, _screens(settings, names), defense, exchanges_of(settings)),
        start.new_tensor(first_stubbornness(settings, len(names))[learner.agents, None]),
        KeptByName(chooser, own) if not own.isnan().all() else chooser,
        _reviews(settings, rule, learner, start),
        settings,
    )


def _sketch(
    settings: Settings, learner: Learner, channels: Channels, start: torch.Tensor
) -> UpdateSketch | None:
    if not sketches_updates(settings):
        return None
    return UpdateSketch(_trained_columns(learner, channels.model_width).to(start), len(start))


def _correction(
    settings: Settings, learner: Learner, channels: Channels, start: torch.Tensor
) -> Correction:
    if not (settings.correction and uses_graph(rule_of(settings))):
        return Correction()
    columns = _trained_columns(learner, channels.width).to(start)
    return DriftCorrection(settings.correction, columns, len(start))


def _trained_columns(learner: Learner, width: int) -> torch.Tensor:
    """Return a mask of the shared columns that gradients train, which leaves out statistics."""
    trained = learner.layout.shapes.keys() - learner.statistics.keys
    return columns_of(trained, learner.layout, width)


def _screens(settings: Settings, names: Sequence[str]) -> list[Screen]:
    screens: list[Screen] = []
    if known := find_agents(settings.known_attackers, names, "known-attackers"):
        screens.append(CutOffKnownAttackers(known, settings.known_from_round))
    if settings.drop_rate:
        screens.append(RandomLoss(settings.drop_rate, settings.seed))
    return [*screens, RejectInvalid(settings.max_norm)] if screens or settings.max_norm else []


def _chooser(settings: Settings, rule: Rule, learner: Learner) -> Stubbornness:
    chooser = Stubbornness()
    if not rule.needs_stubbornness:
        return chooser
    if settings.stubbornness == "auto" and Capability.HELD_OUT in learner.capabilities:
        can_wait = rule.blends_afterwards and not settings.early_stopping
        chooser = (ChosenAfterwards if can_wait else ChosenEachRound)(_judge(learner, "held-out"))
    if settings.stubbornness_after == "same":
        return chooser
    return ReplacedFromRound(chooser, settings.known_from_round, settings.stubbornness_after)


def _reviews(settings: Settings, rule: Rule, learner: Learner, start: torch.Tensor) -> list[Review]:
    reviews: list[Review] = [UndoOverflow(rule, bool(settings.epsilon))]
    if settings.update_noise:
        reviews.insert(0, UpdateNoise(rule, learner.agents, settings.update_noise, settings.seed))
    if settings.follow and trains_local_model(rule):
        rates = settings.follow * _trained_columns(learner, start.shape[1]).to(start)
        reviews.insert(0, Follow(rates, learner))
    if settings.early_stopping:
        window, patience = settings.stopping_window, settings.stopping_patience
        reviews.append(EarlyStopping(_judge(learner, "train"), window, patience))
    elif averages_local_model(settings):
        reviews.append(AverageLocal(settings.averaging))
    return reviews


def _judge(learner: Learner, split: str) -> ScoreModels:
    return functools.partial(learner.evaluate, split=split)
