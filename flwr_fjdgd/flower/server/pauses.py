"""The server's side of pausing nodes that train by themselves."""

import secrets

import networkx as nx

from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.members import Member
from flwr_fjdgd.links.pausing import Pause, PauseTerms
from flwr_fjdgd.links.stopping import Stopper, digest_of
from flwr_fjdgd.links.wire import PAUSE


class Pauses:
    """Pauses training on links when a node joins or leaves, so the graph can be rebuilt."""

    def __init__(self, stopper: Stopper, dispatcher: Dispatcher, nodes: nx.Graph) -> None:
        """Prepare the pause order for `nodes`, a graph whose vertices are the members."""
        self.stopper, self.dispatcher, self.members = stopper, dispatcher, list[Member](nodes)
        self._secret = secrets.token_hex(16)
        # Any two nodes are at most 2 * radius hops apart, and a dead node may double a path.
        radius = max(nx.shortest_path_length(nodes, self.members[0]).values())
        self.order = PauseTerms(
            digest=digest_of(self._secret), hops=min(4 * radius, len(nodes) - 1)
        )
        self._gone: set[Member] = set()
        self._is_given = False

    def watch(self, has_arrivals: bool, redraws_graph: bool) -> set[int]:
        """Order a pause if nodes have come or left. Return the ids of those that have left.

        A node has left if it is offline and does not answer the server's call, while others do.
        """
        dispatcher = self.dispatcher
        offline = [m for m in self.members if m.node not in dispatcher.online]
        suspects = (
            set(offline) - self._gone if redraws_graph and dispatcher.can_trust_absences else set()
        )
        gone = {member for member in suspects if not self._tell([member], b"")}
        if gone or (has_arrivals and not self._is_given):
            agents = {int(agent) for member in gone | self._gone for agent in member.agents}
            order = Pause(secret=self._secret, gone=agents).model_dump_json().encode()
            if self._tell([m for m in self.members if m not in offline], order):
                self._is_given, self._gone = True, self._gone | gone
        self._gone.intersection_update(offline)
        return {member.node for member in self._gone}

    def _tell(self, members: list[Member], order: bytes) -> bool:
        contacts = [member.greeting.contact for member in members if member.greeting.contact]
        return self.stopper.call(PAUSE, order, contacts)
