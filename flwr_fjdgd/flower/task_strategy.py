"""FJDGD for the built-in app, whose nodes host blocks of agents and score them themselves."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.serverapp import Grid
from torch import Tensor

from flwr_fjdgd.clients import task_node
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.errors import InputError, RunError, listing
from flwr_fjdgd.flower import baselines
from flwr_fjdgd.flower.federation import Federation
from flwr_fjdgd.flower.host import is_simulated
from flwr_fjdgd.flower.mailbox import Mailbox
from flwr_fjdgd.flower.records import MODELS, TABLES, Charter, to_tensors
from flwr_fjdgd.flower.session import Answer, Seat, Session
from flwr_fjdgd.flower.strategy import FJDGD
from flwr_fjdgd.names import find_agents, in_order
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.results.summary import Facts, make_run
from flwr_fjdgd.runs.planning import choose_step_size, make_plan
from flwr_fjdgd.runs.rounds import Interrupted

SETUP_SECONDS = 3600.0
LONGEST_RUN_SECONDS = 12 * 3600.0  # Flower's messages live no longer.
STRETCH_SECONDS = 5.0  # How long a node that needs no mail trains between reports.
SCORING_SECONDS = 60.0  # By so much one node's final scores may lag another's.

Checkin = Callable[[int, int], bool]  # Is told the rounds done and in all; says whether to go on.


class Lap(NamedTuple):
    rounds: int
    seconds: float
    evaluating: float  # Of those seconds.


class TaskStrategy(FJDGD):
    def __init__(self, settings: Settings, folder: RunFolder) -> None:
        super().__init__()
        self._settings = settings
        self._folder = folder
        self._curves: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._laps: list[Lap] = []

    def run(self, grid: Grid, progress: Checkin) -> Run:
        self._seat_agents(grid)
        done = self._survey()
        self._folder.remember(self._settings)
        session, last = self._session, self._settings.num_rounds
        # A simulated exchange is cheap, so there the nodes report progress and can be stopped.
        if session.edges_cross_nodes and not session.relays and not is_simulated():
            answers = self._train_over_links(last - done)
        else:
            done = self._train_in_exchanges(grid, done, progress)
            answers = session.ask(finish=True)
            if done < last:
                raise Interrupted(done)
        progress(last, last)
        session.require_quorum(answers)
        return self._gather(answers)

    def _train_over_links(self, rounds: int) -> list[Answer]:
        """One message lasts the whole run, and brings back the results."""
        federation, started = self._session.federation, time.perf_counter()
        federation.timeout = LONGEST_RUN_SECONDS
        federation.patience += SCORING_SECONDS
        answers = self._session.ask(until=self._settings.num_rounds, finish=True)
        self._laps.append(Lap(rounds, time.perf_counter() - started, _evaluating(answers)))
        return answers

    def _train_in_exchanges(self, grid: Grid, done: int, progress: Checkin) -> int:
        """Return the round reached. Nodes that need no mail do many rounds in an exchange."""
        session, last, stretch = self._session, self._settings.num_rounds, 1
        while done < last and progress(done, last):
            started, rounds = time.perf_counter(), min(stretch, last - done)
            done += rounds
            messages = self.configure_train(done, ArrayRecord(), ConfigRecord(), grid)
            self.aggregate_train(done, replies := session.exchange(messages))
            if self._settings.is_baseline:
                mailbox = session.mailbox
                model = baselines.aggregate(self._settings, mailbox, self._examples, replies[0])
                session.mailbox = Mailbox(done, mailbox.width, for_all=model)
            seconds = time.perf_counter() - started
            self._laps.append(Lap(rounds, seconds, self._evaluation_seconds))
            if not session.relays:
                stretch = max(1, min(20 * stretch, int(stretch * STRETCH_SECONDS / seconds)))
        return done

    def _digest_training(self, server_round: int, answers: list[Answer]) -> MetricRecord | None:
        self._evaluation_seconds = _evaluating(answers)
        for answer in answers:
            if TABLES in answer.content:
                self._curves[answer.seat.name].append(_tensors(answer, TABLES)["metrics"])
        return None

    def _seat_agents(self, grid: Grid) -> None:
        settings, folder = self._settings, self._folder
        charter = Charter(key=folder.key, folder=str(folder.checkpoints), settings=settings.flat())
        federation = Federation(grid, SETUP_SECONDS, SETUP_SECONDS)
        self._session = session = Session(federation, charter, RecordDict())
        seats = session.roll_call(max(1, settings.min_nodes), "Install flwr-fjdgd where it runs.")
        names = [str(agent) for agent in range(settings.num_agents)]
        if settings.is_table:
            names = self._agree_on_tables(seats)
        seats = seats[: len(names)]
        blocks: list[Indices] = np.array_split(np.arange(len(names)), len(seats))
        if settings.dataset == "private":
            blocks = [
                np.array(find_agents(seat.greeting.agents, names, "A node")) for seat in seats
            ]
        plan = make_plan(settings, names, can_rename=not settings.is_table, nodes=len(seats))
        session.assign(plan, seats, blocks, width=0)

    def _agree_on_tables(self, seats: list[Seat]) -> list[str]:
        from flwr_fjdgd.tasks.encoding import agree  # Only tables need pandas.
        from flwr_fjdgd.tasks.profiles import Profile

        owners = seats if self._settings.dataset == "private" else seats[:1]
        profiles = {seat.name: Profile.model_validate(seat.greeting.profile) for seat in owners}
        self._session.charter.encoding = agree(profiles, self._settings).model_dump()
        hosts: dict[str, str] = {}
        for seat in owners:
            for name in seat.greeting.agents:
                if hosts.setdefault(name, seat.name) != seat.name:
                    raise InputError(
                        f"The nodes {hosts[name]!r} and {seat.name!r} both hold agent {name!r}. "
                        "Rename one."
                    )
        return in_order(hosts)

    def _survey(self) -> int:
        """Settle the step size with the nodes, and return the round from which to go on."""
        session, answers = self._session, self._ask_everyone()
        settings, bounds = self._settings, [answer.reply.smoothness for answer in answers]
        step_size = choose_step_size(session.plan, max(filter(None, bounds), default=None))
        session.plan = session.plan.changed(step_size=step_size)
        self._facts = Facts.model_validate(answers[0].reply.facts)
        session.mailbox.width = self._facts.message_bytes // np.dtype(settings.dtype).itemsize
        self._examples = np.empty(len(session.plan.names), np.int64)
        for answer in answers:
            self._examples[answer.seat.agents] = answer.reply.examples
        start = 0
        if settings.resume:  # Nodes can tell their checkpoints only once the step is settled.
            was_auto = settings.step_size == "auto"
            start = self._common_checkpoint(self._ask_everyone() if was_auto else answers)
        session.federation.patience = self._settings.neighbor_timeout
        return start

    def _ask_everyone(self) -> list[Answer]:
        session = self._session
        answers = session.ask(survey=True)
        if len(answers) < len(session.seats):
            cause = next(iter(session.errors), "it went silent")
            raise RunError(f"A node failed while setting up: {cause}. See its log.")
        return answers

    def _common_checkpoint(self, answers: list[Answer]) -> int:
        # A node keeps two checkpoints. With fewer, it has dropped none, so it can also start over.
        saved = [{*a.reply.checkpoints, *[0] * (len(a.reply.checkpoints) < 2)} for a in answers]
        start = max(set.intersection(*saved) or set.union(*saved))
        if behind := [
            a.seat.name for a, rounds in zip(answers, saved, strict=True) if start not in rounds
        ]:
            warnings.warn(
                f"The nodes {listing(behind)} have no checkpoint of round {start}, "
                "so they skip there from the last they have.",
                stacklevel=1,
            )
        for answer in answers:
            answer.seat.restore = start
        return start

    def _gather(self, answers: list[Answer]) -> Run:
        session = self._session
        finished = {a.seat.name: _tensors(a, TABLES) for a in answers if TABLES in a.content}
        lost = [seat for seat in session.seats if seat.name not in finished]
        tables = {
            name: [torch.empty(0, len(columns), dtype=torch.float64)]
            + [t[name] for t in finished.values()]
            for name, columns in task_node.TABLES.items()
        }
        tables["metrics"] += [rows for seat in lost for rows in self._curves[seat.name]]
        sharing = [answer for answer in answers if MODELS in answer.content]
        agents = np.concatenate([np.empty(0, int), *(answer.seat.agents for answer in sharing)])
        stacks = [_tensors(answer, MODELS) for answer in sharing]
        models = {
            key: torch.cat([s[key] for s in stacks])[agents.argsort()]
            for key in next(iter(stacks), {})
        }
        joined = {name: torch.cat(parts) for name, parts in tables.items()}
        seconds = _seconds_per_round(self._laps, session.relays)
        run = make_run(session.plan, self._facts, joined, models, seconds, [], sorted(agents))
        run.summary["lost-agents"] = [session.plan.names[a] for seat in lost for a in seat.agents]
        return run


def _tensors(answer: Answer, record: str) -> dict[str, Tensor]:
    return to_tensors(answer.content.array_records[record])


def _evaluating(answers: list[Answer]) -> float:
    return max((answer.reply.evaluation_seconds for answer in answers), default=0.0)


def _seconds_per_round(laps: list[Lap], relays: bool) -> float | None:
    """Nodes may evaluate in turn or at once, so relayed rounds with an evaluation are left out."""
    if relays:
        laps = [lap for lap in laps if not lap.evaluating] or laps
    rounds = sum(lap.rounds for lap in laps)
    return sum(lap.seconds - lap.evaluating for lap in laps) / rounds if rounds else None
