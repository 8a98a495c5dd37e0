"""The built-in task on Flower, whose nodes host blocks of agents and score them themselves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from flwr.app import RecordDict
from flwr.serverapp import Grid
from torch import Tensor

from flwr_fjdgd.apps.records import to_tensors
from flwr_fjdgd.clients.parts.derived import chooses_by_peers, sends_count
from flwr_fjdgd.clients.parts.usage import TASK_ON_FLOWER
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.learning.capabilities import TASK_CAPABILITIES
from flwr_fjdgd.errors import InputError, RunError, listing
from flwr_fjdgd.flower.commands import (
    MODELS,
    TABLES,
    Collect,
    Command,
    Description,
    Save,
    Score,
    SetStubbornness,
    Setup,
    Survey,
)
from flwr_fjdgd.flower.connection import GridConnection, Request
from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.fleet import RemoteFleet, tables_in
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.membership import HOW_TO_WAIT
from flwr_fjdgd.flower.server.roster import Roster
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.results.earlier import keep_results
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.data import encoding_of
from flwr_fjdgd.runs.driver import OnProgress, RunDriver
from flwr_fjdgd.runs.fleet import CandidateScores
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan, with_steps
from flwr_fjdgd.runs.summarizing import RunFacts, metric_rows
from flwr_fjdgd.runs.summary import Results, Row
from flwr_fjdgd.runs.watching import Watcher
from flwr_fjdgd.settings.model import Settings

SETUP_SECONDS = 3600.0
STRETCH_SECONDS = 5.0  # How long a node that needs no relay trains between reports.
SCORING_SECONDS = 60.0  # How much later than another a node may deliver its final scores.


def run_task(
    settings: Settings,
    folder: RunFolder,
    grid: Grid,
    on_progress: OnProgress,
    notes: Sequence[str] = (),
) -> Run:
    """Train the built-in task on the grid's nodes. `notes` go into the summary at the end."""
    watcher = Watcher(settings, folder.path)
    fleet = TaskFleet(folder.as_begun(settings), folder, grid)
    fleet.open()
    keep_results(folder.path, unless_round=settings.num_rounds)
    folder.remember(fleet.settings)
    results = RunDriver(fleet, on_progress, watcher).run()
    results.summary.add_notes(notes)
    return results.to_run()


