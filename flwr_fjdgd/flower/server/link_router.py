"""The server's side of a transport on which the nodes reach each other, and train by themselves."""

import math
import secrets
from collections.abc import Iterable

import networkx as nx
import numpy as np
from flwr.app import RecordDict

from flwr_fjdgd.flower.commands import Envelope, Train, Trained
from flwr_fjdgd.flower.connection import Request, Response
from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.greeting import reply_in
from flwr_fjdgd.flower.server.members import Member
from flwr_fjdgd.flower.server.session import Router, Session
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.pausing import Pause, PauseTerms
from flwr_fjdgd.links.stopping import Stopper, digest_of
from flwr_fjdgd.links.wire import PAUSE


class LinkRouter(Router):
    """Introduces each node to its neighbors, and stops or pauses them while they train."""

    def __init__(self, session: Session, stopper: Stopper | None) -> None:
        super().__init__(session)
        self._stopper = stopper
        self._pauses: Pauses | None = None
        session.setup.stop = stopper.order if stopper else None

    def on_commands(self, envelope: Envelope) -> None:
        self.paused_at, self._pauses = None, None
        if self._stopper and (train := envelope.find(Train)) and not self.session.is_simulated:
            self._pauses = Pauses(self._stopper, self.session.dispatcher, self._nodes_graph())
            train.pause = self._pauses.order

    def enclose(self, member: Member, envelope: Envelope, content: RecordDict) -> None:
        if envelope.joins_after is not None:
            envelope.seed_neighbors = self._seed_neighbors(member)
        if envelope.setup:
            envelope.setup.peers = [
                Peer(
                    contact=other.greeting.contact,
                    sends=np.intersect1d(member.remote_neighbors, other.agents).tolist(),
                    needs=np.intersect1d(other.remote_neighbors, member.agents).tolist(),
                )
                for other in self.session.neighbors_of(member)
                if other.greeting.contact
            ]

    def exchange(self, requests: Iterable[Request]) -> list[Response]:
        session = self.session
        if not session.envelope.find(Train):
            return super().exchange(requests)
        try:  # The nodes are on links, and may be for hours.
            responses = session.dispatcher.exchange(
                requests,
                session.greet,
                session.accept_late_greeting,
                self._end_on_failure,
                self._lag,
                self._watch,
            )
        except BaseException:  # Flower ends a stopped run with SystemExit.
            self.stop_nodes()
            raise
        replies = filter(None, map(reply_in, responses))
        self.paused_at = min(
            (r.round for r in replies if r.result(Trained).is_paused), default=None
        )
        return responses

    def stop_nodes(self) -> None:
        contacts = (member.greeting.contact for member in self.session.members)
        if self._stopper and self.session.dispatcher.superlink_answers():
            self._stopper.stop(list(filter(None, contacts)))

    def _end_on_failure(self, response: Response) -> None:
        for member in self.session.asked:
            if member.node == response.node and (reply := reply_in(response)) and reply.failure:
                self.session.reply_of(member, response)

    def _watch(self) -> set[int]:
        """Pause the nodes if the graph must change. Return the ids of those that have left."""
        session = self.session
        has_arrivals = bool(session.newcomers) or any(member.is_back for member in session.members)
        return self._pauses.watch(has_arrivals, session.redraws_graph) if self._pauses else set()

    @property
    def _lag(self) -> float:
        """How far a node may lag, as a multiple of the time that the other nodes took.

        It is unbounded unless the nodes keep in step, by waiting for each other on connected links.
        """
        waits = self.session.plan.settings.stragglers == "wait"
        return 1 if waits and nx.is_connected(self._nodes_graph()) else math.inf

    def _nodes_graph(self) -> nx.Graph:
        """Return the graph of the present members, with an edge where two exchange messages."""
        graph = nx.empty_graph(self.session.present)
        for member in self.session.present:
            others = self.session.neighbors_of(member)
            graph.add_edges_from((member, other) for other in others if not other.is_away)
        return graph

    def _seed_neighbors(self, member: Member) -> list[int]:
        """Return the agents whose models a node starts from when it joins.

        They are the agents of each neighboring node that is fewer hops from a trained node.
        """
        graph = self._nodes_graph()
        distances = nx.multi_source_dijkstra_path_length(
            graph, {each for each in graph if not each.is_new} - {member} or {member}
        )
        nearer = (m for m in graph[member] if distances.get(m, 0) < distances.get(member, 0))
        return [agent for other in nearer for agent in other.agents.tolist()]


class Pauses:
    """Pauses training on direct links when a node joins or leaves, so the graph can be rebuilt."""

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
