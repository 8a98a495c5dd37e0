"""The in-process engine's nodes: a grid that calls the ClientApp itself."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from types import SimpleNamespace

from flwr.app import Context, Message, RecordDict

from flwr_fjdgd.apps.records import copy_of
from flwr_fjdgd.errors import InputError, users_traceback
from flwr_fjdgd.experiments.trials.block import Block, BlockHost, BlockRouter
from flwr_fjdgd.experiments.trials.grids import SynchronousGrid, answer, node_id, readdressed
from flwr_fjdgd.experiments.trials.identity import RUN_ID
from flwr_fjdgd.experiments.trials.nodes import serve
from flwr_fjdgd.experiments.trials.timed_calls import TimedCalls
from flwr_fjdgd.flower.server.session import Router, Session
from flwr_fjdgd.settings.model import Scalar


class LocalGrid(SynchronousGrid):
    """A grid that calls the ClientApp directly in this process, with a context for each node.

    As in Flower's simulation, a node gets its own copy of a message, and one that fails keeps the
    state that it had.
    """

    def __init__(self, app: TimedCalls, nodes: int, run_config: Mapping[str, Scalar]) -> None:
        super().__init__(SimpleNamespace(run_id=RUN_ID, override_config={}))
        self.app = app
        self.block: Block | None = None
        self.contexts = {}
        for agent in range(nodes):
            config: dict[str, Scalar] = {"partition-id": agent, "num-partitions": nodes}
            node = node_id(agent)
            self.contexts[node] = Context(RUN_ID, node, config, RecordDict(), dict(run_config))
        self._one_at_a_time = threading.Lock()

    def get_node_ids(self) -> list[int]:
        return list(self.contexts)

    def router_for(self, session: Session) -> Router:
        """Return the router that has this session's agents mix in memory."""
        if not self.block or self.block.key != session.setup.key:
            self.block = Block(session.setup.key, list(self.contexts.values()))
        return BlockRouter(session, self.block)

    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        with self._one_at_a_time:
            self.app.timeout = self.timeout
            return [answer(message, self._outcome(message)) for message in messages]

    def _outcome(self, message: Message) -> Message | RecordDict | str:
        if not (context := self.contexts.get(message.metadata.dst_node_id)):
            return f"There is no node {message.metadata.dst_node_id}."
        own = readdressed(message, copy_of(message.content), id=message.metadata.message_id)
        before = copy_of(context.state)
        try:
            reply = serve(self.app, own, context, partial(BlockHost, self.block))
            return reply if reply.has_error() else copy_of(reply.content)
        except InputError:
            raise
        except Exception as error:  # The user's code can raise anything.
            context.state = before
            return users_traceback(error)
