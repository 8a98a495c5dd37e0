"""Sending records to nodes and fetching their replies, without waiting."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, cast

from flwr.app import Error, Message, MessageType, RecordDict
from flwr.serverapp import Grid

APP_FAILED = 2  # Flower's code for an exception in a ClientApp.
NO_FUNCTION = "No evaluate function"  # The text of Flower's error for an app that has none.
LIFETIME_SECONDS = 1e9  # Flower's default is 12 hours, and on links a message lasts the run.


class Request(NamedTuple):
    node: int
    content: RecordDict
    kind: str = MessageType.TRAIN

    @classmethod
    def of(cls, message: Message) -> Self:
        return cls(message.metadata.dst_node_id, message.content, message.metadata.message_type)

    def message(self) -> Message:
        return Message(self.content, self.node, self.kind, ttl=LIFETIME_SECONDS)


class Response(NamedTuple):
    node: int
    content: RecordDict
    error: str | None = None
    original: Any = None  # The reply as Flower gave it.

    @classmethod
    def of(cls, reply: Message) -> Self:
        if reply.has_error():
            return cls(
                reply.metadata.src_node_id, RecordDict(), last_line(reply.error.reason), reply
            )
        return cls(reply.metadata.src_node_id, reply.content, None, reply)

    def as_failure(self) -> Message:
        """Return this failed response as a Flower error message.

        One is built if `fjdgd_mod` caught the app's exception and so sent an ordinary reply.
        """
        if self.original.has_error():
            return cast(Message, self.original)
        request = Message(RecordDict(), self.node, self.original.metadata.message_type)
        return Message(Error(APP_FAILED, self.error), reply_to=request)


class Connection(Protocol):
    """The server's connection to Flower's nodes, through either of its APIs."""

    def nodes(self) -> set[int]: ...

    def push(self, requests: Sequence[Request]) -> dict[str, int]:
        """Send requests, and return {message id: node id} for those that Flower accepted."""
        ...

    def pull(self, ids: Sequence[str]) -> dict[str, Response]:
        """Return the responses that have arrived for these request ids."""
        ...

    def is_alive(self) -> bool:
        """Tell whether the SuperLink still answers, if only to say that the run is over."""
        ...


class GridConnection:
    """A `Connection` over the `Grid` of Flower's Message API."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def nodes(self) -> set[int]:
        return set(self.grid.get_node_ids())

    def push(self, requests: Sequence[Request]) -> dict[str, int]:
        messages = [request.message() for request in requests]
        accepted = list(self.grid.push_messages(messages))
        # Flower's grids write each id into its message. A trial's only return them, in order.
        ids = [message.metadata.message_id for message in messages]
        pairs = zip(ids if any(ids) else accepted, requests, strict=False)
        sent = {key: request.node for key, request in pairs}
        return {key: sent[key] for key in accepted if key in sent}

    def pull(self, ids: Sequence[str]) -> dict[str, Response]:
        replies = self.grid.pull_messages(list(ids))
        return {reply.metadata.reply_to_message_id: Response.of(reply) for reply in replies}

    def is_alive(self) -> bool:
        has_answered = threading.Event()

        def ask() -> None:
            try:
                self.nodes()
            except Exception as error:  # Flower's client has errors of many kinds.
                if not hasattr(error, "response"):
                    return
            has_answered.set()

        threading.Thread(target=ask, daemon=True).start()  # Flower's client may retry forever.
        return has_answered.wait(1.5)


def last_line(reason: str | None) -> str:
    """Return the last line of an error text, since Flower wraps an app's error in a traceback."""
    return (reason or "").strip().rpartition("\n")[2][-300:]