class TaskFleet(RemoteFleet):
    """Flower's nodes, training the built-in task that the settings describe.

    They agree on the encoding of their tables, the step size and the round to start from.
    """

    cure = "Install flwr-fjdgd where it runs."
    kind = TASK_ON_FLOWER

    def __init__(self, settings: Settings, folder: RunFolder, grid: Grid) -> None:
        setup = Setup(key=folder.key, folder=str(folder.checkpoints), settings=settings.flat())
        session = Session(Dispatcher(GridConnection(grid), SETUP_SECONDS, SETUP_SECONDS), setup)
        super().__init__(settings, session, Roster.load(folder.checkpoints), folder.checkpoints)
        self.least_nodes = max(1, settings.min_nodes)
        if settings.dataset != "private":
            self.why_graph_is_fixed = f"the other nodes host all agents. {HOW_TO_WAIT[:-1]}"
        self._stretch = 1  # The rounds for one command, if the nodes need no relay.
        self._progress = (0, 100) if settings.tune else None  # If it is not counted in rounds.
        self._chosen: list[float] = []
        self._collected: list[Answer] = []  # If the results have come with the last round.

    def progress(self, last: int) -> tuple[int, int]:
        return self._progress or (self.round, last)

    def train(self, until: int) -> int:
        session = self.session
        self.membership.update()
        if self.relays:
            self._play(self.round + 1)
        elif session.is_simulated or not session.edges_cross_nodes:
            self._play(min(self.round + self._stretch, until))
            growth = min(20, STRETCH_SECONDS / self.timings[-1].seconds)
            self._stretch = max(1, int(self._stretch * growth))
        else:  # A deployed command is slow to start, so one does all that it can.
            session.dispatcher.timeout = math.inf
            self._allow_for_scoring()
            if self.settings.track != "none" and (every := self.settings.eval_every):
                until = min(until, (self.round // every + 1) * every)
            if until < self.settings.num_rounds or chooses_by_peers(
                self.settings, self.capabilities
            ):
                self._play(until, Save())
            else:
                answers = self._play(until, Collect(), Save(is_final=True))
                is_cut = session.router.paused_at or any(a.trained.lost_hub for a in answers)
                self._collected = [] if is_cut else answers
        return self.round

    def scores_after(self, round: int) -> list[Row]:
        tables = [each for own in self.curves.values() for each in own[-1:] if len(each)]
        rows = torch.cat(tables or [torch.empty(0, 1)])
        return metric_rows(rows[rows[:, 0] > round], self.plan.names, self.facts)

    def save(self) -> None:
        self._allow_for_scoring()
        self.session.ask(Save(is_final=True))

    def score(self) -> CandidateScores:
        self._allow_for_scoring()
        curves = [tables_in(answer)["trade-off"] for answer in self.session.ask(Score())]
        return CandidateScores.of(curves, len(self.plan.names), bool(self.facts.classes))

    def set_stubbornness(self, values: list[float]) -> None:
        self._chosen = values

    def collect(self, is_final: bool) -> Results:
        if not (answers := self._collected):
            self._allow_for_scoring()
            chosen = SetStubbornness(values=self._chosen)
            answers = self.session.ask(chosen, Collect(), Save(is_final=is_final))
            self.require_quorum(answers)
        finished = [answer for answer in answers if TABLES in answer.content]
        return self.results(finished, *_stacked_models(answers))

    def _play(self, round: int, *then: Command) -> list[Answer]:
        session = self.session
        requests = {member: Request(member.node, RecordDict()) for member in session.present}
        answers = session.answers(session.router.exchange(self.begin_round(round, requests, then)))
        self.end_round(round, answers)
        self._progress = answers[0].trained.progress if answers else self._progress
        return answers

    def _allow_for_scoring(self) -> None:
        self.session.dispatcher.patience = self.settings.neighbor_timeout + SCORING_SECONDS

    @property
    def facts(self) -> RunFacts:
        return self._facts

    def place(self, members: list[Member]) -> tuple[Plan, list[Indices]]:
        settings = self.settings
        if missing := [member.name for member in members if member.is_away]:
            raise InputError(
                f"Cannot resume without the nodes {listing(missing)}, whose tables the run began "
                "with. Start them, and raise min-nodes to wait for them."
            )
        names = [str(agent) for agent in range(settings.num_agents)]
        if settings.is_table:
            names = self._agree_on_tables(members)
        members = members[: len(names)]
        settings = self.settle_transport(members)
        blocks: list[Indices] = np.array_split(np.arange(len(names)), len(members))
        if settings.dataset == "private":
            blocks = [
                np.array(find_agents(member.greeting.agents, names, "A node")) for member in members
            ]
        plan = make_plan(settings, names, not settings.is_table, len(members), self.kind)
        return plan, blocks

    def refusal(self, newcomer: Member) -> str:
        if taken := set(newcomer.greeting.agents) & set(self.session.plan.names):
            return f"another node holds its agent {min(taken)!r}. Rename one"
        try:
            self._encoding([self.session.members[0], newcomer])
        except InputError as error:
            return str(error).removesuffix(".")
        return ""

    def agents_of_newcomer(self, newcomer: Member, taken: list[str]) -> list[str]:
        return newcomer.greeting.agents

    def prepare_newcomers(self, arrivals: list[Member]) -> None:
        """Ask newly joined nodes for their example counts and smoothness constants.

        They keep the run's column encoding and step size, with a warning if the step is too large.
        """
        described = self._survey([member for member in arrivals if not member.is_away])
        for bound in (each.smoothness for each in described.values() if each.smoothness):
            with_steps(self.session.plan, Smoothness(*bound), self.examples)  # Warns.

    def _encoding(self, owners: list[Member]) -> dict[str, Any]:
        profiles = {member.name: member.greeting.profile for member in owners}
        return encoding_of(self.settings, profiles).model_dump()

    def _agree_on_tables(self, members: list[Member]) -> list[str]:
        owners = members if self.settings.dataset == "private" else members[:1]
        self.session.setup.encoding = self._encoding(owners)
        hosts: dict[str, str] = {}
        for member in owners:
            for name in member.greeting.agents:
                if hosts.setdefault(name, member.name) != member.name:
                    raise InputError(
                        f"The nodes {hosts[name]!r} and {member.name!r} both hold agent {name!r}. "
                        "Rename one."
                    )
        return in_order(hosts)

    def prepare(self) -> int:
        """Settle the step size with the nodes, and return the round from which to go on."""
        session, described = self.session, self._survey_everyone()
        settings = self.settings
        self._facts = RunFacts.model_validate(next(iter(described.values())).facts)
        dtype, has_count = getattr(torch, settings.dtype), sends_count(settings, TASK_CAPABILITIES)
        session.expect_messages(self._facts.width, dtype, has_count)
        bounds = [each.smoothness for each in described.values() if each.smoothness]
        smoothness = Smoothness(*np.max(bounds, axis=0).tolist()) if bounds else None
        session.plan = with_steps(session.plan, smoothness, self.examples)
        start = 0
        if settings.resume:  # Nodes can list their checkpoints only once the step size is set.
            was_auto = settings.step_size == "auto"
            start = self.common_checkpoint(self._survey_everyone() if was_auto else described)
        session.dispatcher.patience = self.settings.neighbor_timeout
        return start

    def _survey(self, members: list[Member]) -> dict[Member, Description]:
        answers = self.session.ask(Survey(), members=members)
        described = {answer.member: answer.reply.result(Description) for answer in answers}
        self.count_examples((member, each.examples) for member, each in described.items())
        return described

    def _survey_everyone(self) -> dict[Member, Description]:
        if len(described := self._survey(self.session.present)) < len(self.session.present):
            cause = next(iter(self.session.errors), "it went silent")
            raise RunError(f"A node failed while setting up: {cause}. See its log.")
        return described


def _stacked_models(answers: list[Answer]) -> tuple[dict[str, Tensor], list[int]]:
    """Return the models that the nodes have shared, stacked by agent, and the agents' numbers."""
    sharing = [answer for answer in answers if MODELS in answer.content]
    agents = np.concatenate([np.empty(0, int), *(answer.member.agents for answer in sharing)])
    stacks = [to_tensors(answer.content.array_records[MODELS]) for answer in sharing]
    models = {
        key: torch.cat([s[key] for s in stacks])[agents.argsort()] for key in next(iter(stacks), {})
    }
    return models, sorted(agents.tolist())
