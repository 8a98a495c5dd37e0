"""The fleet of Flower's nodes: how a round is sent to them, for a built-in task or for an app."""

import time
import warnings
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.apps.records import to_tensors
from flwr_fjdgd.clients.parts.catalog import rule_of, transport_of
from flwr_fjdgd.clients.parts.usage import RunKind
from flwr_fjdgd.clients.task_node import TABLES as COLUMNS
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.updates.grouping import SKETCH_WIDTH
from flwr_fjdgd.errors import RunError, listing
from flwr_fjdgd.flower.commands import (
    TABLES,
    Command,
    Description,
    Sketch,
    Sketches,
    SkipLocal,
    Step,
    Train,
)
from flwr_fjdgd.flower.connection import Request
from flwr_fjdgd.flower.server import baselines
from flwr_fjdgd.flower.server.link_router import LinkRouter
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.membership import MOST_FAILURES, Membership
from flwr_fjdgd.flower.server.relay_router import RelayRouter
from flwr_fjdgd.flower.server.roster import Roster
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.runs.fleet import Fleet
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.summarizing import Columns, RunFacts, summarize_run
from flwr_fjdgd.runs.summary import Results
from flwr_fjdgd.settings.model import Settings


class Timing(NamedTuple):
    rounds: int
    seconds: float
    evaluating: float  # The part of `seconds` spent on evaluation.


