"""Sending records to nodes and fetching their replies, without waiting."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid


class Request(NamedTuple):
    node: int
    content: RecordDict
    kind: str = MessageType.TRAIN

    @classmethod
    def of(cls, message: Message) -> Self:
        return cls(message.metadata.dst_node_id, message.content, message.metadata.message_type)

    def message(self) -> Message:
        return Message(self.content, self.node, self.kind)


class Response(NamedTuple):
    node: int
    content: RecordDict
    error: str | None = None
    original: Any = None  # As Flower gave it.

    @classmethod
    def of(cls, reply: Message) -> Self:
        if reply.has_error():
            return cls(
                reply.metadata.src_node_id, RecordDict(), last_line(reply.error.reason), reply
            )
        return cls(reply.metadata.src_node_id, reply.content, None, reply)


class Transport(Protocol):
    def nodes(self) -> set[int]: ...

    def push(self, requests: Sequence[Request]) -> dict[str, int]:
        """Return an id for each request that was accepted, with its node."""
        ...

    def pull(self, ids: Sequence[str]) -> dict[str, Response]:
        """Return those responses that have come."""
        ...


class GridTransport:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def nodes(self) -> set[int]:
        return set(self.grid.get_node_ids())

    def push(self, requests: Sequence[Request]) -> dict[str, int]:
        messages = [request.message() for request in requests]
        accepted = set(self.grid.push_messages(messages))
        sent = {m.metadata.message_id: m.metadata.dst_node_id for m in messages}
        return {key: node for key, node in sent.items() if key in accepted}

    def pull(self, ids: Sequence[str]) -> dict[str, Response]:
        replies = self.grid.pull_messages(list(ids))
        return {reply.metadata.reply_to_message_id: Response.of(reply) for reply in replies}


def last_line(reason: str | None) -> str:
    """Flower wraps an app's error in a traceback."""
    return (reason or "").strip().rpartition("\n")[2][-300:]
