"""The built-in app's run, whose nodes host blocks of agents and score them themselves."""

import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from flwr.serverapp import Grid
from torch import Tensor

from flwr_fjdgd.clients import task_node
from flwr_fjdgd.clients.parts import options, sends_count
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.core.theory import Smoothness
from flwr_fjdgd.errors import InputError, RunError, listing
from flwr_fjdgd.flower import baselines
from flwr_fjdgd.flower.protocol.federation import Federation
from flwr_fjdgd.flower.protocol.host import is_simulated
from flwr_fjdgd.flower.protocol.records import MODELS, TABLES, Setup, to_tensors
from flwr_fjdgd.flower.protocol.session import Answer, Delivery, Member, Session
from flwr_fjdgd.flower.protocol.transport import GridTransport
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.planning import make_plan, with_steps
from flwr_fjdgd.runs.rounds import Interrupted, run_rounds
from flwr_fjdgd.runs.summary import Facts, make_run
from flwr_fjdgd.tables.options import TableOptions

SETUP_SECONDS = 3600.0
STRETCH_SECONDS = 5.0  # How long a node that needs no mail trains between reports.
SCORING_SECONDS = 60.0  # By so much one node's final scores may lag another's.

# Is told the rounds done and in all, and says whether to go on.
ShowProgress = Callable[[int, int], bool]


class Timing(NamedTuple):
    rounds: int
    seconds: float
    evaluating: float  # Of those seconds.


