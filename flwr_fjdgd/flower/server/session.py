"""The server's conversation with a run's nodes: who they are, what each is told, and its reply."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import torch
from flwr.app import RecordDict

from flwr_fjdgd.apps.records import PREFIX
from flwr_fjdgd.clients.parts.derived import codec_of, uses_graph
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.learning.metrics import Metric
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.errors import InputError, RunError, listing
from flwr_fjdgd.flower.commands import Command, Envelope, Greet, Greeting, Reply, Setup
from flwr_fjdgd.flower.connection import Request, Response
from flwr_fjdgd.flower.server import greeting
from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.greeting import fault_in, first_greetings, reply_in
from flwr_fjdgd.flower.server.last_messages import LastMessages
from flwr_fjdgd.flower.server.link_check import Pair
from flwr_fjdgd.flower.server.members import NO_NODE, Answer, Member
from flwr_fjdgd.links.identity import Contact
from flwr_fjdgd.names import in_order
from flwr_fjdgd.runs.plan import Plan


class Router:
    """The server's part in taking agents' messages to their neighbors. This base takes none.

    `RelayRouter` carries them itself, and `LinkRouter` introduces the nodes to each other.
    """

    is_in_memory = False  # Whether all agents are in this process, whatever the transport.
    pairs: Mapping[tuple[str, str], Pair] = {}  # How neighbors are joined, by their names.
    paused_at: int | None = None  # The round, if the latest commands were cut short.

    def __init__(self, session: "Session") -> None:
        self.session = session

    def on_new_graph(self) -> None:
        """Adapt to the members' new agents and neighbors."""

    def check(self) -> str:
        """Make sure that the members can reach their neighbors. Return why not, or ""."""
        return ""

    def on_commands(self, envelope: Envelope) -> None:
        """Prepare for the commands that are about to go to the nodes."""

    def enclose(self, member: Member, envelope: Envelope, content: RecordDict) -> None:
        """Add what one member needs to get its neighbors' messages."""

    def exchange(self, requests: Iterable[Request]) -> list[Response]:
        session = self.session
        return session.dispatcher.exchange(requests, session.greet, session.accept_late_greeting)

    def pass_on(self, round: int, answers: list[Answer]) -> None:
        """Take the messages in the `answers` to a round's `Step` on toward their receivers."""

    def broadcast(self, round: int, model: LastMessages) -> None:
        """Give every node a server baseline's model, in place of its neighbors' messages."""

    def stop_nodes(self) -> None:
        """Stop the nodes that are training by themselves."""


