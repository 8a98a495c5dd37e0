"""From settings and agents to a plan, with every check that needs both."""

import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace

from flwr_fjdgd.clients.adversarial import overrides
from flwr_fjdgd.clients.parts.catalog import attack_of, defense_of, rule_of, tests_on_data
from flwr_fjdgd.clients.parts.checks import check_needs
from flwr_fjdgd.clients.parts.derived import scales_gradients, uses_graph, with_rules_choices
from flwr_fjdgd.clients.parts.privacy import check_privacy
from flwr_fjdgd.clients.parts.usage import TASK_IN_PROCESS, RunKind, unread_settings
from flwr_fjdgd.core.graphs.graph import Floats, Graph, Indices
from flwr_fjdgd.core.graphs.theory import (
    ConvergenceTheory,
    Smoothness,
    smallest_eigenvalue,
    spectral_gap,
)
from flwr_fjdgd.core.mixing.mixer import Defense
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.core.updates.rules import DGD
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.names import find_agents
from flwr_fjdgd.runs.graphs import build_graph
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.tuning import for_tuning, with_dense_graph
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import PYTHON_SETTINGS, Settings, key_name
from flwr_fjdgd.settings.queries import is_default, settings_with, stages
from flwr_fjdgd.tuning.tree import SumTree

NETWORK_STEP = 0.05  # step-size=auto for a neural network, where no theory applies.
PRIVATE_STEP = 0.02  # step-size=auto for a linear model whose curvature privacy hides.


def prepare(settings: Settings) -> Settings:
    """Validate the settings, and resolve the defaults that do not depend on the data."""
    graph = stages(settings)[0]
    if "num_agents" not in settings.model_fields_set and not isinstance(graph, str | os.PathLike):
        settings = settings.replace(num_agents=max(1, len(graph)))
    check_needs(settings)
    _check_python_settings(settings)
    check_privacy(settings)
    if settings.tune:
        settings = for_tuning(settings)
    if settings.epsilon and tests_on_data(settings):
        warnings.warn(
            "Under epsilon, defense=auto may not test models on an agent's rows, so it goes by "
            "distances alone.",
            stacklevel=1,
        )
    if settings.model != "logistic" and settings.init == "zeros":
        warnings.warn("A network that starts at zero may not learn. Try init=shared.", stacklevel=1)
    if settings.keep_best or settings.track != "none":
        settings = settings.watched()
    if settings.keep_best and not settings.eval_every:
        raise InputError("keep-best chooses among the evaluated rounds. Set eval-every above 0.")
    return with_rules_choices(settings).with_defaults()


def _check_python_settings(settings: Settings) -> None:
    for name in ("metrics", "test_data"):
        if (value := getattr(settings, name)) and isinstance(value, str):
            cure = " A table's file marks its test rows by split-column." * (name == "test_data")
            raise InputError(
                f"{name}={value!r} is text. Give the objects from Python, also to resume.{cure}"
            )
    if settings.test_data and (
        str(settings.test_data) != str(settings.dataset) or settings.split_column
    ):
        raise InputError(
            "test_data goes with a dataset of the same form: both samples, or both DataFrames "
            "without split-column."
        )


def make_plan(
    settings: Settings,
    names: list[str],
    can_rename: bool,
    nodes: int = 1,
    kind: RunKind = TASK_IN_PROCESS,
) -> Plan:
    """Return the plan for the agents `names`, which run in `nodes` processes.

    Agents that are merely numbered (`can_rename`) take the names that the graph has for them.
    """
    if not is_default(settings, "num_agents") and settings.num_agents != len(names):
        warnings.warn(
            f"num-agents={settings.num_agents} has no effect, since the data has {len(names)}.",
            stacklevel=1,
        )
    if settings.tune:
        settings = with_dense_graph(settings, len(names))
    graph, names = build_graph(settings, names, can_rename)
    count = len(settings.stubbornness)
    if (
        not isinstance(settings.stubbornness, str)
        and count not in (1, len(names))
        and rule_of(settings).needs_stubbornness
    ):
        raise InputError(
            f"stubbornness has {count} values for {len(names)} agents. Give one, or one for each."
        )
    find_agents(settings.known_attackers, names, "known-attackers")
    if settings.tune:
        settings = settings.replace(gossip_steps=SumTree(graph).exchanges)
    elif rule_of(settings).needs_consensus and settings.gossip_steps < (
        needed := steps_to_consensus(graph)
    ):
        raise InputError(
            f"{settings.flat()['algorithm']} needs the mean over all agents in each round. On this "
            f"graph, set gossip-steps={needed}. With topology=complete one step does."
        )
    _warn_of_few_neighbors(settings, graph)
    attackers = _attackers(settings, names)
    if attackers and nodes > 1 and overrides(attack_of(settings), "aim"):
        raise InputError(
            f"attack={settings.flat()['attack']} needs to see the whole round, which a node among "
            f"{nodes} cannot. Run it in process, with `fjdgd run`."
        )
    resolved = settings.replace(num_agents=len(names), num_attackers=len(attackers))
    for name in PYTHON_SETTINGS if kind.has_nodes else ():
        if getattr(settings, name):
            raise InputError(
                f"{key_name(name)} works only in one process. Remove it, or to train that way on "
                "Flower's nodes, write an app and give it FJDGD."
            )
    unread = [*unread_settings(settings, kind), *settings_with(Trait.TASK_ONLY) * kind.is_app]
    plan = Plan(resolved, names, graph, attackers, unread=sorted(set(map(key_name, unread))))
    for name in ("stubbornness_by_name", "groups"):
        if name not in unread and isinstance(pairs := getattr(settings, name), tuple):
            _check_named(dict(pairs), names, key_name(name), may_come_later=kind.has_nodes)
    if "groups" in unread or not isinstance(settings.groups, tuple):
        return plan
    if missing := [name for name in names if name not in dict(settings.groups)]:
        raise InputError(f"groups has none for {listing(missing)}. Give every agent a group.")
    return plan.in_groups([dict(settings.groups)[name] for name in names])


