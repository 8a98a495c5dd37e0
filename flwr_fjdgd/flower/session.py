"""The server's side of a run: who hosts which agents, and what each node is told."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MessageType, RecordDict
from pydantic import ValidationError

from flwr_fjdgd.clients.plan import Plan
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.federation import Federation
from flwr_fjdgd.flower.mailbox import Mailbox
from flwr_fjdgd.flower.records import MAIL, PREFIX, Charter, Instruction, Reply
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.names import in_order


@dataclass
class Seat:
    """A place in the run. A node that restarts under a new id takes its seat again."""

    node: int
    greeting: Reply
    agents: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    hears: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # Agents on other nodes.
    has_charter: bool = False
    restore: int | None = None

    @property
    def name(self) -> str:
        return self.greeting.name or str(self.node)

    def reset(self, last_round: int) -> None:
        """The node may have lost its context, so it gets the charter again, and may restore."""
        self.has_charter, self.restore = False, last_round


@dataclass
class Answer:
    seat: Seat
    reply: Reply
    content: RecordDict


class Session:
    plan: Plan
    mailbox: Mailbox

    def __init__(self, federation: Federation, charter: Charter, start: RecordDict) -> None:
        """`start` holds the records that a node needs along with the charter."""
        self.federation = federation
        self.charter = charter
        self.start = start
        self.seats: list[Seat] = []
        self.notes: list[str] = []
        self.errors: list[str] = []  # Of the latest exchange.
        self._order: tuple[Instruction, RecordDict, str] | None = None

    def roll_call(self, wanted: int, cure: str) -> list[Seat]:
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
            time.sleep(0.1)
            for _, node, message in federation.pull():
                if message.has_error() and node not in federation.online:
                    continue
                if (reply := self._read(message)) is None:
                    cause = _last_line(message.error.reason) if message.has_error() else "no error"
                    raise InputError(f"A node did not answer as an FJ-DGD node ({cause}). {cure}")
                greetings[node] = self._heed(reply, reply.name or str(node))
                wanted = reply.partitions or wanted
        seats = [Seat(node, greeting) for node, greeting in greetings.items()]
        name, count = Counter(seat.name for seat in seats).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} nodes are called {name!r}. Give each its own name or partition-id."
            )
        by_name = {seat.name: seat for seat in seats}
        return [by_name[name] for name in in_order(by_name)]

    def assign(self, plan: Plan, seats: list[Seat], blocks: Iterable[Indices], width: int) -> None:
        self.plan, self.seats, self.mailbox = plan, seats, Mailbox(0, width)
        self._seat_of = np.empty(len(plan.names), np.int64)
        for number, (seat, agents) in enumerate(zip(seats, blocks, strict=True)):
            self._seat_of[agents] = number
            seat.agents, seat.hears = agents, plan.network.around(agents)
            if plan.settings.algorithm == "local" or plan.settings.is_baseline:
                seat.hears = agents[:0]

    @property
    def edges_cross_nodes(self) -> bool:
        return any(len(seat.hears) for seat in self.seats)

    @property
    def relays(self) -> bool:
        """Whether the server has to carry mail in every round."""
        settings = self.plan.settings
        return settings.is_baseline or (self.edges_cross_nodes and settings.transport == "relay")

    def messages(
        self, records: RecordDict | None = None, kind: str = MessageType.TRAIN, **order: Any
    ) -> list[Message]:
        """Write an instruction to each node that can be asked, with its mail enclosed."""
        self._order = Instruction(**order), records or RecordDict(), kind
        plan = self.plan.to_json() if not all(seat.has_charter for seat in self.seats) else ""
        due = [seat for seat in self.seats if self.federation.is_due(seat.node)]
        return [self._message(seat, plan) for seat in due]

    def _message(self, seat: Seat, plan: str) -> Message:
        assert self._order
        instruction, records, kind = self._order
        content = RecordDict(dict(records))
        senders, content[MAIL] = self.mailbox.parcel(seat.hears)
        details = {"mail_round": self.mailbox.round, "senders": senders, "restore": seat.restore}
        if not seat.has_charter:
            own = {"plan": plan, "agents": seat.agents.tolist(), "peers": self._peers(seat)}
            details["charter"] = self.charter.model_copy(update=own | {"settings": {}})
            content.update(self.start)
        content[PREFIX] = instruction.model_copy(update=details).record()
        return Message(content, seat.node, kind)

    def _greet(self, node: int) -> Message:
        instruction = Instruction(charter=self.charter, greet=True)
        return Message(RecordDict({PREFIX: instruction.record()}), node, MessageType.TRAIN)

    def _peers(self, seat: Seat) -> list[Peer]:
        return [
            Peer(
                contact=other.greeting.contact,
                sends=np.intersect1d(seat.hears, other.agents).tolist(),
                needs=np.intersect1d(other.hears, seat.agents).tolist(),
            )
            for other in (self.seats[at] for at in np.unique(self._seat_of[seat.hears]))
            if other.greeting.contact
        ]

    def exchange(self, messages: Iterable[Message]) -> list[Message]:
        replies = self.federation.exchange(messages, self._greet, self._readmit)
        self.errors = [_last_line(m.error.reason) for m in replies.values() if m.has_error()]
        for seat in self.seats:
            if seat.node not in replies or replies[seat.node].has_error():
                seat.reset(self.plan.settings.num_rounds)
        return list(replies.values())

    def _readmit(self, node: int, message: Message) -> tuple[int, Message] | None:
        """Give a restarted node its seat again, and the instruction that the others have."""
        greeting = self._read(message)
        if not greeting or greeting.failure:
            return None
        seat = next((seat for seat in self.seats if seat.name == greeting.name), None)
        # On direct links only the node that holds the seat's key can have its contact.
        if not seat or greeting.contact != seat.greeting.contact:
            return None
        if seat.node != node and not greeting.contact and not self.federation.is_gone(seat.node):
            self.federation.online.discard(node)  # Greet it again, until the seat is free.
            return None
        before, seat.node = seat.node, node
        seat.reset(self.plan.settings.num_rounds)
        self.note(f"Node {seat.name!r} has rejoined.")
        return before, self._message(seat, self.plan.to_json())

    def ask(self, **order: Any) -> list[Answer]:
        return self.answers(self.exchange(self.messages(**order)))

    def answers(self, replies: Iterable[Message]) -> list[Answer]:
        """Read replies, in the order of their seats. A node's failure ends the run."""
        by_node = {message.metadata.src_node_id: message for message in replies}
        answers = []
        for seat in self.seats:
            if seat.node in by_node and (reply := self._read(by_node[seat.node])):
                answers.append(
                    Answer(seat, self._heed(reply, seat.name), by_node[seat.node].content)
                )
                seat.has_charter = not self._order or not self._order[0].survey
        return answers

    def require_quorum(self, answers: list[Answer]) -> None:
        problems = [answer.reply.problem for answer in answers if answer.reply.problem]
        live, least = len(answers) - len(problems), self.plan.settings.min_live_fraction
        if not live or live < least * len(self.seats):
            cause = next(iter(problems + self.errors), "the others are silent or offline")
            raise RunError(
                f"Only {live} of {len(self.seats)} nodes are still training ({cause}). "
                f"Bring them back, or lower min-live-fraction from {least:g}."
            )

    def file_mail(self, round: int, answers: list[Answer]) -> None:
        self.mailbox = Mailbox(round, self.mailbox.width)
        for answer in answers:
            mail = answer.content.array_records.get(MAIL, ArrayRecord())
            self.mailbox.put(answer.seat.agents, mail.get("0"))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warnings.warn(text, stacklevel=1)

    def _heed(self, reply: Reply, name: str) -> Reply:
        for note in reply.notes:
            self.note(note)
        if reply.problem:
            self.note(f"Node {name!r} could not train: {reply.problem}")
        if reply.failure:
            is_own = self.charter.settings.get("dataset") == "private"
            text = f"Node {name!r}: {reply.failure}" if is_own else reply.failure
            raise InputError(text) if reply.is_bad_input else RunError(text)
        return reply

    @staticmethod
    def _read(message: Message) -> Reply | None:
        try:
            return None if message.has_error() else Reply.read(message.content)
        except (KeyError, ValidationError):
            return None


def _last_line(reason: str | None) -> str:
    """Flower wraps an app's error in a traceback."""
    return (reason or "").strip().rpartition("\n")[2][-300:]