class Session:
    """Greets a run's nodes, sends them commands, and reads their replies."""

    plan: Plan

    def __init__(self, dispatcher: Dispatcher, setup: Setup) -> None:
        self.dispatcher, self.setup, self.router = dispatcher, setup, Router(self)
        self.members: list[Member] = []
        self.newcomers: dict[str, Member] = {}  # By name. They get a place when a round begins.
        self.can_join: Callable[[Member], bool] = lambda member: False  # Admits a newcomer.
        self.redraws_graph = False  # Whether the graph closes around a node that has left.
        # The agents' messages, as far as the server sees them.
        self.last_messages = LastMessages()
        self.have_trained: set[int] = set()  # Agents that were ever asked for a message.
        self.width = 0  # The number of values in a message.
        self.codec: Codec | None = None
        self.metric: Metric | None = None  # What the nodes' defense judges by.
        self.carried_bytes = self.reused_messages = 0
        # The latest commands.
        self.envelope = Envelope(commands=[])
        self.asked: Mapping[Member, Request] = {}
        self.errors: list[str] = []
        self.notes: list[str] = []
        self.trace = ""  # The traceback of the first failure in an app's code, in a simulation.
        self._faulty: set[int] = set()  # Nodes whose greeting failed. They are greeted again.
        self._cure = ""

    def greet_nodes(self, wanted: int, cure: str) -> list[Member]:
        """Greet nodes until there are enough, and return them in the same order every run.

        `cure` says what to do about a node that does not understand the greeting.
        """
        self._cure = cure
        greetings, faults = first_greetings(self.dispatcher, self.greet, wanted, cure)
        for node, reply in greetings.items():
            self._pass_on_notes(reply, reply.result(Greeting).name or str(node))
        for node, fault in faults.items():
            self._set_aside(node, fault)
        for node in self.dispatcher.online - greetings.keys() - faults.keys():
            self.note(
                f"Node {node} is connected but has not answered, so the run starts without it."
            )
        members = [Member(node, reply.result(Greeting)) for node, reply in greetings.items()]
        name, count = Counter(member.name for member in members).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} nodes are called {name!r}. Give each its own name or partition-id."
            )
        by_name = {member.name: member for member in members}
        return [by_name[name] for name in in_order(by_name)]

    def assign(self, plan: Plan, members: list[Member], blocks: Iterable[Indices]) -> None:
        """Give the members their agents and neighbors, at the start or after the graph changes."""
        self.plan, self.members = plan, members
        self._member_of = np.empty(len(plan.names), np.int64)
        is_sent = uses_graph(plan.rule) and not self.router.is_in_memory
        for number, (member, agents) in enumerate(zip(members, blocks, strict=True)):
            self._member_of[agents] = number
            member.agents, member.has_graph = agents, False
            member.remote_neighbors = plan.graph.around(agents) if is_sent else agents[:0]
        own = {
            plan.names[agent]: value
            for member in members
            if (value := member.greeting.stubbornness) is not None
            for agent in member.agents
        }
        if own and not plan.rule.needs_stubbornness:
            self.note(
                f"The stubbornness in the config of {listing(own)} has no effect, since the run "
                "trains no local model. That takes an FJ algorithm and a λ above 0 from its start."
            )
        elif own:
            by_name = dict(plan.settings.stubbornness_by_name) | own
            self.plan = plan.changed(stubbornness_by_name=tuple(by_name.items()))
        self.router.on_new_graph()

    def neighbors_of(self, member: Member) -> list[Member]:
        return [self.members[at] for at in np.unique(self._member_of[member.remote_neighbors])]

    @property
    def present(self) -> list[Member]:
        return [member for member in self.members if not member.is_away]

    @property
    def is_simulated(self) -> bool:
        return all(member.greeting.is_simulated for member in self.members)

    @property
    def edges_cross_nodes(self) -> bool:
        return any(len(member.remote_neighbors) for member in self.members)

    def expect_messages(self, width: int, dtype: torch.dtype, has_count: bool) -> None:
        self.width, self.codec = width, codec_of(self.plan.settings, width, dtype, has_count)

    def ask(self, *commands: Command, members: Iterable[Member] | None = None) -> list[Answer]:
        """Have the members, by default all present, carry out `commands`."""
        asked = self.present if members is None else members
        return self.send(
            {member: Request(member.node, RecordDict()) for member in asked}, *commands
        )

    def send(self, requests: Mapping[Member, Request], *commands: Command) -> list[Answer]:
        """Have members carry out `commands`, which travel in these requests of an app's."""
        return self.answers(self.router.exchange(self.with_commands(requests, *commands)))

    def with_commands(
        self, requests: Mapping[Member, Request], *commands: Command
    ) -> list[Request]:
        """Return the requests of the nodes that can be asked, each with its envelope added."""
        self.envelope, self.asked = Envelope(commands=list(commands), metric=self.metric), requests
        self.router.on_commands(self.envelope)
        are_told = all(member.has_setup and member.has_graph for member in requests)
        plan = "" if are_told else self.plan.to_json()
        return [self._request(member, plan) for member in requests if self._is_due(member)]

    def answers(self, responses: Iterable[Response]) -> list[Answer]:
        """Read the responses to the latest commands, in the order of the agents."""
        by_node = {response.node: response for response in responses}
        self.errors = [r.error for r in by_node.values() if r.error is not None]
        answers = []
        for member in self.asked:
            if member.node in by_node and (reply := self.reply_of(member, by_node[member.node])):
                answers.append(answer := Answer(member, reply, by_node[member.node]))
                member.has_setup, member.has_graph, member.delivery = reply.has_state, True, None
                member.is_new &= not reply.has_state
                member.reached, member.copy_tags = reply.round or member.reached, reply.copy_tags
                self.carried_bytes += answer.trained.sent_bytes
                self.reused_messages += answer.trained.reused_messages
            else:
                member.reset(self.plan.settings.num_rounds)
        return sorted(answers, key=lambda answer: answer.member.agents[0])

    def reply_of(self, member: Member, response: Response) -> Reply | None:
        """Return the `Reply` in a response, if any, and raise the failure that it may report.

        If a node that is just joining fails, only warn and return None.
        """
        if (reply := reply_in(response)) and reply.failure and member.is_new:
            self.note(f"Node {member.name!r} cannot join: {reply.failure}")
            return None
        if reply:
            self._pass_on_notes(reply, member.name)
        return reply

    def look_for_nodes(self) -> None:
        """Between rounds, greet the nodes that have just connected, are away or were faulty."""
        dispatcher, self.asked = self.dispatcher, {}
        awaited = dispatcher.push(map(self.greet, dispatcher.arrivals()))
        again = self._faulty | {member.node for member in self.members if member.is_away}
        dispatcher.push(
            self.greet(n) for n in again & dispatcher.online if not dispatcher.is_asked(n)
        )
        deadline = time.monotonic() + min(greeting.GREETING_SECONDS, dispatcher.patience)
        while True:
            for key, response in dispatcher.pull():
                awaited.pop(key, None)
                self.accept_late_greeting(response)
            if not awaited or time.monotonic() > deadline:
                return
            time.sleep(0.02)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=1)

    def greet(self, node: int) -> Request:
        envelope = Envelope(commands=[Greet()], setup=self.setup)
        return Request(node, RecordDict({PREFIX: envelope.record()}))

    def accept_late_greeting(self, response: Response) -> tuple[int, Request] | None:
        """Handle a reply to a greeting that arrives after the run has started.

        A node that has restarted gets its place again, and an unknown one waits among the
        newcomers. If the node missed its commands, return its former id and the request to
        resend.
        """
        reply, node = reply_in(response), response.node
        is_known = any(member.node == node for member in self.members)
        if (reply and not reply.is_greeting) or (not reply and is_known):
            return None
        if not reply or reply.problem or reply.failure:
            name = (reply and reply.result(Greeting).name) or node
            failure = reply and reply.failure and f"Node {name!r}: {reply.failure}"
            if node in self.dispatcher.online:
                self._set_aside(node, failure or fault_in(response, self._cure))
            return None
        self._faulty.discard(node)
        arrival = Member(node, reply.result(Greeting))
        contact = arrival.greeting.contact
        self._pass_on_notes(reply, arrival.name)
        if not (member := next((m for m in self.members if m.name == arrival.name), None)):
            if self.can_join(arrival):
                self.newcomers[arrival.name] = arrival
            return None
        if member.node == NO_NODE:
            member.greeting = arrival.greeting
        elif member.node != node and _key(contact) != _key(member.greeting.contact):
            self.note(
                f"Node {node} calls itself {member.name!r}, but lacks the key of that node's "
                "links, so it does not train. Give it that node's state-dir, or another name."
            )
            return None
        elif member.node != node and not (contact or self.dispatcher.is_gone(member.node)):
            self.dispatcher.online.discard(node)  # Greet it again, until the place is free.
            return None
        if member.node != NO_NODE:
            self.note(f"Node {member.name!r} has rejoined.")
        before, member.node, member.is_back = member.node, node, member.is_away
        member.reset(self.plan.settings.num_rounds)
        if member.is_away or member not in self.asked:
            return None
        return before, self._request(member, self.plan.to_json())

    def _is_due(self, member: Member) -> bool:
        """Return whether to send the latest commands to a member.

        A node that was late sits out some rounds, but not the final gathering of results.
        """
        is_last_call = self.envelope.is_final and not self.dispatcher.is_gone(member.node)
        return not member.is_away and (is_last_call or self.dispatcher.is_due(member.node))

    def _request(self, member: Member, plan: str) -> Request:
        request, envelope = self.asked[member], self.envelope.model_copy()
        content = RecordDict(dict(request.content))
        envelope.restore, envelope.reached = member.restore, member.reached
        was_reset = member.restore is not None and not member.has_setup
        may_lack_state = self.redraws_graph and member.reached and was_reset
        if (member.is_new or may_lack_state) and envelope.trains:
            envelope.joins_after = max(each.reached for each in self.members)
        if not (member.has_setup and member.has_graph):
            own = {"plan": plan, "agents": member.agents.tolist(), "settings": {}}
            envelope.setup = self.setup.model_copy(update=own)
        if not member.has_setup:
            content.update(member.start)
        self.router.enclose(member, envelope, content)
        content[PREFIX] = envelope.record()
        return Request(member.node, content, request.kind)

    def _set_aside(self, node: int, fault: str) -> None:
        self._faulty.add(node)
        self.note(f"{fault} The run goes on without it.")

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


def _key(contact: Contact | None) -> str | None:
    return contact.certificate if contact else None