class RemoteFleet(Fleet):
    """Flower's nodes as a fleet. `TaskFleet` and `AppFleet` say what the nodes train.

    A round is split into `begin_round`, which makes the requests, and `end_round`, which takes the
    answers, since an app's own loop may be the one that sends them.
    """

    least_nodes: int
    cure: str  # The advice to give if a node does not understand the greeting.
    kind: RunKind
    why_graph_is_fixed = ""  # Why no node can join or leave, whatever the graph.
    round = 0
    is_done = False

    def __init__(
        self, settings: Settings, session: Session, roster: Roster, folder: Path | None
    ) -> None:
        """Prepare a run. `folder` is where the server keeps what a resumed run needs."""
        self.settings, self.session, self.roster, self.folder = settings, session, roster, folder
        self.membership = Membership(self)
        self.examples = np.zeros(0)  # Each agent's number of examples, as last reported.
        self.timings: list[Timing] = []
        self.asked: dict[Member, Request] = {}  # The requests of the round under way.
        self.started = 0.0  # When the round under way began.
        self.curves: defaultdict[Member, list[Tensor]] = defaultdict(list)
        self._failing: set[Member] = set()
        self._has_trained = False

    def expected_nodes(self, greeted: list[Member]) -> list[str]:
        """Return the names of the nodes that the run expects, or [] if any nodes will do."""
        return []

    def refusal(self, newcomer: Member) -> str:
        """Return why a node cannot join, or "" if it can."""
        return ""

    @abstractmethod
    def agents_of_newcomer(self, newcomer: Member, taken: list[str]) -> list[str]:
        """Return the names of the agents that a node brings."""

    @abstractmethod
    def prepare_newcomers(self, arrivals: list[Member]) -> None:
        """Prepare the nodes that have just joined the run."""

    @abstractmethod
    def place(self, members: list[Member]) -> tuple[Plan, list[Indices]]:
        """Assign the graph's agents to nodes. Return the run's `Plan`, and each node's agents."""

    @abstractmethod
    def prepare(self) -> int:
        """Get the nodes ready, and return the round from which to go on."""

    @property
    @abstractmethod
    def facts(self) -> RunFacts: ...

    @property
    def plan(self) -> Plan:
        return self.session.plan

    @property
    def relays(self) -> bool:
        """Whether the server asks for the agents' messages in every round."""
        is_needed = (
            self.session.edges_cross_nodes or self.kind.is_app or self.plan.rule.needs_server
        )
        return is_needed and not isinstance(self.session.router, LinkRouter)

    def open(self) -> None:
        """Greet the nodes, give them their agents, and find the round from which to go on."""
        session = self.session
        members = self.membership.founders(session.greet_nodes(self.least_nodes, self.cure))
        self._seat(members)
        if fault := session.router.check():
            self._fall_back(fault)
            self._seat(members)
        self._founders = len(session.present)
        self.round = self.prepare()
        self.is_simulated = session.is_simulated
        self.membership.begin()

    def _seat(self, members: list[Member]) -> None:
        plan, blocks = self.place(members)
        self.session.assign(plan, members[: len(blocks)], blocks)

    def _fall_back(self, why: str) -> None:
        self.session.note(f"{why} So the run uses the relay, where the server sees shared models.")
        self.settings = self.settings.replace(transport="relay", stragglers="wait")

    def settle_transport(self, members: Sequence[Member]) -> Settings:
        """Give the session its router, and return the settings with the transport that is used.

        Nodes that reach each other wait for each other, so all must be able to run at once.
        """
        session, transport = self.session, transport_of(self.settings)
        if session.router.is_in_memory:
            return self.settings.replace(transport="relay", stragglers="wait")
        session.router = RelayRouter(session)
        if not transport.is_relayed and rule_of(self.settings).needs_server:
            self._fall_back(f"{self.settings.flat()['algorithm']} needs its server.")
        if transport_of(self.settings).is_relayed:
            return self.settings
        at_once = min(member.greeting.nodes_at_once or len(members) for member in members)
        if at_once >= len(members):
            contacts = [each.greeting.contact for each in members if each.greeting.contact]
            session.router = LinkRouter(session, transport, contacts)
            return self.settings
        session.note(
            f"This simulation runs {at_once} of its {len(members)} nodes at a time, so they cannot "
            "use links. The relay carries their messages instead, with the same result. "
            f'For links, add --federation-config "client-resources-num-cpus=1 '
            f'init-args-num-cpus={len(members)}". Flower allows at most 4 more nodes than cores.'
        )
        return self.settings.replace(transport="relay")

    def skip_local_training(self, skips: list[bool]) -> None:
        self.session.ask(SkipLocal(skips=skips))

    def sketches(self) -> Mapping[int, list[float]]:
        return {
            agent: row
            for answer in self.session.ask(Sketch())
            for agent, row in answer.reply.result(Sketches).by_agent.items()
            if agent in answer.member.agents and len(row) == SKETCH_WIDTH
        }

    def regroup(self, groups: list[str]) -> None:
        session = self.session
        present = np.sort(np.concatenate([member.agents for member in session.present]))
        plan = self.plan.in_groups(groups, present)
        session.assign(plan, session.members, [member.agents for member in session.members])

    def begin_round(
        self,
        round: int,
        requests: Mapping[Member, Request],
        then: Sequence[Command] = (),
        returns_arrays: bool = False,
    ) -> list[Request]:
        """Return the `requests` with the command to train in `round`, or up to it, and any others.

        It may be called several times in a round, each time for some of the nodes.
        """
        if not self.asked:
            self.session.router.check()
            self.started = time.perf_counter()
        self.asked |= requests
        train = (
            Step(round=round, returns_arrays=returns_arrays) if self.relays else Train(until=round)
        )
        return self.session.with_commands(requests, train, *then)

    def end_round(self, round: int, answers: list[Answer]) -> None:
        """Check that enough nodes have trained, and pass their messages on."""
        session, round = self.session, self.session.router.paused_at or round
        session.asked, self.asked = self.asked, {}
        resting = [m for m in session.present if m not in session.asked and not m.is_new]
        self.require_quorum(answers)
        self.count_examples((answer.member, answer.trained.examples) for answer in answers)
        for answer in answers:
            if (rows := tables_in(answer).get("metrics")) is not None:
                self.curves[answer.member].append(rows)
        if done := [answer.reply.round for answer in answers if answer.trained.is_done]:
            self.is_done, round = True, done[0]
        elif self.relays:
            session.router.pass_on(round, answers)
        if self.plan.rule.needs_server:
            self._serve_baseline(round, resting)
        evaluating = max((answer.trained.evaluation_seconds for answer in answers), default=0.0)
        seconds = time.perf_counter() - self.started
        self.timings.append(Timing(round - self.round, seconds, evaluating))
        self.round = round

    def require_quorum(self, answers: list[Answer]) -> None:
        """Raise a `RunError` if live nodes fall below `min_live_fraction` of the initial number.

        A node counts as live until it stops answering, or fails to train several times in a row.
        """
        session = self.session
        trained = {answer.member for answer in answers if not answer.reply.problem}
        for answer in answers:
            answer.member.failures = 0 if answer.member in trained else answer.member.failures + 1
        answered = {answer.member for answer in answers}
        for member in session.asked:
            member.silences = 0 if member in answered else member.silences + 1
        tolerated = {member for member in answered if member.failures < MOST_FAILURES}
        self._failing = (self._failing | session.asked.keys()) - tolerated
        self._has_trained |= bool(trained)
        live = len(set(session.present) - self._failing) if self._has_trained else 0
        least = self.plan.settings.min_live_fraction
        if not live or live < least * self._founders:
            problems = [answer.reply.problem for answer in answers if answer.reply.problem]
            cause = next(iter(problems + session.errors), "the others are silent or offline")
            if self._failing - answered:
                session.router.stop_nodes()
            cure = f"Bring them back, or lower min-live-fraction from {least:g}."
            if problems and (len(problems) == len(self._failing) or not self._has_trained):
                cure = f"Mend that in the train function.\n{session.trace}".strip()
            raise RunError(
                f"Only {live} of {self._founders} nodes are still training ({cause}). {cure}"
            )

    def common_checkpoint(self, described: Mapping[Member, Description]) -> int:
        """Choose the round to resume from, have every node restore it, and return it."""
        # A node keeps two checkpoints. With fewer, it has dropped none, so it can also start over.
        kept = [each.checkpoints for each in described.values()]
        saved = [{*rounds, *([0] if len(rounds) < 2 else [])} for rounds in kept]
        common, newest = set.intersection(*saved), max(set.union(*saved))
        start = max(common - {0} if all(kept) else common, default=newest)
        if newest and not start:
            warnings.warn("Not every node has a checkpoint, so all start over.", stacklevel=1)
        if behind := [
            m.name for m, rounds in zip(described, saved, strict=True) if start not in rounds
        ]:
            warnings.warn(
                f"The nodes {listing(behind)} have no checkpoint of round {start}, "
                "so they skip there from the last they have.",
                stacklevel=1,
            )
        for member in described:
            member.restore = start
        return start

    def count_examples(self, counts: Iterable[tuple[Member, list[float]]]) -> None:
        self.examples = np.pad(self.examples, (0, len(self.plan.names) - len(self.examples)))
        for member, examples in counts:
            if examples:
                self.examples[member.agents] = examples

    def results(
        self,
        answers: list[Answer],
        models: dict[str, Tensor],
        model_agents: list[int],
        scores: Mapping[str, Columns] | None = None,
    ) -> Results:
        """Summarize the run from the nodes' result tables and the server's own, in `scores`."""
        session, finished = self.session, {answer.member for answer in answers}
        self.membership.warn_of_late_nodes()
        lost = [member for member in session.members if member not in finished]
        tables = {
            name: [torch.empty(0, len(columns), dtype=torch.float64)]
            for name, columns in COLUMNS.items()
        }
        for answer in answers:
            for name, rows in tables_in(answer).items():
                tables[name].append(rows)
        tables["metrics"] += [rows for member in lost for rows in self.curves[member]]
        joined = {name: torch.cat(parts) for name, parts in tables.items()} | dict(scores or {})
        plan, seconds = self.plan.changed(num_rounds=self.round), self._seconds_per_round()
        results = summarize_run(
            plan, self.facts, joined, models, seconds, session.notes, model_agents
        )
        results.summary.carried_bytes = session.carried_bytes
        results.summary.reused_messages = session.reused_messages
        if pairs := session.router.pairs:
            results.summary.links = [pair.stored() for pair in pairs.values()]
        results.summary.lost_agents = [plan.names[a] for member in lost for a in member.agents]
        return results

    def _serve_baseline(self, round: int, resting: list[Member]) -> None:
        """Aggregate the global model of a baseline such as FedAvg, and queue it for all nodes.

        `resting` are the nodes that were not sampled this round.
        """
        session = self.session
        drawn = (agent for member in session.asked for agent in member.agents.tolist())
        model = baselines.aggregate(
            self.plan, round, session.last_messages.sent_by(drawn), self.examples
        )
        if resting:
            session.ask(Step(round=round, skips_training=True), members=resting)
        session.router.broadcast(round, model)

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
