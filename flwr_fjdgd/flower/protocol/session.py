"""The server's side of a run: who hosts which agents, and what each node is told."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from flwr.app import ArrayRecord, RecordDict
from pydantic import ValidationError

from flwr_fjdgd.clients.parts import codec_of, exchanges_of, uses_graph
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.compression import Codec
from flwr_fjdgd.core.copies import tags_of
from flwr_fjdgd.core.network import Indices, Network
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.protocol.federation import Federation
from flwr_fjdgd.flower.protocol.mailbox import Mailbox
from flwr_fjdgd.flower.protocol.post import updates_record
from flwr_fjdgd.flower.protocol.records import MAIL, PREFIX, Instruction, Reply, Setup
from flwr_fjdgd.flower.protocol.transport import Request, Response
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.stopping import Stopper
from flwr_fjdgd.names import in_order
from flwr_fjdgd.runs.plan import Plan

MOST_FAILURES = 3


@dataclass(eq=False)
class Member:
    """A node's place in the run. One that restarts under a new id takes its place again."""

    node: int
    greeting: Reply
    agents: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    hears: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # Agents on other nodes.
    start: RecordDict = field(default_factory=RecordDict)  # What it needs along with the setup.
    has_setup: bool = False
    restore: int | None = None
    reached: int = 0
    failures: int = 0  # Of its training, in a row.
    holds: dict[int, int] = field(default_factory=dict)  # Its copies of compressed messages.
    delivery: "Delivery | None" = None  # What it waits for.

    @property
    def name(self) -> str:
        return self.greeting.name or str(self.node)

    @property
    def agent(self) -> int:
        """The first of its agents. An app's node has no other."""
        return int(self.agents[0])

    def reset(self, last_round: int) -> None:
        """The node may have lost its context, so it gets the setup again, and may restore."""
        self.has_setup, self.restore = False, last_round


class Delivery(NamedTuple):
    round: int
    exchange: int
    mail: Mailbox
    absent: Sequence[int] = ()  # Neighbors that have not taken part yet,
    stale: Sequence[int] = ()  # and those that have not in this round, if that matters.


class Answer(NamedTuple):
    member: Member
    reply: Reply
    response: Response

    @property
    def content(self) -> RecordDict:
        return self.response.content


