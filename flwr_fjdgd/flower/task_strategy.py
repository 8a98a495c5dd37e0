"""FJDGD for the built-in app, whose nodes host blocks of agents and score them themselves."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable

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


class TaskStrategy(FJDGD):
    def __init__(self, settings: Settings, folder: RunFolder) -> None:
        super().__init__()
        self._settings = settings
        self._folder = folder
        self._curves: defaultdict[str, list[Tensor]] = defaultdict(list)

    def run(self, grid: Grid, progress: Callable[[int, int], bool]) -> Run:
        """Train. `progress` is told the rounds done and in all, and says whether to go on."""
        self._seat_agents(grid)
        done = self._survey()
        self._folder.remember(self._settings)
        session, last = self._session, self._settings.num_rounds
        timings: list[tuple[int, float, float]] = []  # Rounds, seconds, and seconds evaluating.
        is_direct = any(len(seat.hears) for seat in session.seats) and not session.relays
        if is_direct:  # One message lasts the whole run, and brings back the results.
            session.federation.timeout = LONGEST_RUN_SECONDS
            session.federation.patience += SETUP_SECONDS / 60
        stretch = 1
        while done < last and not is_direct and progress(done, last):
            started, before = time.perf_counter(), done
            done = min(last, done + stretch)
            replies = session.exchange(
                self.configure_train(done, ArrayRecord(), ConfigRecord(), grid)
            )
            self.aggregate_train(done, replies)
            if self._settings.is_baseline:
                model = baselines.aggregate(
                    self._settings, session.mailbox, self._examples, replies[0]
                )
                session.mailbox = Mailbox(done, session.mailbox.width)
                session.mailbox.put(np.array([0]), model) if model else None
            seconds = time.perf_counter() - started
            timings.append((done - before, seconds, self._evaluation_seconds))
            if not session.relays:
                stretch = max(1, min(20 * stretch, int(stretch * STRETCH_SECONDS / seconds)))
        started = time.perf_counter()
        answers = session.answers(
            session.exchange(session.messages(until=last * is_direct, finish=True))
        )
        if is_direct and done < last:
            evaluating = max((answer.reply.evaluation_seconds for answer in answers), default=0)
            timings, done = [(last - done, time.perf_counter() - started, evaluating)], last
        if done < last:
            raise Interrupted(done)
        progress(last, last)
        session.require_quorum(answers)
        return self._gather(answers, _seconds_per_round(timings, session.relays))

    def _digest_training(self, server_round: int, answers: list[Answer]) -> MetricRecord | None:
        self._evaluation_seconds = max(answer.reply.evaluation_seconds for answer in answers)
        for answer in answers:
            if TABLES in answer.content:
                self._curves[answer.seat.name].append(_tensors(answer, TABLES)["metrics"])
        return None

    def _seat_agents(self, grid: Grid) -> None:
        settings, folder = self._settings, self._folder
        told = settings.replace(topology="ring").flat()  # The plan will bring the edges.
        charter = Charter(key=folder.key, folder=str(folder.checkpoints), settings=told)
        federation = Federation(grid, SETUP_SECONDS, SETUP_SECONDS)
        self._session = session = Session(federation, charter, RecordDict())
        seats = session.roll_call(max(1, settings.min_nodes))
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
        for seat in seats if settings.is_baseline else ():
            seat.hears = np.array([0])  # The server's model is filed as if agent 0 had sent it.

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
        bounds = [
            answer.reply.smoothness for answer in answers if answer.reply.smoothness is not None
        ]
        step_size = choose_step_size(session.plan, max(bounds, default=None))
        was_auto, session.plan = (
            self._settings.step_size == "auto",
            session.plan.changed(step_size=step_size),
        )
        self._facts = Facts.model_validate(answers[0].reply.facts)
        session.mailbox = Mailbox(
            0, self._facts.message_bytes // np.dtype(self._settings.dtype).itemsize
        )
        counts = {
            a: n
            for x in answers
            for a, n in zip(x.seat.agents.tolist(), x.reply.examples, strict=True)
        }
        self._examples = [counts[agent] for agent in sorted(counts)]
        start = 0
        if self._settings.resume:
            start = self._common_checkpoint(self._ask_everyone() if was_auto else answers)
        session.federation.patience = self._settings.neighbor_timeout
        return start

    def _ask_everyone(self) -> list[Answer]:
        session = self._session
        answers = session.answers(session.exchange(session.messages(survey=True)))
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

    def _gather(self, answers: list[Answer], seconds_per_round: float | None) -> Run:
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
        run = make_run(
            session.plan, self._facts, joined, models, seconds_per_round, [], sorted(agents)
        )
        run.summary["lost-agents"] = [session.plan.names[a] for seat in lost for a in seat.agents]
        return run


def _tensors(answer: Answer, record: str) -> dict[str, Tensor]:
    return to_tensors(answer.content.array_records[record])


def _seconds_per_round(timings: list[tuple[int, float, float]], relays: bool) -> float | None:
    """Nodes may evaluate in turn or at once, so relayed rounds with an evaluation are left out."""
    if relays:
        timings = [timing for timing in timings if not timing[2]] or timings
    rounds, seconds, evaluating = np.sum([(0, 0.0, 0.0), *timings], axis=0)
    return float((seconds - evaluating) / rounds) if rounds else None
