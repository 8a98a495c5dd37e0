"""The server's side of a transport on which the nodes reach each other, and train by themselves."""

import math
from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np
from flwr.app import RecordDict

from flwr_fjdgd.apps.records import PREFIX
from flwr_fjdgd.errors import RunError
from flwr_fjdgd.flower.commands import Check, Envelope, Probes, Train, Trained
from flwr_fjdgd.flower.connection import Request, Response
from flwr_fjdgd.flower.server.greeting import reply_in
from flwr_fjdgd.flower.server.link_check import Pair, log_pairs
from flwr_fjdgd.flower.server.members import Member
from flwr_fjdgd.flower.server.pauses import Pauses
from flwr_fjdgd.flower.server.session import Router, Session
from flwr_fjdgd.links.identity import Contact
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.passage import HubTerms
from flwr_fjdgd.links.probing import CHECK_SECONDS, Probe, Way
from flwr_fjdgd.links.transport import Transport

MOST_TOLD = 8  # Of the pairs that cannot be joined.


class LinkRouter(Router):
    """Introduces each node to its neighbors, and stops or pauses them while they train."""

    def __init__(self, session: Session, transport: Transport, nodes: Sequence[Contact]) -> None:
        super().__init__(session)
        self._transport, self._stopper = transport, transport.stopper(nodes)
        self._office = self._stopper and self._stopper.office
        self._pauses: Pauses | None = None
        self._cut_off: set[Member] = set()  # Those that have lost their hub, in the latest rounds.
        self._is_checked = False
        self.pairs: dict[tuple[str, str], Pair] = {}
        session.setup.stop = self._stopper.order if self._stopper else None

    def on_new_graph(self) -> None:
        self._is_checked = False

    def check(self) -> str:
        """Have the neighbors that have not yet done so try the ways to each other."""
        if self._is_checked:
            return ""
        session, is_first, self._is_checked = self.session, not self.pairs, True
        graph = nx.Graph(e for e in self._nodes_graph().edges if _names(*e) not in self.pairs)
        if not graph:
            return ""
        ways, probes = self._transport.ways, self._probe(graph)
        pairs = [Pair.of(*_names(*edge), ways, probes) for edge in graph.edges]
        self.pairs |= {pair.nodes: pair for pair in pairs}
        failed = [pair for pair in pairs if not pair.way]
        text = " ".join(map(str, failed[:MOST_TOLD]))
        text += f" So it is with {len(failed) - MOST_TOLD} more pairs." * (len(failed) > MOST_TOLD)
        if is_first and failed and self._transport.falls_back:
            return text
        log_pairs(pairs)
        if is_first and all(pair.is_hubs_fault for pair in pairs):
            raise RunError(text)
        if failed:
            session.note(f"{text} They train without each other for as long as that lasts.")
        is_hub_used = any(pair.way == "hub" for pair in pairs)
        contact = next(iter(graph)).greeting.contact
        if is_first and is_hub_used and self._stopper and (why := self._stopper.hub_fault(contact)):
            session.note(f"`flwr stop` will not reach the nodes. From the server, {why}")
        return ""

    def _probe(self, graph: nx.Graph) -> dict[str, list[Probe]]:
        session, requests = self.session, []
        for member in graph:
            peers = [
                self._peer(member, other, way)
                for other in graph[member]
                for way in self._ways_between(member, other)
            ]
            terms = HubTerms(certificate=self._office.certificate) if self._office else None
            envelope = Envelope(commands=[Check(peers=peers, hub=terms)], setup=session.setup)
            requests.append(Request(member.node, RecordDict({PREFIX: envelope.record()})))
        dispatcher, session.asked = session.dispatcher, {}
        patience = dispatcher.patience
        dispatcher.patience = max(patience, 3 * CHECK_SECONDS)
        try:
            responses = {response.node: response for response in super().exchange(requests)}
        finally:
            dispatcher.patience = patience
        return {
            member.name: reply.result(Probes).probes
            for member in graph
            if member.node in responses
            and (reply := session.reply_of(member, responses[member.node]))
        }

    def _ways_between(self, one: Member, other: Member) -> list[Way]:
        contacts = one.greeting.contact, other.greeting.contact
        has_hub = self._office and all(each and each.hubs for each in contacts)
        return [way for way in self._transport.ways if way != "hub" or has_hub]

    def _peer(self, member: Member, other: Member, way: Way | None) -> Peer:
        own, contact = member.greeting.contact, other.greeting.contact
        assert own and contact
        return Peer(
            name=other.name,
            contact=contact,
            sends=np.intersect1d(member.remote_neighbors, other.agents).tolist(),
            needs=np.intersect1d(other.remote_neighbors, member.agents).tolist(),
            tickets=self._office.tickets(own, contact) if self._office and way == "hub" else None,
        )

    def _way(self, one: Member, other: Member) -> Way | None:
        """Return the way that works, or else the one that is likeliest to work later."""
        pair = self.pairs.get(_names(one, other))
        return (pair and pair.way) or next(reversed(self._ways_between(one, other)), None)

    def on_commands(self, envelope: Envelope) -> None:
        self.paused_at, self._pauses, self._cut_off = None, None, set()
        if self._stopper and (train := envelope.find(Train)) and not self.session.is_simulated:
            self._pauses = Pauses(self._stopper, self.session.dispatcher, self._nodes_graph())
            train.pause = self._pauses.order

    def enclose(self, member: Member, envelope: Envelope, content: RecordDict) -> None:
        if envelope.joins_after is not None:
            envelope.seed_neighbors = self._seed_neighbors(member)
        if envelope.setup and (contact := member.greeting.contact):
            envelope.setup.hub = self._stopper.terms_for(contact) if self._stopper else None
            envelope.setup.peers = [
                self._peer(member, other, self._way(member, other))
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
        session, reply = self.session, reply_in(response)
        member = next((each for each in session.asked if each.node == response.node), None)
        if member and reply and reply.failure:
            session.reply_of(member, response)
        if member and reply and (fault := reply.result(Trained).lost_hub):
            self._cut_off.add(member)
            text = f"Node {member.name!r} has stopped after round {reply.round}, since {fault}"
            left = 1 - len(self._cut_off) / len(session.asked)
            if not left or left < session.plan.settings.min_live_fraction:
                raise RunError(
                    f"{text} The nodes keep their models and checkpoints in their state-dirs. Once "
                    "the hub is back, continue with resume=true."
                )
            session.note(text)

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


def _names(one: Member, other: Member) -> tuple[str, str]:
    return (one.name, other.name) if one.name < other.name else (other.name, one.name)