class Session:
    plan: Plan
    carries_mail = True

    def __init__(self, federation: Federation, setup: Setup) -> None:
        self.federation = federation
        self.setup = setup
        self.members: list[Member] = []
        self.mailbox = Mailbox()
        self.width = 0  # Of a message.
        self.codec: Codec | None = None
        self.traffic = {"carried-bytes": 0, "reused-messages": 0}
        self.have_trained: set[int] = set()  # Agents that were ever asked for mail.
        self.errors: list[str] = []  # Of the latest exchange.
        self._failing: set[Member] = set()
        self._has_trained = False
        self._first_names: set[str] = set()  # Of the nodes that were there at the start.
        self.notes: list[str] = []
        self.trace = ""  # Of the first failure in an app's code, in a simulation.
        self._instruction = Instruction()
        self._stopper: Stopper | None = None
        self.asked: Mapping[Member, Request] = {}

    def greet_nodes(self, wanted: int, cure: str) -> list[Member]:
        """Greet nodes until there are enough, and return them in the same order every run.

        `cure` says what to do about a node that does not understand the greeting.
        """
        federation, greetings = self.federation, dict[int, Reply]()
        deadline = time.monotonic() + federation.timeout
        while len(greetings) < max(wanted, len(federation.online)):
            if time.monotonic() > deadline:
                raise RunError(
                    f"Only {len(greetings)} of {wanted} nodes answered. Start the others."
                )
            federation.push(map(self._greet, federation.arrivals()))
            time.sleep(0.02)
            for _, response in federation.pull():
                if response.error is not None and response.node not in federation.online:
                    continue
                if (reply := _read(response)) is None:
                    cause = response.error or "no error"
                    raise InputError(f"A node did not answer as an FJ-DGD node ({cause}). {cure}")
                self._pass_on_notes(reply, reply.name or str(response.node))
                greetings[response.node], wanted = reply, reply.partitions or wanted
        members = [Member(node, greeting) for node, greeting in greetings.items()]
        name, count = Counter(member.name for member in members).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} nodes are called {name!r}. Give each its own name or partition-id."
            )
        by_name = {member.name: member for member in members}
        self._first_names = set(by_name)
        return [by_name[name] for name in in_order(by_name)]

    def usable_transport(self, settings: Settings, members: Sequence[Member]) -> Settings:
        """On direct links nodes wait for each other, so all must run at once."""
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
        self.plan, self.members = plan, members
        self._member_of = np.empty(len(plan.names), np.int64)
        for number, (member, agents) in enumerate(zip(members, blocks, strict=True)):
            self._member_of[agents] = number
            member.agents = agents
            member.hears = plan.network.around(agents) if uses_graph(plan.rule) else agents[:0]
        if plan.settings.transport == "direct":
            self._stopper = Stopper()
            self.setup.stop = self._stopper.order

    def expect_messages(self, width: int, dtype: torch.dtype, has_count: bool) -> None:
        self.width, self.codec = width, codec_of(self.plan.settings, width, dtype, has_count)

    @property
    def edges_cross_nodes(self) -> bool:
        return any(len(member.hears) for member in self.members)

    def instruct(self, requests: Mapping[Member, Request], **order: Any) -> list[Request]:
        """Add an instruction and its mail to each request, for the nodes that can be asked."""
        self._instruction, self.asked = Instruction(**order), requests
        plan = self.plan.to_json() if not all(member.has_setup for member in requests) else ""
        return [self._request(member, plan) for member in requests if self._is_due(member.node)]

    def exchange(self, requests: Iterable[Request]) -> list[Response]:
        if not (self._stopper and self._instruction.until):
            return self.federation.exchange(requests, self._greet, self._readmit)
        try:  # The nodes are on links, and may be for hours.
            return self.federation.exchange(
                requests, self._greet, self._readmit, self._end_on_failure, self._lag
            )
        except BaseException:  # Flower ends a stopped run with SystemExit.
            self._stop_nodes()
            raise

    def ask(self, members: Iterable[Member] | None = None, **order: Any) -> list[Answer]:
        asked = self.members if members is None else members
        return self.send({member: Request(member.node, RecordDict()) for member in asked}, **order)

    def send(self, requests: Mapping[Member, Request], **order: Any) -> list[Answer]:
        return self.answers(self.exchange(self.instruct(requests, **order)))

    def answers(self, responses: Iterable[Response]) -> list[Answer]:
        """Read the responses to the last instruction, in the order of the members."""
        by_node = {response.node: response for response in responses}
        self.errors = [r.error for r in by_node.values() if r.error is not None]
        answers = []
        for member in self.asked:
            if member.node in by_node and (reply := _read(by_node[member.node])):
                self._pass_on_notes(reply, member.name)
                answers.append(Answer(member, reply, by_node[member.node]))
                member.has_setup, member.delivery = reply.has_state, None
                member.reached, member.holds = reply.round or member.reached, reply.holds
                self.traffic["carried-bytes"] += reply.sent_bytes
                self.traffic["reused-messages"] += reply.reused
            else:
                member.reset(self.plan.settings.num_rounds)
        return sorted(answers, key=lambda answer: answer.member.agents[0])

    def require_quorum(self, answers: list[Answer]) -> None:
        """A node counts as live until it is silent, or fails to train several times in a row."""
        trained = {answer.member for answer in answers if not answer.reply.problem}
        for answer in answers:
            answer.member.failures = 0 if answer.member in trained else answer.member.failures + 1
        tolerated = {a.member for a in answers if a.member.failures < MOST_FAILURES}
        self._failing = (self._failing | self.asked.keys()) - tolerated
        self._has_trained |= bool(trained)
        live = len(self.members) - len(self._failing) if self._has_trained else 0
        least = self.plan.settings.min_live_fraction
        if not live or live < least * len(self.members):
            problems = [answer.reply.problem for answer in answers if answer.reply.problem]
            cause = next(iter(problems + self.errors), "the others are silent or offline")
            if self._failing - {answer.member for answer in answers}:
                self._stop_nodes()
            cure = f"Bring them back, or lower min-live-fraction from {least:g}."
            if len(problems) == len(self._failing) or (problems and not self._has_trained):
                cure = f"Mend that in the train function.\n{self.trace}".strip()
            raise RunError(
                f"Only {live} of {len(self.members)} nodes are still training ({cause}). {cure}"
            )

    def relay(self, round: int, answers: list[Answer]) -> None:
        """File a round's mail. Each exchange but the last is carried out here and now."""
        asked = list(self.asked)
        self._file_mail(round, 1, asked, answers)
        for exchange in range(2, exchanges_of(self.plan.settings) + 1):
            answers = self.ask([a.member for a in answers], begin=round, exchange=exchange)
            self._file_mail(round, exchange, asked, answers)

    def broadcast(self, round: int, model: Mailbox) -> None:
        """Have a server baseline's model delivered to every node, in place of its mail."""
        for member in self.members:
            member.delivery = Delivery(round, 1, model)

    def welcome_back(self) -> None:
        """Readmit restarted nodes, where someone else's loop does the exchanges."""
        greetings = map(self._greet, self.federation.arrivals())
        self.asked = {}
        for response in self.federation.exchange(greetings, self._greet, self._readmit):
            self._readmit(response)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=1)

    @property
    def is_simulated(self) -> bool:
        return all(member.greeting.is_simulated for member in self.members)

    @cached_property
    def _lag(self) -> float:
        """Nodes keep in step only if they wait for each other, along a path of links."""
        nodes = Network(len(self.members), [self._member_of[self.plan.network.edges]])
        keep_in_step = self.plan.settings.stragglers == "wait" and nodes.count_components() == 1
        return 1 if keep_in_step else math.inf

    def _is_due(self, node: int) -> bool:
        """A node that was late sits out some rounds, but not the gathering of its results."""
        is_last_call = self._instruction.finish and not self.federation.is_gone(node)
        return is_last_call or self.federation.is_due(node)

    def _end_on_failure(self, response: Response) -> None:
        for member in self.asked:
            if member.node == response.node and (reply := _read(response)) and reply.failure:
                self._pass_on_notes(reply, member.name)

    def _stop_nodes(self) -> None:
        if self._stopper and self.federation.is_in_touch():
            self._stopper.stop([m.greeting.contact for m in self.members if m.greeting.contact])

    def _file_mail(
        self, round: int, exchange: int, asked: list[Member], answers: list[Answer]
    ) -> None:
        """The message of a node that was not asked stays. That of a silent one is lost."""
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
        present = {agent for member in asked for agent in member.agents.tolist()}
        for member in asked:
            hears = member.hears.tolist()
            stale = sorted(set(hears) - present) if self.plan.settings.correction else []
            absent = [agent for agent in hears if agent not in self.have_trained]
            member.delivery = Delivery(round, exchange, self.mailbox.sent_by(hears), absent, stale)

    def _request(self, member: Member, plan: str) -> Request:
        request = self.asked[member]
        content, details = RecordDict(dict(request.content)), dict[str, Any]()
        details |= {"restore": member.restore, "reached": member.reached}
        if self.codec and self.carries_mail:
            details["holds"] = tags_of(self.mailbox.sent_by(member.agents.tolist()).copies())
        if delivery := member.delivery:
            senders, mail = self._packed(delivery.mail, member)
            content[MAIL] = mail
            self.traffic["carried-bytes"] += sum(len(array.data) for array in mail.values())
            details |= {"mail_for": delivery[:2], "senders": senders, "absent": delivery.absent}
            details["stale"] = list(delivery.stale)
        if not member.has_setup:
            own = {"plan": plan, "agents": member.agents.tolist(), "peers": self._peers(member)}
            details["setup"] = self.setup.model_copy(update=own | {"settings": {}})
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
        """Give a restarted node its place again, and the instruction that it missed."""
        greeting, node = _read(response), response.node
        if not greeting or not greeting.is_greeting or greeting.failure:
            return None
        name = greeting.name or str(node)
        member = next((member for member in self.members if member.name == name), None)
        if not member and name not in self._first_names:
            self.note(
                f"Node {name!r} has connected after the start, so it has no place in the graph and "
                "does not train. To wait for it, raise min_available_nodes, or min-nodes in the "
                "built-in app."
            )
        # On direct links only the node that holds the member's key can have its contact.
        if not member or (member.node != node and greeting.contact != member.greeting.contact):
            return None
        if member.node != node and not (greeting.contact or self.federation.is_gone(member.node)):
            self.federation.online.discard(node)  # Greet it again, until the place is free.
            return None
        before, member.node = member.node, node
        member.reset(self.plan.settings.num_rounds)
        self.note(f"Node {member.name!r} has rejoined.")
        return (
            (before, self._request(member, self.plan.to_json())) if member in self.asked else None
        )

    def _pass_on_notes(self, reply: Reply, name: str) -> None:
        """A node's failure ends the run."""
        for note in reply.notes:
            self.note(note)
        if reply.problem:
            self.trace = self.trace or reply.trace
            self.note(f"Node {name!r} could not train: {reply.problem}")
        if reply.failure:
            is_own = self.setup.settings.get("dataset") == "private"
            text = f"Node {name!r}: {reply.failure}" if is_own else reply.failure
            raise InputError(text) if reply.is_bad_input else RunError(text)


def _read(response: Response) -> Reply | None:
    try:
        return Reply.read(response.content)
    except (KeyError, ValidationError):
        return None
