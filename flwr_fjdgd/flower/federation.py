"""Talking to Flower's nodes without letting a silent one hold up the rest."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr.app import Message
from flwr.serverapp import Grid

WATCH_SECONDS = 1.0
LONGEST_REST = 16  # In exchanges.


@dataclass
class Attendance:
    """A node that timed out is silent: it is asked ever more rarely, and not waited for."""

    is_silent: bool = False
    strikes: int = 0
    rests_until: int = 0


class Federation:
    def __init__(self, grid: Grid, timeout: float, patience: float) -> None:
        """An exchange ends after `timeout` seconds, or `patience` after its latest reply."""
        self.grid = grid
        self.timeout = timeout
        self.patience = patience
        self.online: set[int] = set()
        self._attendance: dict[int, Attendance] = {}
        self._pending: dict[str, int] = {}  # Message id → node id.
        self._exchanges = 0
        self._watched = -WATCH_SECONDS

    def attendance(self, node: int) -> Attendance:
        return self._attendance.setdefault(node, Attendance())

    def is_due(self, node: int) -> bool:
        return node in self.online and self.attendance(node).rests_until <= self._exchanges

    def is_gone(self, node: int) -> bool:
        return node not in self.online or self.attendance(node).is_silent

    def arrivals(self) -> list[int]:
        """Return the nodes that have connected, or connected again, since the last look."""
        self._watched = time.monotonic()
        before, self.online = self.online, set(self.grid.get_node_ids())
        return sorted(self.online - before)

    def push(self, messages: Iterable[Message]) -> dict[str, int]:
        """Send messages, and return the node for each id that Flower accepted."""
        messages = list(messages)
        accepted = set(self.grid.push_messages(messages)) if messages else set()
        sent = {m.metadata.message_id: m.metadata.dst_node_id for m in messages}
        sent = {key: node for key, node in sent.items() if key in accepted}
        self._pending |= sent
        return sent

    def pull(self) -> list[tuple[str, int, Message]]:
        """Return each new reply, with the id of what it answers and the node that was asked."""
        replies = self.grid.pull_messages(list(self._pending)) if self._pending else ()
        answers = [(reply.metadata.reply_to_message_id, reply) for reply in replies]
        return [
            (key, self._pending.pop(key), reply) for key, reply in answers if key in self._pending
        ]

    def exchange(
        self,
        messages: Iterable[Message],
        on_arrival: Callable[[int], Message],
        on_stray: Callable[[int, Message], tuple[int, Message] | None],
    ) -> dict[int, Message]:
        """Send messages and gather the replies, by node.

        A node that connects meanwhile is sent `on_arrival`. Other replies go to `on_stray`, which
        may name a node to wait for no longer, and a message to wait for in its place.
        """
        asked = self.push(messages)
        del messages  # They can hold many models.
        self._exchanges += 1
        awaited = {node for node in asked.values() if not self.attendance(node).is_silent}
        replies: dict[int, Message] = {}
        started = time.monotonic()
        deadline = end = started + self.timeout
        while awaited and time.monotonic() < deadline:
            # Poll fast while replies may be quick, and gently once they are not.
            time.sleep(min(0.5, 0.005 + (time.monotonic() - started) / 50))
            for key, node, reply in self.pull():
                self.attendance(node).is_silent &= reply.has_error()
                if key in asked:
                    replies[node] = reply
                    awaited.discard(node)
                    if not reply.has_error():
                        self.attendance(node).strikes = self.attendance(node).rests_until = 0
                        deadline = min(end, time.monotonic() + self.patience)
                elif relief := on_stray(node, reply):
                    asked |= self.push([relief[1]])
                    awaited = awaited - {relief[0]} | {node}
            if time.monotonic() - self._watched > WATCH_SECONDS:
                self.push(map(on_arrival, self.arrivals()))
                awaited &= self.online
        for node in set(asked.values()) - set(replies):
            attendance = self.attendance(node)
            attendance.is_silent, attendance.strikes = True, attendance.strikes + 1
            attendance.rests_until = self._exchanges + min(2**attendance.strikes, LONGEST_REST)
        return replies
