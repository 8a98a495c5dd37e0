"""The built-in task on Flower, whose nodes host blocks of agents and score them themselves."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from flwr.serverapp import Grid
from torch import Tensor

from flwr_fjdgd.apps.records import MODELS, TABLES, Setup, to_tensors
from flwr_fjdgd.clients.parts.derived import chooses_by_peers, sends_count
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.theory import Smoothness
from flwr_fjdgd.core.learning.capabilities import OF_TASK
from flwr_fjdgd.errors import InputError, RunError, listing
from flwr_fjdgd.flower.connection import GridTransport
from flwr_fjdgd.flower.server.dispatcher import Federation
from flwr_fjdgd.flower.server.fleet import Coordinator, tables_in
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.membership import WAIT_FOR_IT
from flwr_fjdgd.flower.server.roster import Roster
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.server.workload import Workload
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.data import encoding_of
from flwr_fjdgd.runs.driver import Interrupted, run_rounds
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan, with_steps
from flwr_fjdgd.runs.summary import Facts, choose_stubbornness
from flwr_fjdgd.settings.model import Settings

SETUP_SECONDS = 3600.0
STRETCH_SECONDS = 5.0  # How long a node that needs no relay trains between reports.
SCORING_SECONDS = 60.0  # How much later than another a node may deliver its final scores.

# Takes the rounds done and the total, and returns whether to go on.
ShowProgress = Callable[[int, int], bool]


def run_task(settings: Settings, folder: RunFolder, grid: Grid, progress: ShowProgress) -> Run:
    """Train the built-in task on the grid's nodes."""
    settings = folder.as_begun(settings)
    coordinator = TaskWorkload(settings, folder, grid).coordinator
    coordinator.open()
    folder.remember(settings)
    session, last = coordinator.session, settings.num_rounds
    stretch = 1  # Rounds per instruction, if the nodes need no relay.
    told: tuple[int, int] | None = None  # Work done and total work, if the nodes report them.

    def play(round: int, **order: bool) -> list[Answer]:
        nonlocal told
        answers = session.answers(session.exchange(coordinator.instruct(round, None, **order)))
        told = next((answer.reply.progress for answer in answers), None)
        coordinator.accept(session.paused_at or round, answers)
        return answers

    def exchange(done: int) -> int:
        nonlocal stretch
        coordinator.update_members()
        play(done + 1 if coordinator.relays else min(done + stretch, last))
        if not coordinator.relays:
            growth = min(20, STRETCH_SECONDS / coordinator.timings[-1].seconds)
            stretch = max(1, int(stretch * growth))
        return coordinator.round

    def goes_on(done: int) -> bool:
        is_untold = settings.tune and not told
        return not coordinator.is_done and progress(
            *(0, 100) if is_untold else told or (done, last)
        )

    def chosen_stubbornness() -> list[float]:
        curves = [tables_in(answer)["trade-off"] for answer in session.ask(score=[])]
        return choose_stubbornness(session.plan, coordinator.workload.facts, curves)

    chooses = chooses_by_peers(settings, OF_TASK)
    # A simulated exchange is cheap, so there the nodes report progress and can be stopped.
    is_one_message = session.edges_cross_nodes and not (coordinator.relays or session.is_simulated)
    if is_one_message:
        session.federation.timeout = math.inf
    else:
        run_rounds(coordinator.round, last, exchange, goes_on)
    session.federation.patience += SCORING_SECONDS
    if is_one_message:  # One instruction runs all rounds, and collects unless λ is to be chosen.
        coordinator.update_members()
        while True:
            answers = play(last, save=True, collect=not chooses, finish=not chooses)
            if not session.paused_at:
                break
            coordinator.update_members()
    elif coordinator.round < last and not coordinator.is_done:
        session.ask(save=True, finish=True)
        raise Interrupted(coordinator.round)
    if chooses or not is_one_message:
        chosen = chosen_stubbornness() if chooses else []
        answers = session.ask(save=True, collect=True, finish=True, stubbornness=chosen)
        session.require_quorum(answers)
    progress(*told or (last, last))
    finished = [answer for answer in answers if TABLES in answer.content]
    return coordinator.collect(finished, *_stacked_models(answers))


