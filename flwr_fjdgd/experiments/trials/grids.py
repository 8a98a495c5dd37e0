"""Synchronous Flower `Grid`s, on which pushing a message also gets its reply."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from flwr.app import Error, Message, Metadata, RecordDict
from flwr.serverapp import Grid

from flwr_fjdgd.apps.dialects import dialect_of
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.flower.commands import Envelope, Step
from flwr_fjdgd.flower.connection import APP_FAILED

MESSAGE_SECONDS = 24 * 3600.0


def node_id(agent: int) -> int:
    """Return a fixed node id for an agent, so that a strategy samples the same nodes each run.

    Flower itself draws new ids for each run.
    """
    return int(generator(0, "node-id", agent).integers(2**32, 2**62))


def readdressed(message: Message, content: RecordDict, node: int = 0, id: str = "") -> Message:
    """Return a message like this one, with other content and perhaps another node or id."""
    old = message.metadata
    metadata = Metadata(
        *(old.run_id, id, old.src_node_id, node or old.dst_node_id, ""),
        *(old.group_id, old.created_at, old.ttl, old.message_type),
    )
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def answer(message: Message, outcome: Message | RecordDict | str) -> Message:
    """Return a reply to `message` that holds `outcome`.

    `outcome` is the content, another reply to copy, or the text of an error.
    """
    if isinstance(outcome, str):
        return Message(Error(APP_FAILED, outcome), reply_to=message)
    if isinstance(outcome, Message) and outcome.has_error():
        return Message(outcome.error, reply_to=message)
    return Message(outcome.content if isinstance(outcome, Message) else outcome, reply_to=message)


class SynchronousGrid(Grid):
    """A `Grid` that delivers messages as they are pushed, and keeps the replies until pulled."""

    timeout = math.inf  # The seconds that the app gives a node to answer.

    def __init__(self, run: Any) -> None:
        self._run = run
        self._replies: dict[str, Message] = {}
        self._ids = map(str, itertools.count(1))

    @abstractmethod
    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        """Return a reply for each message, in their order."""

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        numbered = [readdressed(each, each.content, id=next(self._ids)) for each in messages]
        ids = [message.metadata.message_id for message in numbered]
        self._replies.update(zip(ids, self.deliver(numbered) if ids else (), strict=True))
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))


def _calls_in(message: Message) -> float:
    """Return how many calls of the app's functions a message may take, if that is known."""
    api = dialect_of(message.content)
    return 1 if not api else 2 if Envelope.read(api.ours).find(Step) else math.inf


class RenumberedGrid(SynchronousGrid):
    """A wrapper of Flower's grid that gives the nodes the ids and order of an in-process run."""

    def __init__(self, grid: Grid, nodes: dict[int, int]) -> None:
        """Wrap `grid`. `nodes` maps each id that the strategy sees to Flower's own id."""
        super().__init__(grid.run)
        self.grid, self.nodes = grid, nodes

    def get_node_ids(self) -> list[int]:
        return list(self.nodes)

    def deliver(self, messages: Sequence[Message]) -> list[Message]:
        sent = [
            Message(
                m.content,
                self.nodes[to.dst_node_id],
                to.message_type,
                ttl=to.ttl,
                group_id=to.group_id,
            )
            for m in messages
            for to in [m.metadata]
        ]
        replies = self.grid.send_and_receive(
            sent, timeout=min(MESSAGE_SECONDS, self.timeout * max(map(_calls_in, messages)))
        )
        found = {reply.metadata.reply_to_message_id: reply for reply in replies}
        return [
            answer(message, found.get(each.metadata.message_id, "The node did not answer in time."))
            for message, each in zip(messages, sent, strict=True)
        ]
