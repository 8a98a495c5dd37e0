"""Training several small runs as one, on the disjoint union of their graphs.

A small run spends most of a round on call overhead, not on arithmetic. Joint runs share that cost.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.carrier import Carrier
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts.catalog import rule_of, users_classes
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.core.updates.reviews import UndoOverflow
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.runs.driver import RunDriver
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.tasks.data.dataset import Dataset
from flwr_fjdgd.tasks.task import Task

MOST_ROUNDS = 20_000  # Joint runs are saved only at the end.


def joint_training_key(settings: Settings) -> tuple[Any, ...] | None:
    """Return a key shared by runs that can be trained jointly, or None if this run cannot be."""
    flat, defaults = settings.flat(), Settings().flat()
    changed = {key for key, value in flat.items() if value != defaults[key]}
    must_agree = keys_with(Trait.JOINT_MUST_AGREE)
    is_plain = (  # Any other setting could draw something during the rounds.
        changed <= {*keys_with(Trait.JOINT_MAY_DIFFER), *must_agree}
        and 0 < settings.num_rounds <= MOST_ROUNDS
        and not isinstance(settings.stubbornness, str)
        and settings.finetune_rounds != "auto"
        and not rule_of(settings).needs_consensus
        and not users_classes(settings)
    )
    return tuple(flat[key] for key in must_agree) if is_plain else None


def train_jointly(runs: Sequence[LocalFleet]) -> bool:
    """Train the runs to their last round as one. Return False if they must be trained apart."""
    tasks = [run.task_node.tasks[0] for run in runs]
    shapes = {(task.layout.size, task.model.classes) for task in tasks}
    if len(shapes) > 1 or any(len(run.plan.graph.stages) > 1 for run in runs):
        return False
    firsts = list(accumulate((len(task.agents) for task in tasks), initial=0))
    edges = np.concatenate([r.plan.graph.edges + at for r, at in zip(runs, firsts, strict=False)])
    stubbornness = tuple(each for run in runs for each in run.plan.stubbornness.tolist())
    settings, agents = runs[0].plan.settings, np.arange(firsts[-1])
    names = list(map(str, agents))
    plan = Plan(settings.replace(stubbornness=stubbornness), names, Graph(len(names), [edges]), [])
    node = plan.node(agents, lambda _: _JointTask(tasks))
    carrier = _Servers(plan.rule, tasks) if plan.rule.needs_server else Carrier()
    driver = RunDriver(LocalFleet(plan, node, carrier))
    last, every = settings.num_rounds, settings.eval_every
    for until in [*range(every or last, last, every or 1), last]:
        driver.train(until)
        reviews = node.clients[0].pipeline.reviews
        if any(isinstance(review, UndoOverflow) and review.has_happened for review in reviews):
            return False
        _split_state(node.state_dict(), runs)
    for run in runs:
        run.node.training_seconds = node.training_seconds / len(runs)
    return True


class _JointTask(Task):
    """The tasks of several runs as one task, in which each agent keeps its run's step size."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        sets = [task.dataset for task in tasks]
        starts = accumulate((len(each.features) for each in sets), initial=0)
        train = [rows + at for each, at in zip(sets, starts, strict=False) for rows in each.train]
        features = torch.cat([each.features for each in sets])
        targets = torch.cat([each.targets for each in sets])
        dataset = Dataset(features, targets, sets[0].classes, [], train, train)
        agents = np.arange(len(train))
        super().__init__(tasks[0].model, dataset, agents, agents, tasks[0].options)
        self.step_size, self._start = 1.0, torch.cat([task.start() for task in tasks])
        self._sizes = features.new_tensor([[t.step_size] for t in tasks for _ in t.agents])

    def start(self) -> Tensor:
        return self._start

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        return [self._sizes * step for step in super().steps(variables, round)]

    def pulled_step(self, models: Tensor, anchor: Tensor, strength: float, round: int) -> Tensor:
        return self._sizes * super().pulled_step(models, anchor, strength, round)


class _Servers(Carrier):
    """A carrier that acts as a separate FedAvg server for each of several jointly trained runs.

    It does not check for invalid models, since an overflow ends the joint training.
    """

    def __init__(self, rule: Rule, tasks: Sequence[Task]) -> None:
        self.rule, self.examples = rule, [torch.from_numpy(task.examples) for task in tasks]
        self.sizes = torch.tensor(list(map(len, self.examples)))

    def carry(self, node: Node, messages: Sequence[Messages]) -> Sequence[Messages]:
        models = map(
            self.rule.aggregate, messages[0].values.split(self.sizes.tolist()), self.examples
        )
        return [
            Messages(node.agents, torch.stack(list(models)).repeat_interleave(self.sizes, dim=0))
        ]


def _split_state(joint: Mapping[str, Tensor], runs: Sequence[LocalFleet]) -> None:
    """Split the joint node's state among the runs' own nodes, and close their round.

    Each tensor of a state has a row for each agent or each edge, unless it is a scalar.
    """
    states = [run.node.state_dict() for run in runs]
    for key, tensor in joint.items():
        parts = (
            tensor.split([len(s[key]) for s in states]) if tensor.dim() else [tensor] * len(runs)
        )
        for state, part in zip(states, parts, strict=True):
            state[key] = part
    for run, state in zip(runs, states, strict=True):
        run.node.load_state_dict(state)
        run.node.close_round()