class TaskWorkload(Workload):
    """The built-in task that the settings describe, as a workload.

    Its nodes agree on the encoding of their tables, the step size and the round to start from.
    """

    cure = "Install flwr-fjdgd where it runs."

    def __init__(self, settings: Settings, folder: RunFolder, grid: Grid) -> None:
        self.settings, self.least_nodes = settings, max(1, settings.min_nodes)
        setup = Setup(key=folder.key, folder=str(folder.checkpoints), settings=settings.flat())
        federation = Federation(GridTransport(grid), SETUP_SECONDS, SETUP_SECONDS)
        self._session = Session(federation, setup)
        self.folder, self.roster = folder.checkpoints, Roster.load(folder.checkpoints)
        if settings.dataset != "private":
            self.why_fixed = f"the other nodes host all agents. {WAIT_FOR_IT[:-1]}"
        self.coordinator = Coordinator(self._session, self)

    @property
    def facts(self) -> Facts:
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
        settings = self._session.usable_transport(settings, members)
        blocks: list[Indices] = np.array_split(np.arange(len(names)), len(members))
        if settings.dataset == "private":
            blocks = [
                np.array(find_agents(member.greeting.agents, names, "A node")) for member in members
            ]
        plan = make_plan(settings, names, can_rename=not settings.is_table, nodes=len(members))
        return plan, blocks

    def refusal(self, newcomer: Member) -> str:
        if taken := set(newcomer.greeting.agents) & set(self._session.plan.names):
            return f"another node holds its agent {min(taken)!r}. Rename one"
        try:
            self._encoding([self._session.members[0], newcomer])
        except InputError as error:
            return str(error).removesuffix(".")
        return ""

    def agents_on(self, newcomer: Member, taken: list[str]) -> list[str]:
        return newcomer.greeting.agents

    def welcome(self, arrivals: list[Member]) -> None:
        """Ask newly joined nodes for their example counts and smoothness constants.

        They keep the run's column encoding and step size, with a warning if the step is too large.
        """
        answers = self._session.ask([m for m in arrivals if not m.is_away], survey=True)
        self.coordinator.count_examples(answers)
        for bound in (answer.reply.smoothness for answer in answers if answer.reply.smoothness):
            with_steps(self._session.plan, Smoothness(*bound), self.coordinator.examples)  # Warns.

    def _encoding(self, owners: list[Member]) -> dict[str, Any]:
        profiles = {member.name: member.greeting.profile for member in owners}
        return encoding_of(self.settings, profiles).model_dump()

    def _agree_on_tables(self, members: list[Member]) -> list[str]:
        owners = members if self.settings.dataset == "private" else members[:1]
        self._session.setup.encoding = self._encoding(owners)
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
        session, answers = self._session, self._ask_everyone()
        settings = self.settings
        self._facts = Facts.model_validate(answers[0].reply.facts)
        dtype, has_count = getattr(torch, settings.dtype), sends_count(settings, OF_TASK)
        session.expect_messages(self._facts.width, dtype, has_count)
        self.coordinator.count_examples(answers)
        bounds = [answer.reply.smoothness for answer in answers if answer.reply.smoothness]
        smoothness = Smoothness(*np.max(bounds, axis=0).tolist()) if bounds else None
        session.plan = with_steps(session.plan, smoothness, self.coordinator.examples)
        start = 0
        if settings.resume:  # Nodes can list their checkpoints only once the step size is set.
            was_auto = settings.step_size == "auto"
            start = self._common_checkpoint(self._ask_everyone() if was_auto else answers)
        session.federation.patience = self.settings.neighbor_timeout
        return start

    def _ask_everyone(self) -> list[Answer]:
        session = self._session
        answers = session.ask(survey=True)
        if len(answers) < len(session.present):
            cause = next(iter(session.errors), "it went silent")
            raise RunError(f"A node failed while setting up: {cause}. See its log.")
        return answers

    def _common_checkpoint(self, answers: list[Answer]) -> int:
        """Choose the round to resume from, have every node restore it, and return it."""
        # A node keeps two checkpoints. With fewer, it has dropped none, so it can also start over.
        saved = [
            {*a.reply.checkpoints, *([0] if len(a.reply.checkpoints) < 2 else [])} for a in answers
        ]
        common, newest = set.intersection(*saved), max(set.union(*saved))
        is_saved_by_all = all(a.reply.checkpoints for a in answers)
        start = max(common - {0} if is_saved_by_all else common, default=newest)
        if newest and not start:
            warnings.warn("Not every node has a checkpoint, so all start over.", stacklevel=1)
        if behind := [
            a.member.name for a, rounds in zip(answers, saved, strict=True) if start not in rounds
        ]:
            warnings.warn(
                f"The nodes {listing(behind)} have no checkpoint of round {start}, "
                "so they skip there from the last they have.",
                stacklevel=1,
            )
        for answer in answers:
            answer.member.restore = start
        return start


def _stacked_models(answers: list[Answer]) -> tuple[dict[str, Tensor], list[int]]:
    """Return the models that the nodes have shared, stacked by agent, and the agents' numbers."""
    sharing = [answer for answer in answers if MODELS in answer.content]
    agents = np.concatenate([np.empty(0, int), *(answer.member.agents for answer in sharing)])
    stacks = [to_tensors(answer.content.array_records[MODELS]) for answer in sharing]
    models = {
        key: torch.cat([s[key] for s in stacks])[agents.argsort()] for key in next(iter(stacks), {})
    }
    return models, sorted(agents.tolist())