class TaskRun:
    def __init__(self, settings: Settings, folder: RunFolder) -> None:
        self._settings = settings
        self._folder = folder
        self._curves: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._timings: list[Timing] = []
        self._stretch = 1  # Rounds in an exchange, where nodes need no mail.

    def run(self, grid: Grid, progress: ShowProgress) -> Run:
        self._place_agents(grid)
        done = self._survey()
        self._folder.remember(self._settings)
        session, last = self._session, self._settings.num_rounds
        # A simulated exchange is cheap, so there the nodes report progress and can be stopped.
        if session.edges_cross_nodes and not self._relays and not is_simulated():
            answers = self._train_over_links(last - done)
        else:
            done = run_rounds(done, last, self._exchange, lambda done: progress(done, last))
            answers = self._finish(collect=done == last)
            if done < last:
                raise Interrupted(done)
        progress(last, last)
        session.require_quorum(answers)
        return self._gather(answers)

    @property
    def _relays(self) -> bool:
        """Whether the server has to carry mail in every round."""
        session = self._session
        is_relayed = session.edges_cross_nodes and session.plan.settings.transport == "relay"
        return is_relayed or session.plan.rule.needs_server

    def _train_over_links(self, rounds: int) -> list[Answer]:
        """One message lasts the whole run, and brings back the results."""
        self._session.federation.timeout, started = math.inf, time.perf_counter()
        answers = self._finish(collect=True, until=self._settings.num_rounds)
        self._timings.append(Timing(rounds, time.perf_counter() - started, _evaluating(answers)))
        return answers

    def _finish(self, **order: Any) -> list[Answer]:
        self._session.federation.patience += SCORING_SECONDS
        return self._session.ask(save=True, finish=True, **order)

    def _exchange(self, done: int) -> int:
        """Return the round reached. Nodes that need no mail do many rounds in an exchange."""
        session, started = self._session, time.perf_counter()
        round = min(done + self._stretch, self._settings.num_rounds)
        answers = session.ask(begin=round) if self._relays else session.ask(until=round)
        session.require_quorum(answers)
        for answer in answers:
            if TABLES in answer.content:
                self._curves[answer.member.name].append(_tensors(answer, TABLES)["metrics"])
        if self._relays:
            session.relay(round, answers)
        if session.plan.rule.needs_server:
            like = answers[0].response.original
            model = baselines.aggregate(session.plan, round, session.mailbox, self._examples, like)
            for member in session.members:
                member.delivery = Delivery(round, 1, model)
        seconds = time.perf_counter() - started
        self._timings.append(Timing(round - done, seconds, _evaluating(answers)))
        if not self._relays:
            self._stretch = max(1, int(self._stretch * min(20, STRETCH_SECONDS / seconds)))
        return round

    def _place_agents(self, grid: Grid) -> None:
        settings, folder = self._settings, self._folder
        setup = Setup(key=folder.key, folder=str(folder.checkpoints), settings=settings.flat())
        federation = Federation(GridTransport(grid), SETUP_SECONDS, SETUP_SECONDS)
        self._session = session = Session(federation, setup)
        members = session.greet_nodes(
            max(1, settings.min_nodes), "Install flwr-fjdgd where it runs."
        )
        names = [str(agent) for agent in range(settings.num_agents)]
        if settings.is_table:
            names = self._agree_on_tables(members)
        members = members[: len(names)]
        settings = session.usable_transport(settings, members)
        blocks: list[Indices] = np.array_split(np.arange(len(names)), len(members))
        if settings.dataset == "private":
            blocks = [
                np.array(find_agents(member.greeting.agents, names, "A node")) for member in members
            ]
        plan = make_plan(settings, names, can_rename=not settings.is_table, nodes=len(members))
        session.assign(plan, members, blocks)

    def _agree_on_tables(self, members: list[Member]) -> list[str]:
        from flwr_fjdgd.tables.encoding import agree  # Only tables need pandas.
        from flwr_fjdgd.tables.profiles import Profile

        owners = members if self._settings.dataset == "private" else members[:1]
        profiles = {
            member.name: Profile.model_validate(member.greeting.profile) for member in owners
        }
        self._session.setup.encoding = agree(
            profiles, options(TableOptions, self._settings)
        ).model_dump()
        hosts: dict[str, str] = {}
        for member in owners:
            for name in member.greeting.agents:
                if hosts.setdefault(name, member.name) != member.name:
                    raise InputError(
                        f"The nodes {hosts[name]!r} and {member.name!r} both hold agent {name!r}. "
                        "Rename one."
                    )
        return in_order(hosts)

    def _survey(self) -> int:
        """Settle the step size with the nodes, and return the round from which to go on."""
        session, answers = self._session, self._ask_everyone()
        settings = self._settings
        self._facts = Facts.model_validate(answers[0].reply.facts)
        dtype, has_count = getattr(torch, settings.dtype), sends_count(settings, is_app=False)
        session.expect_messages(self._facts.width, dtype, has_count)
        self._examples = np.empty(len(session.plan.names), np.int64)
        for answer in answers:
            self._examples[answer.member.agents] = answer.reply.examples
        bounds = [answer.reply.smoothness for answer in answers if answer.reply.smoothness]
        smoothness = Smoothness(*np.max(bounds, axis=0).tolist()) if bounds else None
        session.plan = with_steps(session.plan, smoothness, self._examples)
        start = 0
        if settings.resume:  # Nodes can tell their checkpoints only once the step is settled.
            was_auto = settings.step_size == "auto"
            start = self._common_checkpoint(self._ask_everyone() if was_auto else answers)
        session.federation.patience = self._settings.neighbor_timeout
        return start

    def _ask_everyone(self) -> list[Answer]:
        session = self._session
        answers = session.ask(survey=True)
        if len(answers) < len(session.members):
            cause = next(iter(session.errors), "it went silent")
            raise RunError(f"A node failed while setting up: {cause}. See its log.")
        return answers

    def _common_checkpoint(self, answers: list[Answer]) -> int:
        # A node keeps two checkpoints. With fewer, it has dropped none, so it can also start over.
        saved = [{*a.reply.checkpoints, *[0] * (len(a.reply.checkpoints) < 2)} for a in answers]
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

    def _gather(self, answers: list[Answer]) -> Run:
        session = self._session
        finished = {a.member.name: _tensors(a, TABLES) for a in answers if TABLES in a.content}
        lost = [member for member in session.members if member.name not in finished]
        tables = {
            name: [torch.empty(0, len(columns), dtype=torch.float64)]
            + [t[name] for t in finished.values()]
            for name, columns in task_node.TABLES.items()
        }
        tables["metrics"] += [rows for member in lost for rows in self._curves[member.name]]
        sharing = [answer for answer in answers if MODELS in answer.content]
        agents = np.concatenate([np.empty(0, int), *(answer.member.agents for answer in sharing)])
        stacks = [_tensors(answer, MODELS) for answer in sharing]
        models = {
            key: torch.cat([s[key] for s in stacks])[agents.argsort()]
            for key in next(iter(stacks), {})
        }
        joined = {name: torch.cat(parts) for name, parts in tables.items()}
        seconds = _seconds_per_round(self._timings, self._relays)
        run = make_run(session.plan, self._facts, joined, models, seconds, [], sorted(agents))
        run.summary |= session.traffic
        run.summary["lost-agents"] = [
            session.plan.names[a] for member in lost for a in member.agents
        ]
        return run


def _tensors(answer: Answer, record: str) -> dict[str, Tensor]:
    return to_tensors(answer.content.array_records[record])


def _evaluating(answers: list[Answer]) -> float:
    return max((answer.reply.evaluation_seconds for answer in answers), default=0.0)


def _seconds_per_round(timings: list[Timing], relays: bool) -> float | None:
    """Nodes may evaluate in turn or at once, so relayed rounds with an evaluation are left out."""
    if relays:
        timings = [timing for timing in timings if not timing.evaluating] or timings
    rounds = sum(timing.rounds for timing in timings)
    return (
        sum(timing.seconds - timing.evaluating for timing in timings) / rounds if rounds else None
    )
