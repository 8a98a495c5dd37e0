"""Attacks on an app's own strategy: the attackers' replies are replaced on their way to it."""

import warnings
from collections.abc import Mapping

import numpy as np
import torch
from flwr.app import ArrayRecord

from flwr_fjdgd.apps.arrays import Flattener, read_arrays, write_arrays
from flwr_fjdgd.clients.adversarial import attackers_messages, overrides
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.learning.learner import IdleLearner
from flwr_fjdgd.runs.plan import Plan


class ReplyAttack:
    """Simulates an attack on an app's own strategy, by replacing the attackers' trained models.

    It keeps each agent's latest update, and presents these to the attack as a round of FedAvg.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._node: Node | None = None
        self._round = 0

    def forged_replies(
        self, round: int, given: ArrayRecord, trained: Mapping[int, ArrayRecord], is_part: bool
    ) -> dict[int, ArrayRecord]:
        """Return, by agent, the models that the attackers among `trained` send instead.

        `given` is the model that the strategy sent out. `is_part` says that `trained` may hold only
        some of the round's replies.
        """
        if not trained:
            return {}
        start, models = read_arrays(given), {a: read_arrays(each) for a, each in trained.items()}
        first = next(iter(models.values()))
        node = self._node or self._build(Flattener.of(first, start, ()), is_part)
        flattener = self._flattener
        center = flattener.first_row(start, first)
        if round > self._round:
            self._round, self._earlier = round, self._updates.clone()
        kept = {agent: flattener.kept(arrays, start) for agent, arrays in models.items()}
        for agent, arrays in models.items():
            self._updates[agent] = flattener.row(arrays, kept[agent]) - center
        if not (liars := [agent for agent in models if agent in self.plan.attackers]):
            return {}
        assert node.honest and node.adversary
        seen = self._earlier if is_part else self._updates
        for client, updates in ((node.honest, seen), (node.adversary, self._updates)):
            client.state = client.state._replace(shared=center + updates[client.agents])
            client.send(round)
            client.state = client.state._replace(shared=center.expand(len(client.agents), -1))
        told = attackers_messages(node.adversary, node.honest).values
        rows = {agent: told[self.plan.attackers.index(agent), None] for agent in liars}
        return {a: write_arrays(flattener.arrays(row, kept[a])) for a, row in rows.items()}

    def _build(self, flattener: Flattener, is_part: bool) -> Node:
        agents, dtype = len(self.plan.names), getattr(torch, flattener.dtype.name)
        self._flattener = flattener
        self._updates = torch.zeros(agents, flattener.layout.size, dtype=dtype)

        def learner_for(block: Indices) -> IdleLearner:
            learner = IdleLearner(self._updates[block], block)
            learner.layout = flattener.layout
            return learner

        self._node = self.plan.node(np.arange(agents), learner_for)
        if is_part and overrides(type(self._node.adversary), "aim"):  # type: ignore[arg-type]
            warnings.warn(
                "Flower's older API hands the strategy each reply before the rest are there, so "
                "against the app's own strategy this attack aims by the round before.",
                stacklevel=1,
            )
        return self._node
