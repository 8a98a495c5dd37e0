"""The carrier that sends a node's messages over direct links.

What the links call a round is one exchange, and a training round may have several.
"""

import logging
import time
from collections.abc import Sequence

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.mixing.inbox import Mail
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.stragglers import StaleTolerantLinks
from flwr_fjdgd.links.wire import Format

LINKS: dict[str, type[Links]] = {"wait": Links, "last-message": StaleTolerantLinks}
LOG_SECONDS = 10.0

log = logging.getLogger("flwr")


class DirectCarrier:
    """A `Carrier` that exchanges a node's messages with its neighbors over direct links."""

    def __init__(self, links: Links) -> None:
        self.links = links
        self._logged = time.monotonic()

    def goes_on(self) -> bool:
        return self.links.goes_on()

    def next_round(self, node: Node, last: int) -> int:
        if time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            log.info("FJ-DGD has done %d of %d", *node.progress(last))
        each = node.exchanges
        return (self.links.next_round(last * each, stride=each) - 1) // each + 1

    def carry(self, node: Node, mail: Sequence[Mail]) -> Sequence[Mail]:
        return self.links.exchange(in_agent_order(mail))


def format_of(node: Node, run: int) -> Format:
    dtype = node.clients[0].stubbornness.numpy(force=True).dtype
    return Format(run, node.width, dtype, node.codec)
