"""Talking to Flower's nodes without letting a silent one hold up the rest."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr_fjdgd.flower.protocol.transport import Request, Response, Transport

WATCH_SECONDS = 1.0
LONGEST_REST = 16  # In exchanges.


@dataclass
class Health:
    """A node that timed out is silent: it is asked ever more rarely, and not waited for."""

    is_silent: bool = False
    strikes: int = 0
    rests_until: int = 0


class Federation:
    def __init__(self, transport: Transport, timeout: float, patience: float) -> None:
        """An exchange ends after `timeout` seconds, or `patience` after its latest reply."""
        self.transport = transport
        self.timeout = timeout
        self.patience = patience
        self.online: set[int] = set()
        self._health: dict[int, Health] = {}
        self._pending: dict[str, int] = {}  # Message id → node id.
        self._exchanges = 0
        self._watched = -WATCH_SECONDS

    def health(self, node: int) -> Health:
        return self._health.setdefault(node, Health())

    def is_due(self, node: int) -> bool:
        return node in self.online and self.health(node).rests_until <= self._exchanges

    def is_gone(self, node: int) -> bool:
        return node not in self.online or self.health(node).is_silent

    def arrivals(self) -> list[int]:
        """Return the nodes that have connected, or connected again, since the last look."""
        self._watched = time.monotonic()
        before, self.online = self.online, self.transport.nodes()
        return sorted(self.online - before)

    def push(self, requests: Iterable[Request]) -> dict[str, int]:
        """Send requests, and return the node for each id that Flower accepted."""
        requests = list(requests)
        sent = self.transport.push(requests) if requests else {}
        self._pending |= sent
        return sent

    def pull(self) -> list[tuple[str, Response]]:
        """Return each new response, with the id of what it answers."""
        responses = self.transport.pull(list(self._pending)) if self._pending else {}
        # Flower answers for a node that is gone, and then in its own name.
        return [
            (key, response._replace(node=self._pending.pop(key)))
            for key, response in responses.items()
            if key in self._pending
        ]

    def exchange(
        self,
        requests: Iterable[Request],
        on_arrival: Callable[[int], Request],
        on_stray: Callable[[Response], tuple[int, Request] | None],
    ) -> list[Response]:
        """Send requests and gather the responses.

        A node that connects meanwhile is sent `on_arrival`. Other responses go to `on_stray`,
        which may name a node to wait for no longer, and a request to wait for in its place.
        """
        asked = self.push(requests)
        del requests  # They can hold many models.
        self._exchanges += 1
        awaited = {node for node in asked.values() if not self.health(node).is_silent}
        replies: dict[int, Response] = {}
        started = time.monotonic()
        deadline = end = started + self.timeout
        while awaited and time.monotonic() < deadline:
            # Poll fast while replies may be quick, and gently once they are not.
            time.sleep(min(0.5, 0.005 + (time.monotonic() - started) / 50))
            for key, response in self.pull():
                node, health = response.node, self.health(response.node)
                health.is_silent &= response.error is not None
                if key in asked:
                    replies[node] = response
                    awaited.discard(node)
                    if response.error is None:
                        health.strikes = health.rests_until = 0
                        deadline = min(end, time.monotonic() + self.patience)
                elif substitute := on_stray(response):
                    asked |= self.push([substitute[1]])
                    awaited = awaited - {substitute[0]} | {node}
            if time.monotonic() - self._watched > WATCH_SECONDS:
                self.push(map(on_arrival, self.arrivals()))
                awaited &= self.online
        for node in set(asked.values()) - set(replies):
            health = self.health(node)
            health.is_silent, health.strikes = True, health.strikes + 1
            health.rests_until = self._exchanges + min(2**health.strikes, LONGEST_REST)
        return list(replies.values())
