"""All of an app's agents as one block in this process, behind the protocol of Flower's nodes.

Each agent trains when its message comes. The exchanges then happen in memory, for all at once, so
no state is ever serialized, and an attack can see the whole round.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MessageType

from flwr_fjdgd.apps.block_learner import BlockLearner, Steps
from flwr_fjdgd.apps.calls import App, AppCalls
from flwr_fjdgd.apps.dialects import MessageApi
from flwr_fjdgd.apps.learner import AppLearner
from flwr_fjdgd.apps.records import Spec
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.participation import Absence, Participation
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.core.state import rows_of
from flwr_fjdgd.flower.commands import START, Setup, Step
from flwr_fjdgd.flower.node.app_host import AppHost
from flwr_fjdgd.flower.server.last_messages import SERVER, LastMessages
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.server.session import Router, Session
from flwr_fjdgd.runs.plan import Plan


class StrategyParticipation(Participation):
    """A `Participation` in which the agents active in a round are those the strategy sampled."""

    def __init__(self, size: int) -> None:
        self._absence = Absence(np.ones(size, bool), np.ones(size, bool))

    def note(self, agents: Sequence[int]) -> None:
        now = ~np.isin(np.arange(len(self._absence.now)), agents)
        self._absence = Absence(now, self._absence.always & now)

    def absence(self, round: int) -> Absence:
        return self._absence


class Block:
    """The state of all of an app's agents in this process, which mix their models in memory."""

    def __init__(self, key: str, contexts: Sequence[Context]) -> None:
        """Make a learner from each agent's Flower context. `key` identifies the run."""
        self.key = key
        self.learners = [AppLearner(each, np.array([at])) for at, each in enumerate(contexts)]
        self.setups: dict[int, Setup] = {}
        self.node: Node | None = None  # It is built once the nodes agree on the model's arrays.
        self.from_server: list[Messages] = []
        self._drawn = StrategyParticipation(len(contexts))
        self._ahead: Steps = {}
        self._calls: AppCalls | None = None  # The app's calls from the latest train message.

    def train_ahead(self, host: AppHost, round: int) -> None:
        """Compute one agent's steps before the exchange, so that its reply can report on them."""
        learner, self._calls = host.learner, host.calls
        learner.examples = learner.examples * 0
        if node := self.node or host.begin():
            client, row = host.client_and_row(node)
            state = rows_of(client.state, row, len(client.agents))
            alone, skips = (
                BlockLearner([learner], self._ahead, is_ahead=True),
                client.learner.skips_local,
            )
            alone.skips_local = None if skips is None else skips[row : row + 1]
            client.pipeline.rule.send(state, alone, round)

    def exchange(self, round: int, drawn: Sequence[int]) -> list[Messages]:
        """Run a round up to its last mixing step, and return the messages that await that step.

        `drawn` are the agents that were sampled to train.
        """
        node = self.node
        assert node
        self._drawn.note(drawn)
        messages = node.send(round)
        while node.exchange < node.exchanges:
            messages = node.receive()
        self._ahead.clear()
        return messages

    def finish_round(self, evaluation: AppCalls | None) -> None:
        """Finish a pending round by mixing its last messages.

        `evaluation` calls the app's evaluate function. If it is None, a defense cannot test the
        neighbors' models, just as when the server relays the messages.
        """
        if self.node and self.node.is_waiting:
            for learner in self.learners:
                learner.use(evaluation)
            self.node.receive(self.from_server)

    def build(self, plan: Plan, spec: Spec, starts: Mapping[int, ArrayRecord]) -> None:
        assert self._calls
        for agent, learner in enumerate(self.learners):
            if learner.join(starts[agent], plan.settings.private_keys, spec, self._calls):
                self._ahead.pop(agent, None)
        self.place_on(plan)

    def place_on(self, plan: Plan) -> None:
        """Put the agents on the plan's graph, in the state that they have."""
        before, self.node = self.node, plan.node(np.arange(len(self.learners)), self._block_learner)
        self.node.participation = self._drawn
        if before:
            self.node.load_state_dict(before.state_dict())

    def _block_learner(self, agents: Indices) -> BlockLearner:
        return BlockLearner([self.learners[agent] for agent in agents], self._ahead)


class BlockHost(AppHost):
    """An `AppHost` that answers one agent's message from the shared `Block`."""

    is_simulated = True

    def __init__(
        self, block: Block | None, message: Message, api: MessageApi, context: Context, app: App
    ) -> None:
        self._block = block
        super().__init__(message, api, context, app)

    @cached_property
    def setup(self) -> Setup:
        agent = int(self.context.node_config["partition-id"])
        return self.envelope.setup or self.block.setups[agent]

    @property
    def block(self) -> Block:
        assert self._block
        return self._block

    def carry_out(self) -> None:
        block, agent = self.block, int(self.agents[0])
        if not self.skips_training:
            block.finish_round(self.calls if self.kind == MessageType.EVALUATE else None)
            self.learner = block.learners[agent]
            self.learner.use(self.calls)
            self.learner.returns_arrays = self.returns_arrays
            self.obey_all(block.node)
            if block.node:
                block.setups[agent] = self.setup
        self.reply.has_state = agent in block.setups

    def step(self, node: Node | None, command: Step) -> None:
        self.block.train_ahead(self, command.round)


class BlockRouter(Router):
    """Has the agents of a `Block` exchange their messages in memory, and reads what they sent."""

    is_in_memory = True

    def __init__(self, session: Session, block: Block) -> None:
        super().__init__(session)
        self.block = block

    def on_new_graph(self) -> None:
        if self.block.node and self.session.plan.changes:
            self.block.place_on(self.session.plan)

    def pass_on(self, round: int, answers: list[Answer]) -> None:
        session, block = self.session, self.block
        if not block.node:
            assert session.setup.spec
            starts = {m.agent: m.start.array_records[START] for m in session.members}
            block.build(session.plan, session.setup.spec, starts)
        session.have_trained.update(drawn := [member.agent for member in session.asked])
        for messages in block.exchange(round, drawn):
            if messages.targets is None and session.width:
                rows = zip(messages.senders.tolist(), messages.values.numpy(), strict=True)
                session.last_messages.update(
                    pair for pair in rows if pair[0] in session.have_trained
                )

    def broadcast(self, round: int, model: LastMessages) -> None:
        row = model.row(SERVER)
        self.block.from_server = (
            [] if row is None else [Messages(np.empty(0, int), torch.from_numpy(row[None]))]
        )
