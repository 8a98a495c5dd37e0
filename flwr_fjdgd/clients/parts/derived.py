"""What the settings imply for a run: its options, its λ and its messages."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import torch

from flwr_fjdgd.clients.parts.catalog import CODECS, rule_of
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.graphs.participation import Participation
from flwr_fjdgd.core.learning.capabilities import Capabilities, Capability
from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.core.updates.channels import Channels
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES, PLACEHOLDER_STUBBORNNESS
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.options import ModelOptions, TrainingOptions

T = TypeVar("T")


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


def one_run_gives_every_stubbornness(settings: Settings, is_app: bool = False) -> bool:
    """Whether training does not depend on λ, so that λ can be chosen afterwards."""
    holds_out = settings.stubbornness == "auto" and not is_app
    is_fixed = not holds_out and settings.stubbornness_after == "same"
    is_steered = settings.early_stopping or settings.keep_best
    return rule_of(settings).blends_afterwards and is_fixed and not is_steered


def chooses_by_peers(settings: Settings, capabilities: Capabilities) -> bool:
    """Whether each agent's λ is chosen after training, from the other agents' scores.

    That is `by-peers`, or `auto` if the learner cannot score held-out rows, as in a user's app.
    """
    is_apps_auto = settings.stubbornness == "auto" and Capability.HELD_OUT not in capabilities
    is_asked = settings.stubbornness == "by-peers" or is_apps_auto
    return rule_of(settings).chooses_rounds or (
        is_asked and rule_of(settings).blends_afterwards and settings.stubbornness_after == "same"
    )


def first_stubbornness(settings: Settings, agents: int) -> Floats:
    """Return each agent's initial λ, which is a placeholder if λ is chosen later."""
    rule = rule_of(settings)
    if rule.chooses_rounds:
        return np.full(agents, PEER_CANDIDATES[1])
    is_stopped_by_it = settings.early_stopping and settings.stubbornness == "auto"
    if rule.blends_afterwards and isinstance(settings.stubbornness, str) and not is_stopped_by_it:
        return np.full(agents, PLACEHOLDER_STUBBORNNESS)
    if rule.needs_stubbornness and settings.stubbornness != "auto":
        return np.full(agents, settings.stubbornness)
    return np.full(agents, float(not rule.channels))


def stubbornness_by_name(settings: Settings, names: Sequence[str]) -> Floats:
    """Return the λ that each agent keeps whatever is chosen, with NaN for the others."""
    own = dict(settings.stubbornness_by_name if rule_of(settings).needs_stubbornness else ())
    return np.array([own.get(name, np.nan) for name in names])


def may_skip_local_training(settings: Settings, capabilities: Capabilities) -> bool:
    """Whether agents stop training their local model while their scores show no gain from it.

    A defense needs that model as a reference, and without `follow` it is meant to stay apart.
    """
    is_safe = bool(settings.follow) and settings.defense == "none"
    return (
        is_safe
        and trains_local_model(rule_of(settings))
        and chooses_by_peers(settings, capabilities)
    )


def sketches_updates(settings: Settings) -> bool:
    """Whether agents sum up their first updates, to find groups or to tell that there are some."""
    is_wanted = settings.groups == "auto" or (settings.groups == "none" and bool(settings.follow))
    return is_wanted and uses_graph(rule_of(settings))


def without_unused_local_model(settings: Settings) -> Settings:
    """Return the settings with an FJ rule at λ = 0 replaced by DGD.

    The two are then equivalent, and DGD trains one model a round instead of two.
    """
    is_zero = settings.stubbornness_after == "same" and set(settings.stubbornness) == {0}
    is_same = rule_of(settings).is_dgd_at_zero and not settings.stubbornness_by_name
    return settings.replace(algorithm="dgd") if is_zero and is_same else settings


def with_rules_choices(settings: Settings) -> Settings:
    """Return the settings with the changes that the update rule requires.

    FedPer gets a private head, and a rule that needs exact consensus gets float64.
    """
    rule = rule_of(settings)
    if rule.keeps_head and not settings.private_keys:
        if settings.model not in ("mlp", "cnn"):
            raise InputError(
                "fedper needs a head. Name it in private-keys, or in a built-in task set model=mlp."
            )
        return settings.replace(private_keys=("head",))
    # A consensus rule solves to more digits than single precision has.
    return settings.replace(dtype="float64") if rule.needs_consensus else settings


def for_attackers(settings: Settings) -> Settings:
    """Return the settings that attackers train with: no defense and no early stopping.

    The algorithm becomes DGD, unless the run's rule needs a server or sends more than a model.
    """
    rule = rule_of(settings)
    takes_dgd = len(rule.channels) == 1 and not rule.widths and not rule.needs_server
    return settings.replace(
        algorithm="dgd" if takes_dgd else settings.algorithm,
        defense="none",
        early_stopping=False,
        known_attackers=(),
        stubbornness_after="same",
    )


def uses_graph(rule: Rule) -> bool:
    return bool(rule.channels) and not rule.needs_server


def trains_local_model(rule: Rule) -> bool:
    """Whether the rule trains a local model beside the shared one, and blends them afterwards."""
    return rule.blends_afterwards and rule.variables > 1


def scales_gradients(settings: Settings) -> bool:
    """Whether the built-in task scales each agent's gradient by its number of examples.

    That weights the agents if a round is one step. Longer training needs weighted mixing instead.
    """
    return weighs_examples(settings) and takes_one_step(settings)


def weighs_examples(settings: Settings) -> bool:
    rule = rule_of(settings)
    return settings.weighting == "examples" and uses_graph(rule) and not rule.needs_consensus


def takes_one_step(settings: Settings) -> bool:
    return settings.local_epochs <= (0 if settings.batch_size else 1)


def sends_count(settings: Settings, capabilities: Capabilities) -> bool:
    """Whether messages carry the sender's number of examples.

    Weighting and defenses need that number if an agent with more examples takes more steps a round.
    """
    rule = rule_of(settings)
    is_wanted = weighs_examples(settings) or (uses_graph(rule) and settings.defense != "none")
    return is_wanted and not (Capability.GRADIENTS in capabilities and takes_one_step(settings))


def channels_of(
    settings: Settings, layout: Layout, agents: int, capabilities: Capabilities
) -> Channels:
    return Channels(rule_of(settings), layout, agents, sends_count(settings, capabilities))


def codec_of(settings: Settings, width: int, dtype: torch.dtype, has_count: bool) -> Codec | None:
    """Return the codec that the settings name, or None. Only messages to neighbors are encoded."""
    kind = CODECS.get(settings.compression)
    is_sent = uses_graph(rule_of(settings)) and width > has_count
    return kind(width, dtype, exact=has_count) if kind and is_sent else None


def exchanges_of(settings: Settings) -> int:
    """Return the number of message exchanges in a round."""
    return settings.gossip_steps if uses_graph(rule_of(settings)) else 1


def participation_of(settings: Settings, agents: int) -> Participation | None:
    # The 1e-9 keeps a fraction such as 3 / 11 from rounding down to one agent too few.
    count = max(1, int(settings.fraction_train * agents + 1e-9))
    return Participation(agents, count, settings.seed) if count < agents else None


def averages_local_model(settings: Settings) -> bool:
    """Whether λ blends in a running mean of the local model. Early stopping keeps one round's."""
    return bool(settings.averaging) and can_average(settings)


def can_average(settings: Settings) -> bool:
    return trains_local_model(rule_of(settings)) and not settings.early_stopping