def _check_named(named: Iterable[str], names: list[str], key: str, may_come_later: bool) -> None:
    try:
        find_agents(named, names, key)
    except InputError as error:
        if not may_come_later:
            raise
        warnings.warn(f"{error} It counts only if such a node joins later.", stacklevel=1)


def _warn_of_few_neighbors(settings: Settings, graph: Graph) -> None:
    least = (defense_of(settings) or Defense()).aggregator.least_neighbors
    if uses_graph(rule_of(settings)) and (few := (graph.degrees < least).sum()):
        warnings.warn(
            f"defense={settings.flat()['defense']} needs {least} neighbors, and {few} "
            f"of the {graph.size} agents have fewer, so they take the plain mean. Choose a "
            "denser graph, such as topology=circulant or complete, or set defense=auto.",
            stacklevel=1,
        )


def _attackers(settings: Settings, names: list[str]) -> list[int]:
    if settings.attack == "none":
        return []
    attack_of(settings)
    count = settings.num_attackers
    if settings.attackers:
        attackers = set(find_agents(settings.attackers, names, "attackers"))
        if count not in (0, len(attackers)):
            raise InputError(
                f"attackers names {len(attackers)}, but num-attackers={count}. Set only one."
            )
    else:
        attackers = set(
            generator(settings.seed, "attackers").permutation(len(names))[:count].tolist()
        )
    if len(attackers) == len(names):
        raise InputError(f"All {len(names)} agents would be attackers. Leave at least one honest.")
    return sorted(attackers)


def theory_of(plan: Plan, smoothness: float) -> ConvergenceTheory:
    limit = plan.rule.step_limit(smallest_eigenvalue(plan.graph))
    return ConvergenceTheory(2 * plan.settings.regularization, max(smoothness, 1e-12), limit)


def with_steps(plan: Plan, smoothness: Smoothness | None, examples: Indices | Floats) -> Plan:
    """Return the plan with its step size resolved from the nodes' smoothness and sample counts."""
    if scales_gradients(plan.settings):
        plan = replace(plan, mean_examples=float(examples.mean()))
    return plan.changed(
        step_size=_step_size(plan, smoothness_in(plan, smoothness) if smoothness else None)
    )


def smoothness_in(plan: Plan, smoothness: Smoothness) -> float:
    return smoothness.summed / plan.mean_examples if plan.mean_examples else smoothness.mean


def steps_to_consensus(graph: Graph) -> int:
    """Return how many gossip steps bring every agent to the mean, to eight digits."""
    if not (gap := spectral_gap(graph)) or len(graph.stages) > 1:
        raise InputError("The agents must agree on one mean. Give one connected graph.")
    return math.ceil(math.log(1e-8) / math.log(max(1 - gap, 1e-9)))


def _step_size(plan: Plan, smoothness: float | None) -> float:
    """Return the step size: resolve `auto`, or warn of a given step above the proven bound.

    `smoothness` is None for a neural network, or where privacy hides it. Auto gives DGD's step to
    every algorithm that can take it, so that comparisons are fair.
    """
    settings = plan.settings
    if smoothness is None:
        usual = PRIVATE_STEP if settings.model == "logistic" else NETWORK_STEP
        return usual if settings.step_size == "auto" else settings.step_size
    theory = theory_of(plan, smoothness)
    if settings.step_size == "auto":
        limit = min(theory.step_limit, DGD().step_limit(smallest_eigenvalue(plan.graph)))
        return replace(theory, step_limit=limit).safe_step
    is_bounded = not (settings.epsilon or plan.rule.needs_consensus)  # Under ε the bound is loose.
    if is_bounded and settings.step_size >= theory.step_bound:
        warnings.warn(
            f"step-size={settings.step_size:g} is above {theory.step_bound:.3g}, the bound under "
            "which convergence is proven. The run may oscillate or diverge.",
            stacklevel=1,
        )
    return settings.step_size
