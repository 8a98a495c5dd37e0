"""Refusing settings that a rule or a learner cannot work with."""

from collections.abc import Iterator

from flwr_fjdgd.clients.parts.catalog import (
    arguments_of,
    attack_of,
    changes_labels,
    defense_of,
    rule_of,
    transport_of,
)
from flwr_fjdgd.clients.parts.derived import takes_one_step, uses_graph, weighs_examples
from flwr_fjdgd.core.learning.capabilities import TASK_CAPABILITIES, Capabilities, Capability
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, key_name
from flwr_fjdgd.settings.queries import settings_with


def needed_capabilities(settings: Settings) -> Iterator[tuple[str, Capability]]:
    """Yield each setting that needs a capability of the learner, paired with that capability."""
    rule, flat = rule_of(settings), settings.flat()
    algorithm = f"algorithm={flat['algorithm']}"
    for name in sorted(settings.model_fields_set.intersection(settings_with(Trait.TASK_ONLY))):
        yield key_name(name), Capability.DATA
    for capability in rule.capabilities:
        yield algorithm, capability
    if changes_labels(attack_of(settings)):
        yield f"attack={flat['attack']}", Capability.LABELS
    if settings.stubbornness == "auto" and rule.needs_stubbornness and not rule.blends_afterwards:
        yield f"stubbornness=auto with {algorithm}", Capability.HELD_OUT


def check_needs(settings: Settings, capabilities: Capabilities = TASK_CAPABILITIES) -> None:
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
    rule, defense, transport = rule_of(settings), defense_of(settings), transport_of(settings)
    leave_out = {
        "drop-rate": settings.drop_rate,
        "max-norm": settings.max_norm,
        "known-attackers": settings.known_attackers,
        "early-stopping": settings.early_stopping,
        "stragglers": settings.stragglers != "wait",
        "fraction-train": settings.fraction_train < 1,
    }
    is_one_step = takes_one_step(settings)
    conflicts = {
        "needs its server. Set transport=relay.": (
            rule.needs_server and not (transport.is_relayed or transport.falls_back)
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
            and weighs_examples(settings)
            and not (Capability.GRADIENTS in capabilities and is_one_step)
        ),
        "needs the exact mean over all agents. Remove compression.": (
            rule.needs_consensus and settings.compression != "none"
        ),
        "sends no trained model that could be corrected. Remove correction, or use fj-dgd-2 or dgd "
        "with order=train-first.": (
            settings.correction
            and uses_graph(rule)
            and (not rule.sends_trained_model or settings.order == "mix-first")
        ),
        "has no λ that can be chosen afterwards. Give stubbornness a number, or use fj-dgd-2.": (
            settings.stubbornness == "by-peers"
            and rule.needs_stubbornness
            and not rule.blends_afterwards
        ),
        "needs the same graph throughout. Give the groups by name.": (
            rule.needs_symmetric_weights and settings.groups == "auto"
        ),
        "needs the mean over all agents. Remove groups.": (
            rule.needs_consensus and settings.groups != "none"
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
    if settings.stragglers != "wait" and "stragglers" not in arguments_of(type(transport)):
        raise InputError(
            f"stragglers={settings.stragglers} needs transport=direct, hub or auto. On the "
            "relay, lower neighbor-timeout to leave a slow node out."
        )


def check_participation(settings: Settings, is_partial: bool) -> None:
    """Refuse the settings that need every node in every round, if `is_partial`.

    Whether FedAvg's arguments leave some nodes out is known only once the nodes are counted.
    """
    if is_partial:
        check_needs(settings.replace(fraction_train=0.5), frozenset(Capability))
