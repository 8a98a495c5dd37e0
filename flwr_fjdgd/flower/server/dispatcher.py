"""Exchanging requests with Flower's nodes, without letting a silent one hold up the rest."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr_fjdgd.flower.connection import Connection, Request, Response

WATCH_SECONDS = 1.0
MOST_SKIPPED_EXCHANGES = 16  # The most exchanges for which a silent node is skipped.
OUTAGE_SECONDS = 900.0  # How long to wait while no node at all is connected.
RETURN_SECONDS = 30.0  # After an outage, nodes find the SuperLink again up to 20 s apart.


@dataclass
class TimeoutRecord:
    """A node's record of timeouts.

    A node that timed out is silent: it is asked with exponential backoff, and not waited for.
    """

    is_silent: bool = False
    timeouts_in_a_row: int = 0  # Consecutive timeouts.
    skipped_until: int = 0  # The node is skipped until this many exchanges have taken place.


class Dispatcher:
    """Sends requests to the nodes, gathers responses, and tracks who is online or silent."""

    def __init__(self, connection: Connection, timeout: float, patience: float) -> None:
        """Prepare to exchange requests and responses with the nodes over `connection`.

        An exchange ends `timeout` seconds after its start, or `patience` seconds after its latest
        reply.
        """
        self.connection = connection
        self.timeout = timeout
        self.patience = patience
        self.online: set[int] = set()
        self._health: dict[int, TimeoutRecord] = {}
        self._pending: dict[str, int] = {}  # Message id → node id.
        self._exchanges = 0
        self._known: set[int] = set()
        self._watched = -WATCH_SECONDS
        # When any node was last online, and when any last reconnected.
        self._last_seen = self._last_return = -math.inf
        self._last_outage = -math.inf  # When all known nodes were last offline at once.

    def health(self, node: int) -> TimeoutRecord:
        return self._health.setdefault(node, TimeoutRecord())

    def is_due(self, node: int) -> bool:
        return node in self.online and self.health(node).skipped_until <= self._exchanges

    def is_gone(self, node: int) -> bool:
        return node not in self.online or self.health(node).is_silent

    @property
    def can_trust_absences(self) -> bool:
        """Whether an offline node can be taken to have left the run.

        This is false while all nodes are offline at once, and shortly afterward.
        """
        return bool(self.online) and time.monotonic() > self._last_outage + RETURN_SECONDS

    def is_asked(self, node: int) -> bool:
        return node in self._pending.values()

    def arrivals(self) -> list[int]:
        """Refresh `online`, and return the nodes that have (re)connected since the last call."""
        last_look, self._watched = self._watched, time.monotonic()
        before, self.online = self.online, self.connection.nodes()
        if self.online:
            self._last_seen = self._watched
        elif self._last_seen == last_look:
            warnings.warn(
                f"No node is connected. Waiting {OUTAGE_SECONDS / 60:g} minutes for them.",
                stacklevel=1,
            )
        if self._known and not before:
            self._last_outage = self._watched
        if (self.online - before) & self._known:
            self._last_return = self._watched
        self._known |= self.online
        return sorted(self.online - before)

    def superlink_answers(self) -> bool:
        """Return whether the SuperLink was polled recently and still answers.

        This tells a run that was stopped from one that Flower ended because the SuperLink was down.
        """
        return time.monotonic() < self._watched + RETURN_SECONDS and self.connection.is_alive()

    def push(self, requests: Iterable[Request]) -> dict[str, int]:
        """Send requests, and return the node for each message id that Flower accepted."""
        requests = list(requests)
        sent = self.connection.push(requests) if requests else {}
        self._pending |= sent
        return sent

    def pull(self) -> list[tuple[str, Response]]:
        """Return each new response, with the message id of its request."""
        responses = self.connection.pull(list(self._pending)) if self._pending else {}
        pulled = []
        for key in [key for key in responses if key in self._pending]:
            node = self._pending.pop(key)
            if responses[key].node != node:  # Flower answers for a node that it cannot reach.
                self.online.discard(node)  # It may still be at work, so greet it on its return.
            self.health(node).is_silent &= responses[key].error is not None
            pulled.append((key, responses[key]._replace(node=node)))
        return pulled

    def exchange(
        self,
        requests: Iterable[Request],
        on_arrival: Callable[[int], Request],
        on_stray: Callable[[Response], tuple[int, Request] | None],
        on_reply: Callable[[Response], object] = lambda response: None,
        lag: float = 0.0,
        on_watch: Callable[[], set[int]] = set,
    ) -> list[Response]:
        """Send requests, and gather responses until all have come or the time is up.

        A node that connects meanwhile is sent `on_arrival(node)`. Each response to these requests
        is passed to `on_reply`. Any other goes to `on_stray`, which may return a node to stop
        waiting for and a request to wait for in its place. `on_watch` is called every second, and
        returns nodes to stop waiting for.

        Nodes on links finish far apart, so `lag` extends the wait for the slow ones by that
        multiple of the time that the others took.
        """
        asked = self.push(requests)
        del requests  # They can hold many models.
        self._exchanges += 1
        awaited = {node for node in asked.values() if not self.health(node).is_silent}
        replies: dict[int, Response] = {}
        started, replied, pause = time.monotonic(), math.inf, 0.0
        while awaited and time.monotonic() < self._deadline(awaited, started, replied, lag):
            # Poll fast only while the last reply may be near: a simulation pays for each poll.
            time.sleep(pause and min(0.5, pause + (time.monotonic() - started) / 50))
            for key, response in self.pull():
                node, health = response.node, self.health(response.node)
                if key in asked:
                    on_reply(response)
                    replies[node] = response
                    if response.error is None or node in self.online:
                        awaited.discard(node)
                    if response.error is None:
                        health.timeouts_in_a_row = health.skipped_until = 0
                        replied = time.monotonic()
                elif substitute := on_stray(response):
                    asked |= self.push([substitute[1]])
                    awaited = awaited - {substitute[0]} | {node}
            pause = 0.003 + 0.002 * len(awaited)
            if time.monotonic() - self._watched > WATCH_SECONDS:
                self.push(map(on_arrival, self.arrivals()))
                awaited -= on_watch()
        for node in set(asked.values()) - set(replies):
            health = self.health(node)
            health.is_silent, health.timeouts_in_a_row = True, health.timeouts_in_a_row + 1
            health.skipped_until = self._exchanges + min(
                2**health.timeouts_in_a_row, MOST_SKIPPED_EXCHANGES
            )
        return list(replies.values())

    def _deadline(self, awaited: set[int], started: float, replied: float, lag: float) -> float:
        if awaited & self.online:
            latest = max(replied, self._last_return)
            wait = latest + self.patience + (lag and lag * (latest - started))
        elif not self.online:
            wait = self._last_seen + OUTAGE_SECONDS
        else:  # Only nodes that are offline are missing.
            wait = self._last_return + RETURN_SECONDS
            if lag:
                wait = max(wait, (started if math.isinf(replied) else replied) + self.patience)
        return min(wait, started + self.timeout)
