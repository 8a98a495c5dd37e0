"""The server's side of a run: who hosts which agents, and what each node is told."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch
from flwr.app import ArrayRecord, RecordDict

from flwr_fjdgd.apps.records import MAIL, PREFIX, Instruction, Reply, Setup
from flwr_fjdgd.clients.parts.derived import codec_of, exchanges_of, uses_graph
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.core.messages.copies import tags_of
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.connection import Request, Response
from flwr_fjdgd.flower.node.relay_packing import updates_record
from flwr_fjdgd.flower.server import greeting
from flwr_fjdgd.flower.server.dispatcher import Federation
from flwr_fjdgd.flower.server.greeting import fault_in, first_greetings, reply_in
from flwr_fjdgd.flower.server.last_messages import Mailbox
from flwr_fjdgd.flower.server.link_router import Pauses
from flwr_fjdgd.flower.server.members import NO_NODE, Answer, Delivery, Member
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.stopping import Stopper
from flwr_fjdgd.names import in_order
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.settings.model import Settings

MOST_FAILURES = 3


class Session:
    """Sends instructions and agents' messages to a run's nodes, and reads their replies."""

    plan: Plan
    carries_mail = True

    def __init__(self, federation: Federation, setup: Setup) -> None:
        self.federation = federation
        self.setup = setup
        self.members: list[Member] = []
        self.mailbox = Mailbox()
        self.width = 0  # The number of values in a message.
        self.codec: Codec | None = None
        self.traffic = {"carried-bytes": 0, "reused-messages": 0}
        self.have_trained: set[int] = set()  # Agents that were ever asked for a message.
        self.errors: list[str] = []  # The nodes' errors in the latest exchange.
        self._failing: set[Member] = set()
        self._has_trained = False
        self._founders = 0  # How many members the run began with.
        self._faulty: set[int] = set()  # Nodes whose greeting failed. They are greeted again.
        self._cure = ""
        self._senders: set[int] = set()  # The agents that took part in the latest exchange.
        self._server_model = Mailbox()
        self.newcomers: dict[str, Member] = {}  # By name. They get a place when a round begins.
        self.can_join: Callable[[Member], bool] = lambda member: False  # Admits a newcomer.
        self.heals = False  # Whether the graph closes around a node that has left.
        self.paused_at: int | None = None  # The round, if the latest exchange was cut short.
        self.notes: list[str] = []
        self.trace = ""  # The traceback of the first failure in an app's code, in a simulation.
        self._instruction = Instruction()
        self._stopper: Stopper | None = None
        self._pauses: Pauses | None = None
        self.asked: Mapping[Member, Request] = {}

    def greet_nodes(self, wanted: int, cure: str) -> list[Member]:
        """Greet nodes until there are enough, and return them in the same order every run.

        `cure` says what to do about a node that does not understand the greeting.
        """
        self._cure = cure
        greetings, faults = first_greetings(self.federation, self._greet, wanted, cure)
        for node, reply in greetings.items():
            self._pass_on_notes(reply, reply.name or str(node))
        for node, fault in faults.items():
            self._set_aside(node, fault)
        for node in self.federation.online - greetings.keys() - faults.keys():
            self.note(
                f"Node {node} is connected but has not answered, so the run starts without it."
            )
        members = [Member(node, reply) for node, reply in greetings.items()]
        name, count = Counter(member.name for member in members).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} nodes are called {name!r}. Give each its own name or partition-id."
            )
        by_name = {member.name: member for member in members}
        return [by_name[name] for name in in_order(by_name)]

    def usable_transport(self, settings: Settings, members: Sequence[Member]) -> Settings:
        """Return the settings, switched to the relay if the nodes cannot all run at once.

        On direct links nodes wait for each other, so all must run at the same time.
        """
        at_once = min(member.greeting.nodes_at_once or len(members) for member in members)
        if settings.transport != "direct" or at_once >= len(members):
            return settings
        self.note(
            f"This simulation runs {at_once} of its {len(members)} nodes at a time, so they cannot "
            "use direct links. The relay carries their messages instead, with the same result. "
            f'For links, add --federation-config "client-resources-num-cpus=1 '
            f'init-args-num-cpus={len(members)}". Flower allows at most 4 more nodes than cores.'
        )
        return settings.replace(transport="relay")

    def count_processes(self, members: Sequence[Member]) -> int:
        return len(members)

    def assign(self, plan: Plan, members: list[Member], blocks: Iterable[Indices]) -> None:
        """Give the members their agents and neighbors, at the start or after the graph changes."""
        self.plan, self.members = plan, members
        self._member_of = np.empty(len(plan.names), np.int64)
        for number, (member, agents) in enumerate(zip(members, blocks, strict=True)):
            self._member_of[agents] = number
            member.agents, member.has_graph = agents, False
            member.hears = plan.network.around(agents) if uses_graph(plan.rule) else agents[:0]
            if (due := member.delivery) and not plan.rule.needs_server:
                member.delivery = self._delivery(member, due.round, due.exchange)
        self._founders = self._founders or len(self.present)
        if plan.settings.transport == "direct" and not self._stopper:
            self._stopper = Stopper()
            self.setup.stop = self._stopper.order

    @property
    def present(self) -> list[Member]:
        return [member for member in self.members if not member.is_away]

    def expect_messages(self, width: int, dtype: torch.dtype, has_count: bool) -> None:
        self.width, self.codec = width, codec_of(self.plan.settings, width, dtype, has_count)

    @property
    def edges_cross_nodes(self) -> bool:
        return any(len(member.hears) for member in self.members)

    def instruct(self, requests: Mapping[Member, Request], **order: Any) -> list[Request]:
        """Return the requests of the nodes that can be asked, each with its instruction added.

        `order` holds the fields of the `Instruction`. Any messages due to a node are added too.
        """
        self._instruction, self.asked = Instruction(**order), requests
        self.paused_at, self._pauses = None, None
        if self._stopper and self._instruction.until and not self.is_simulated:
            self._pauses = Pauses(self._stopper, self.federation, self._nodes_graph())
            self._instruction.pause = self._pauses.order
        are_told = all(member.has_setup and member.has_graph for member in requests)
        plan = "" if are_told else self.plan.to_json()
        return [self._request(member, plan) for member in requests if self._is_due(member)]

    def exchange(self, requests: Iterable[Request]) -> list[Response]:
        if not (self._stopper and self._instruction.until):
            return self.federation.exchange(requests, self._greet, self._readmit)
        try:  # The nodes are on links, and may be for hours.
            responses = self.federation.exchange(
                requests, self._greet, self._readmit, self._end_on_failure, self._lag, self._watch
            )
        except BaseException:  # Flower ends a stopped run with SystemExit.
            self._stop_nodes()
            raise
        replies = filter(None, map(reply_in, responses))
        self.paused_at = min((reply.round for reply in replies if reply.is_paused), default=None)
        return responses

    def ask(self, members: Iterable[Member] | None = None, **order: Any) -> list[Answer]:
        asked = self.present if members is None else members
        return self.send({member: Request(member.node, RecordDict()) for member in asked}, **order)

    def send(self, requests: Mapping[Member, Request], **order: Any) -> list[Answer]:
        return self.answers(self.exchange(self.instruct(requests, **order)))

    def answers(self, responses: Iterable[Response]) -> list[Answer]:
        """Read the responses to the last instruction, in the order of the members."""
        by_node = {response.node: response for response in responses}
        self.errors = [r.error for r in by_node.values() if r.error is not None]
        answers = []
        for member in self.asked:
            if member.node in by_node and (reply := self._reply_of(member, by_node[member.node])):
                answers.append(Answer(member, reply, by_node[member.node]))
                member.has_setup, member.has_graph, member.delivery = reply.has_state, True, None
                member.is_new &= not reply.has_state
                member.reached, member.holds = reply.round or member.reached, reply.holds
                self.traffic["carried-bytes"] += reply.sent_bytes
                self.traffic["reused-messages"] += reply.reused
            else:
                member.reset(self.plan.settings.num_rounds)
        return sorted(answers, key=lambda answer: answer.member.agents[0])

    def require_quorum(self, answers: list[Answer]) -> None:
        """Raise a `RunError` if live nodes fall below `min_live_fraction` of the initial number.

        A node counts as live until it stops answering, or fails to train several times in a row.
        """
        trained = {answer.member for answer in answers if not answer.reply.problem}
        for answer in answers:
            answer.member.failures = 0 if answer.member in trained else answer.member.failures + 1
        answered = {answer.member for answer in answers}
        for member in self.asked:
            member.silences = 0 if member in answered else member.silences + 1
        tolerated = {member for member in answered if member.failures < MOST_FAILURES}
        self._failing = (self._failing | self.asked.keys()) - tolerated
        self._has_trained |= bool(trained)
        live = len(set(self.present) - self._failing) if self._has_trained else 0
        least = self.plan.settings.min_live_fraction
        if not live or live < least * self._founders:
            problems = [answer.reply.problem for answer in answers if answer.reply.problem]
            cause = next(iter(problems + self.errors), "the others are silent or offline")
            if self._failing - answered:
                self._stop_nodes()
            cure = f"Bring them back, or lower min-live-fraction from {least:g}."
            if problems and (len(problems) == len(self._failing) or not self._has_trained):
                cure = f"Mend that in the train function.\n{self.trace}".strip()
            raise RunError(
                f"Only {live} of {self._founders} nodes are still training ({cause}). {cure}"
            )

    def relay(self, round: int, answers: list[Answer]) -> None:
        """Store a round's messages for delivery, running any further gossip steps at once.

        The messages of the last step are delivered with each node's next instruction.
        """
        asked = list(self.asked)
        self._file_mail(round, 1, asked, answers)
        for exchange in range(2, exchanges_of(self.plan.settings) + 1):
            answers = self.ask([a.member for a in answers], begin=round, exchange=exchange)
            self._file_mail(round, exchange, asked, answers)

    def broadcast(self, round: int, model: Mailbox) -> None:
        """Queue a server baseline's model for every node, in place of its neighbors' messages."""
        self._server_model = model
        for member in self.present:
            member.delivery = None if member.is_new else Delivery(round, 1, model)

    def look_for_nodes(self) -> None:
        """Between rounds, greet the nodes that have just connected, are away or were faulty."""
        federation, self.asked = self.federation, {}
        awaited = federation.push(map(self._greet, federation.arrivals()))
        again = self._faulty | {member.node for member in self.members if member.is_away}
        federation.push(
            self._greet(n) for n in again & federation.online if not federation.is_asked(n)
        )
        deadline = time.monotonic() + min(greeting.GREETING_SECONDS, federation.patience)
        while True:
            for key, response in federation.pull():
                awaited.pop(key, None)
                self._readmit(response)
            if not awaited or time.monotonic() > deadline:
                return
            time.sleep(0.02)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=1)

    @property
    def is_simulated(self) -> bool:
        return all(member.greeting.is_simulated for member in self.members)

    def _nodes_graph(self) -> nx.Graph:
        """Return the graph of the present members, with an edge where two exchange messages."""
        graph = nx.empty_graph(self.present)
        for member in self.present:
            others = (self.members[at] for at in np.unique(self._member_of[member.hears]))
            graph.add_edges_from((member, other) for other in others if not other.is_away)
        return graph

    @property
    def _lag(self) -> float:
        """How far a node may lag, as a multiple of the time that the other nodes took.

        It is unbounded unless the nodes keep in step, by waiting for each other on connected links.
        """
        waits = self.plan.settings.stragglers == "wait"
        return 1 if waits and nx.is_connected(self._nodes_graph()) else math.inf

    def _watch(self) -> set[int]:
        """Pause the nodes on direct links if the graph must change. Return the ids that left."""
        has_arrivals = bool(self.newcomers) or any(member.is_back for member in self.members)
        return self._pauses.watch(has_arrivals, self.heals) if self._pauses else set()

    def _is_due(self, member: Member) -> bool:
        """Return whether to send the current instruction to a member.

        A node that was late sits out some rounds, but not the final gathering of results.
        """
        is_last_call = self._instruction.finish and not self.federation.is_gone(member.node)
        return not member.is_away and (is_last_call or self.federation.is_due(member.node))

    def _reply_of(self, member: Member, response: Response) -> Reply | None:
        """Return the `Reply` in a response, if any, and raise the failure that it may report.

        If a node that is just joining fails, only warn and return None.
        """
        if (reply := reply_in(response)) and reply.failure and member.is_new:
            self.note(f"Node {member.name!r} cannot join: {reply.failure}")
            return None
        if reply:
            self._pass_on_notes(reply, member.name)
        return reply

    def _end_on_failure(self, response: Response) -> None:
        for member in self.asked:
            if member.node == response.node and (reply := reply_in(response)) and reply.failure:
                self._reply_of(member, response)

    def _set_aside(self, node: int, fault: str) -> None:
        self._faulty.add(node)
        self.note(f"{fault} The run goes on without it.")

    def _stop_nodes(self) -> None:
        if self._stopper and self.federation.is_in_touch():
            self._stopper.stop([m.greeting.contact for m in self.members if m.greeting.contact])

    def _file_mail(
        self, round: int, exchange: int, asked: list[Member], answers: list[Answer]
    ) -> None:
        """Store the answers' messages, and prepare a delivery for each member that was asked.

        A node that was not asked keeps its last message in the mailbox. A silent one loses it.
        """
        before = self.mailbox.copies() if self.codec else {}
        for member in asked:
            for agent in member.agents.tolist():
                self.have_trained.add(agent)
                self.mailbox.pop(agent, None)
        for answer in answers:
            if mail := answer.content.array_records.get(MAIL, ArrayRecord()).get("0"):
                self.traffic["carried-bytes"] += len(mail.data)
                if self.codec:
                    self.mailbox.put_updates(answer.member.agents, mail, self.codec, before)
                else:
                    self.mailbox.put(answer.member.agents, mail, self.width)
        self._senders = {agent for member in asked for agent in member.agents.tolist()}
        for member in asked:
            member.delivery = self._delivery(member, round, exchange)

    def _delivery(self, member: Member, round: int, exchange: int) -> Delivery:
        hears = member.hears.tolist()
        stale = sorted(set(hears) - self._senders) if self.plan.settings.correction else []
        absent = [agent for agent in hears if agent not in self.have_trained]
        return Delivery(round, exchange, self.mailbox.sent_by(hears), absent, stale)

    def _first_mail(self, member: Member) -> Mailbox:
        """Return what a newcomer on the relay starts from: its neighbors' last messages."""
        if self.plan.rule.needs_server:
            return self._server_model
        others = sorted(self.mailbox.keys() - set(self.plan.attackers))
        return self.mailbox.sent_by(member.hears.tolist()) or self.mailbox.sent_by(others[:1])

    def _guides(self, member: Member) -> list[int]:
        """Return the agents whose models a node starts from when it joins on direct links.

        They are the agents of each neighboring node that is fewer hops from a trained node.
        """
        graph = self._nodes_graph()
        distances = nx.multi_source_dijkstra_path_length(
            graph, {each for each in graph if not each.is_new} - {member} or {member}
        )
        nearer = (m for m in graph[member] if distances.get(m, 0) < distances.get(member, 0))
        return [agent for other in nearer for agent in other.agents.tolist()]

    def _request(self, member: Member, plan: str) -> Request:
        request = self.asked[member]
        content, details = RecordDict(dict(request.content)), dict[str, Any]()
        details |= {"restore": member.restore, "reached": member.reached}
        if self.codec and self.carries_mail:
            details["holds"] = tags_of(self.mailbox.sent_by(member.agents.tolist()).copies())
        delivery, order = member.delivery, self._instruction
        was_reset = member.restore is not None and not member.has_setup
        may_lack_state = self.heals and member.reached and was_reset
        if (member.is_new or may_lack_state) and (order.begin or order.until):
            details["joins_after"] = max(each.reached for each in self.members)
            details["guides"] = self._guides(member) if order.until else []
            delivery = delivery or Delivery(0, 0, self._first_mail(member))
        if delivery:
            senders, mail = self._packed(delivery.mail, member)
            content[MAIL] = mail
            self.traffic["carried-bytes"] += sum(len(array.data) for array in mail.values())
            details |= {
                "mail_for": delivery[:2],
                "senders": senders,
            }
            details |= {"absent": list(delivery.absent), "stale": list(delivery.stale)}
        if not (member.has_setup and member.has_graph):
            own = {"plan": plan, "agents": member.agents.tolist(), "peers": self._peers(member)}
            details["setup"] = self.setup.model_copy(update=own | {"settings": {}})
        if not member.has_setup:
            content.update(member.start)
        content[PREFIX] = self._instruction.model_copy(update=details).record()
        return Request(member.node, content, request.kind)

    def _packed(self, mail: Mailbox, member: Member) -> tuple[list[int], ArrayRecord]:
        if self.codec:
            return list(mail), updates_record(mail.copies(), member.holds)
        return mail.packed()

    def _greet(self, node: int) -> Request:
        instruction = Instruction(setup=self.setup, greet=True)
        return Request(node, RecordDict({PREFIX: instruction.record()}))

    def _peers(self, member: Member) -> list[Peer]:
        return [
            Peer(
                contact=other.greeting.contact,
                sends=np.intersect1d(member.hears, other.agents).tolist(),
                needs=np.intersect1d(other.hears, member.agents).tolist(),
            )
            for other in (self.members[at] for at in np.unique(self._member_of[member.hears]))
            if other.greeting.contact and self.plan.settings.transport == "direct"
        ]

    def _readmit(self, response: Response) -> tuple[int, Request] | None:
        """Handle a reply to a greeting that arrives after the run has started.

        A node that has restarted gets its place again, and an unknown one waits among the
        newcomers. If the node missed an instruction, return its former id and the request to
        resend.
        """
        reply, node = reply_in(response), response.node
        is_known = any(member.node == node for member in self.members)
        if (reply and not reply.is_greeting) or (not reply and is_known):
            return None
        if not reply or reply.problem or reply.failure:
            failure = reply and reply.failure and f"Node {reply.name or node!r}: {reply.failure}"
            if node in self.federation.online:
                self._set_aside(node, failure or fault_in(response, self._cure))
            return None
        self._faulty.discard(node)
        arrival = Member(node, reply)
        self._pass_on_notes(reply, arrival.name)
        if not (member := next((m for m in self.members if m.name == arrival.name), None)):
            if self.can_join(arrival):
                self.newcomers[arrival.name] = arrival
            return None
        if member.node == NO_NODE:
            member.greeting = reply
        elif member.node != node and reply.contact != member.greeting.contact:
            self.note(
                f"Node {node} calls itself {member.name!r}, but lacks the key of that node's "
                "links, so it does not train. Give it that node's state-dir, or another name."
            )
            return None
        elif member.node != node and not (reply.contact or self.federation.is_gone(member.node)):
            self.federation.online.discard(node)  # Greet it again, until the place is free.
            return None
        if member.node != NO_NODE:
            self.note(f"Node {member.name!r} has rejoined.")
        before, member.node, member.is_back = member.node, node, member.is_away
        member.reset(self.plan.settings.num_rounds)
        if member.is_away or member not in self.asked:
            return None
        return before, self._request(member, self.plan.to_json())

    def _pass_on_notes(self, reply: Reply, name: str) -> None:
        """Issue the warnings in a node's reply, and raise if it reports a fatal error."""
        for note in reply.notes:
            self.note(note)
        if reply.problem:
            self.trace = self.trace or reply.trace
            self.note(f"Node {name!r} could not train: {reply.problem}")
        if reply.failure:
            is_own = self.setup.settings.get("dataset") == "private"
            text = f"Node {name!r}: {reply.failure}" if is_own else reply.failure
            raise InputError(text) if reply.is_bad_input else RunError(text)
