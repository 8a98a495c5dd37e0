"""The server's side of any run on Flower's nodes: a built-in task's, or an app's."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from flwr.app import RecordDict
from torch import Tensor

from flwr_fjdgd.apps.records import TABLES, to_tensors
from flwr_fjdgd.clients.task_node import TABLES as COLUMNS
from flwr_fjdgd.flower.connection import Request
from flwr_fjdgd.flower.server import baselines
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.membership import Membership
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.server.workload import Workload
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.summary import Columns, make_run


class Timing(NamedTuple):
    rounds: int
    seconds: float
    evaluating: float  # The part of `seconds` spent on evaluation.


class Coordinator:
    """The server's driver of a run: it assigns agents to nodes, runs rounds and builds the `Run`.

    A round is split into `instruct`, which makes the requests, and `accept`, which takes the
    answers, since an app's own loop may be the one that sends them.
    """

    def __init__(self, session: Session, workload: Workload) -> None:
        self.session, self.workload = session, workload
        self.membership = Membership(session, workload)
        self.examples = np.zeros(0)  # Each agent's number of examples, as last reported.
        self.round = 0  # The last round accepted.
        self.is_done = False  # The nodes need no more rounds.
        self.timings: list[Timing] = []
        self.asked: dict[Member, Request] = {}  # The requests of the round under way.
        self.started = 0.0  # When the round under way began.
        self._curves: defaultdict[Member, list[Tensor]] = defaultdict(list)

    @property
    def relays(self) -> bool:
        """Whether the server has to carry the agents' messages in every round."""
        session = self.session
        is_needed = session.edges_cross_nodes or self.workload.has_message_each_round
        is_relayed = is_needed and session.plan.settings.transport == "relay"
        return is_relayed or session.plan.rule.needs_server

    def open(self) -> None:
        session, workload = self.session, self.workload
        members = self.membership.founders(session.greet_nodes(workload.least_nodes, workload.cure))
        plan, blocks = workload.place(members)
        session.assign(plan, members[: len(blocks)], blocks)
        self.round = workload.prepare()
        self.membership.begin(self.round)

    def update_members(self) -> None:
        """Let nodes join and leave. Call this before each round's nodes are sampled."""
        self.membership.update(self.round)

    def instruct(
        self, round: int, requests: Mapping[Member, Request] | None = None, **order: object
    ) -> list[Request]:
        """Return the training requests of a round, for all nodes or for those in `requests`.

        It may be called several times in a round, each time for some of the nodes.
        """
        if requests is None:
            requests = {m: Request(m.node, RecordDict()) for m in self.session.present}
        if not self.asked:
            self.started = time.perf_counter()
        self.asked |= requests
        order["begin" if self.relays else "until"] = round
        return self.session.instruct(requests, **order)

    def accept(self, round: int, answers: list[Answer]) -> None:
        """End a round: check that enough nodes have trained, and pass their messages on."""
        session = self.session
        session.asked, self.asked = self.asked, {}
        resting = [m for m in session.present if m not in session.asked and not m.is_new]
        self.workload.inspect(answers)
        session.require_quorum(answers)
        self.count_examples(answers)
        for answer in answers:
            if (rows := tables_in(answer).get("metrics")) is not None:
                self._curves[answer.member].append(rows)
        if done := [answer.reply.round for answer in answers if answer.reply.is_done]:
            self.is_done, round = True, done[0]
        elif self.relays:
            session.relay(round, answers)
        if session.plan.rule.needs_server:
            self._serve_baseline(round, resting)
        evaluating = max((answer.reply.evaluation_seconds for answer in answers), default=0.0)
        seconds = time.perf_counter() - self.started
        self.timings.append(Timing(round - self.round, seconds, evaluating))
        self.round = round

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Add the time of training outside any round, such as fine-tuning, to the timings."""
        started = time.perf_counter()
        yield
        self.timings.append(Timing(0, time.perf_counter() - started, 0.0))

    def count_examples(self, answers: Iterable[Answer]) -> None:
        self.examples = np.pad(
            self.examples, (0, len(self.session.plan.names) - len(self.examples))
        )
        for answer in answers:
            if answer.reply.examples:
                self.examples[answer.member.agents] = answer.reply.examples

    def collect(
        self,
        answers: list[Answer],
        models: dict[str, Tensor],
        model_agents: list[int],
        scores: Mapping[str, Columns] | None = None,
    ) -> Run:
        """Build the `Run` from the nodes' result tables and the server's own, in `scores`."""
        session, finished = self.session, {answer.member for answer in answers}
        self.membership.name_the_late()
        lost = [member for member in session.members if member not in finished]
        tables = {
            name: [torch.empty(0, len(columns), dtype=torch.float64)]
            for name, columns in COLUMNS.items()
        }
        for answer in answers:
            for name, rows in tables_in(answer).items():
                tables[name].append(rows)
        tables["metrics"] += [rows for member in lost for rows in self._curves[member]]
        joined = {name: torch.cat(parts) for name, parts in tables.items()}
        plan, facts = session.plan.changed(num_rounds=self.round), self.workload.facts
        seconds, notes = self._seconds_per_round(), session.notes
        run = make_run(
            plan, facts, {**joined, **(scores or {})}, models, seconds, notes, model_agents
        )
        run.summary |= session.traffic
        run.summary["lost-agents"] = [plan.names[a] for member in lost for a in member.agents]
        return run

    def _serve_baseline(self, round: int, resting: list[Member]) -> None:
        """Aggregate the global model of a baseline such as FedAvg, and queue it for all nodes.

        `resting` are the nodes that were not sampled this round.
        """
        session = self.session
        drawn = (agent for member in session.asked for agent in member.agents.tolist())
        mail = session.mailbox.sent_by(drawn)
        model = baselines.aggregate(session.plan, round, mail, self.examples)
        if resting:
            session.ask(resting, begin=round, rests=True)
        session.broadcast(round, model)

    def _seconds_per_round(self) -> float | None:
        """Return the mean time of a round without evaluation, or None if there was no round.

        Nodes may evaluate in turn or at once, so relayed rounds that evaluate are left out.
        """
        timings = self.timings
        if self.relays:
            timings = [timing for timing in timings if not timing.evaluating] or timings
        rounds = sum(timing.rounds for timing in timings)
        seconds = sum(timing.seconds - timing.evaluating for timing in timings)
        return seconds / rounds if rounds else None


def tables_in(answer: Answer) -> dict[str, Tensor]:
    return to_tensors(answer.content.array_records[TABLES]) if TABLES in answer.content else {}
