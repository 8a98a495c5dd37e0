"""Links on which a slow neighbor does not set the pace."""

import math
import time

from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links.link import Link
from flwr_fjdgd.links.links import LINGER_SECONDS, Links

MOST_LAG = 3  # A neighbor that is more rounds behind is not waited for at all.


class StaleTolerantLinks(Links):
    """Links that reuse a slow neighbor's last message instead of waiting for the new one.

    A round first waits about as long as its own work took. Not waiting at all would make every
    message stale, which slows every agent's learning.
    """

    _last_ended = -math.inf  # When the last round ended. -inf makes the first wait for all nodes.
    _patience = math.inf

    def exchange(self, messages: Messages) -> list[Messages]:
        delivery = min(link.delivery_seconds for link in self.links)
        self._patience = time.monotonic() - self._last_ended + 2 * delivery
        arrived = super().exchange(messages)
        self._last_ended = time.monotonic()
        return arrived

    def _linger(self) -> float:
        """Return the seconds to wait, on closing, for the last messages to be delivered.

        The wait is short, since a slow node's neighbors may have left long ago.
        """
        return min(super()._linger(), LINGER_SECONDS + self._patience)

    def _pause(self, started: float) -> float:
        return min(super()._pause(started), started + self._patience - time.monotonic())

    def _awaits(self, link: Link, started: float) -> bool:
        keeps_up = link.latest_round_heard >= self.round - MOST_LAG or math.isinf(self._patience)
        is_in_time = time.monotonic() < started + self._patience
        return super()._awaits(link, started) and keeps_up and is_in_time

    def _take(self, link: Link) -> Messages | None:
        if self.round in link.inbox:
            return link.inbox[self.round]
        if not link.inbox or time.monotonic() > link.last_heard + self.timeout:
            link.is_up = False
            return None
        self.reused += 1
        return link.inbox[max(link.inbox)]
