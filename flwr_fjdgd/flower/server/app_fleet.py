"""The server's side of an existing app's run, for either Flower API and any driving loop."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, MessageType, RecordDict
from torch import Tensor

from flwr_fjdgd.apps.arrays import read_arrays
from flwr_fjdgd.apps.metrics import BY_DISTANCE, metrics_in
from flwr_fjdgd.apps.records import MODELS, START, TABLES, Setup, to_tensors
from flwr_fjdgd.clients.parts.catalog import tests_on_data
from flwr_fjdgd.clients.parts.derived import (
    chooses_by_peers,
    one_run_gives_every_stubbornness,
    uses_graph,
    without_unused_local_model,
)
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.participation import draw_order
from flwr_fjdgd.core.learning.capabilities import OF_APP
from flwr_fjdgd.core.updates.server_rules import FineTunedFedAvg
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.flower.connection import Request, Response, Transport
from flwr_fjdgd.flower.server.dispatcher import Federation
from flwr_fjdgd.flower.server.fleet import Coordinator
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.saved_state import Progress
from flwr_fjdgd.flower.server.scoreboard import Scoreboard, ServerEvaluation
from flwr_fjdgd.flower.server.scorer import Scorer
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.server.shared_model import SharedModel, affordable_degree
from flwr_fjdgd.flower.server.workload import Workload
from flwr_fjdgd.flower.strategies.arguments import check_participation
from flwr_fjdgd.results.arrays import stacked
from flwr_fjdgd.results.checkpoints import check_same_run, identity_of
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.graphs import given_names, graph_size
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan
from flwr_fjdgd.runs.summary import NOTHING_CROSSED, Facts, by_column, edge_summary
from flwr_fjdgd.settings.model import Settings

Initial = ArrayRecord | Mapping[str, ArrayRecord]  # One model for all agents, or one for each.

ENDLESS = 10**9  # Nodes are not told how many rounds there will be.

log = logging.getLogger("flwr")


@dataclass
class Start:
    """A strategy's inputs to a run: initial model, fewest nodes, sample size and timeout."""

    initial: Initial
    least_nodes: int
    drawn: Callable[[int], int]  # Maps the number of nodes to how many train in a round.
    timeout: float = 3600


class AppWorkload(Workload):
    """The server's side of a run that trains a user's Flower app, with one agent on each node.

    It adds this package's instructions to the strategy's train and evaluate requests, passes
    messages between neighbors, and collects the models and scores. The strategy still chooses each
    round's nodes and config.
    """

    cure = (
        "In client_app.py, write `ClientApp(..., mods=[fjdgd_mod])`, "
        "with fjdgd_mod first among the mods."
    )
    has_message_each_round = True

    def __init__(
        self,
        settings: Settings,
        start: Start,
        transport: Transport,
        progress: Progress,
        folder: Path | None,
        record_names: Mapping[str, Any],
    ) -> None:
        """Prepare a run, and the `Session` through which it talks to the nodes.

        `folder` stores `progress` and the simulated nodes' checkpoints. `record_names` holds the
        keys of the model, the config and the example count in the app's messages.
        """
        self.settings, self.start, self.progress, self.folder = settings, start, progress, folder
        self.roster = progress.roster
        self.is_open_ended = True  # Whether any round may be the last.
        self.models: dict[str, ArrayRecord] = {}
        self.model_paths: dict[str, str] = {}  # Where each agent's node has saved its model.
        self.neighbors: dict[str, Any] = {}
        self.collected_round: int | None = None
        self.run: Run | None = None  # As of the last collection, if that was scored.
        # Only an overseer may call functions of the app that the app would not call itself.
        self.tries_evaluation = False
        self.on_server: ServerEvaluation | None = None
        # Called with the number of rounds done, and later that plus the λ curve's points done.
        self.on_step: Callable[[int], object] = lambda done: None
        greeting = {"transport": settings.transport}
        setup = Setup(key=progress.key, folder=str(folder or ""), settings=greeting, **record_names)
        setup.can_resume = folder is not None
        self.session = Session(
            Federation(transport, start.timeout, settings.neighbor_timeout), setup
        )
        self.least_nodes = graph_size(settings) or start.least_nodes
        self._requests: dict[str, dict[Member, Request]] = {}  # Each member's last, by type.
        self._shares: list[float] = []  # The fraction of nodes asked to train in each round.
        self._untested = settings.transport == "direct"  # Whether a round went without evaluation.
        self._has_crossed = bool(progress.round)
        self._has_learned_state = False
        self._scored_round: int | None = None
        self._chosen: list[float] = []

    @property
    def plan(self) -> Plan:
        return self.session.plan

    @property
    def relays(self) -> bool:
        return self.coordinator.relays

    @property
    def curve(self) -> tuple[float, ...]:
        """The values of λ at which the finished run is also scored, for the trade-off curve."""
        settings = self.plan.settings.replace(stubbornness=(0.5,))
        return settings.trade_off if one_run_gives_every_stubbornness(settings) else ()

    @property
    def facts(self) -> Facts:
        share = float(np.mean(self._shares)) if self._shares and self.relays else None
        blank: dict[str, Any] = {"classes": [], "sample_shape": [], "encoding": None, "samples": {}}
        size = self.shared.message_bytes
        return Facts(message_bytes=size, scored_split="test", share_trained=share, **blank)

    def open(self) -> None:
        session, progress = self.session, self.progress
        session.mailbox, session.have_trained = progress.mailbox, progress.have_trained
        self.coordinator, self.shared = Coordinator(session, self), SharedModel(session, progress)
        self.board = Scoreboard(session, progress.history)
        self.coordinator.open()

    def expected_nodes(self, greeted: list[Member]) -> list[str]:
        """Return the node names that the user's graph calls for, or [] if `greeted` does not fit.

        The names are those of the graph's vertices, or else their numbers from 0.
        """
        places, names = given_names(self.settings) or [], {member.name for member in greeted}
        if len(places) == len(names) or greeted[0].greeting.partitions not in (0, len(places)):
            return []
        least = min(len(places), len(names))
        options = places, [str(number) for number in range(len(places))]
        return next((each for each in options if len(names.intersection(each)) == least), [])

    def agents_on(self, newcomer: Member, taken: list[str]) -> list[str]:
        numbers = (str(number) for number in range(len(taken), 2 * len(taken) + 1))
        return [next(n for n in (newcomer.greeting.name, *numbers) if n and n not in taken)]

    def welcome(self, arrivals: list[Member]) -> None:
        initial = self.start.initial
        for member in arrivals:
            if not member.start:
                name = self.plan.names[member.agent]
                own = initial if isinstance(initial, ArrayRecord) else initial.get(name)
                first = self.session.members[0].start
                member.start = RecordDict({START: own}) if isinstance(own, ArrayRecord) else first

    def place(self, members: list[Member]) -> tuple[Plan, list[Indices]]:
        session, progress, count = self.session, self.progress, len(members)
        if (size := graph_size(self.settings)) and size != count:
            raise InputError(
                f"The graph has {size} agents, but there are {count} nodes. Give "
                'topology="ring" or another name, which fits any number, or start as many nodes: '
                f'with --supernodes {size}, or --federation-config "num-supernodes={size}".'
            )
        check_participation(self.settings, self.start.drawn(count) < count)
        settings = session.usable_transport(self.settings, members).replace(
            num_rounds=ENDLESS, step_size=1.0, init="shared"
        )
        if settings.topology_degree == "auto" and settings.topology == "expander":
            initial = self.start.initial
            start = initial if isinstance(initial, ArrayRecord) else next(iter(initial.values()))
            settings = settings.replace(topology_degree=affordable_degree(settings, start))
        is_numbered = all(member.greeting.is_numbered for member in members)
        processes = session.count_processes(members)
        plan = make_plan(settings.with_defaults(), _names(members), is_numbered, processes)
        identity = identity_of(plan.settings, progress.round) | {"graph": plan.graph_digest}
        check_same_run(progress.identity or identity, identity)
        progress.identity, settings = identity, without_unused_local_model(plan.settings)
        if settings.transport == "direct":  # Nodes then make the draws themselves.
            settings = settings.replace(fraction_train=min(1, self.start.drawn(count) / count))
        return replace(plan, settings=settings), list(np.arange(count)[:, None])

    def prepare(self) -> int:
        members, progress = self.session.members, self.progress
        self.set_start(self.start.initial)
        for member in members:
            member.restore = progress.round or None
        if progress.spec:
            self.shared.settle(progress.spec)
        else:
            progress.unshared = members[0].start.array_records[START]
        return progress.round

    def set_start(self, initial: Initial) -> None:
        """Set the model that each node has until it has trained."""
        for member, arrays in zip(
            self.session.members, _for_each(initial, self.plan.names), strict=True
        ):
            member.start = RecordDict({START: arrays})

    def inspect(self, answers: list[Answer]) -> None:
        self.shared.agree_on_arrays(answers)
        self._has_learned_state |= any(answer.reply.has_learned_state for answer in answers)

    def draw(self, count: int, purpose: str, round: int) -> list[int]:
        """Return the ids of `count` nodes, sampled from the seed, to "train" or "evaluate".

        Without the relay, every node is asked to train, and the nodes do the sampling themselves.
        """
        members, session = self.session.present, self.session
        order = draw_order(len(members), self.settings.seed, purpose, round).tolist()
        if purpose == "evaluate":  # An agent that has not trained yet has no model of its own.
            order.sort(key=lambda at: members[at].agent not in session.have_trained)
        elif self.relays:  # A newcomer gets its neighbors' model with its first training.
            order.sort(key=lambda at: not members[at].is_new)
        everyone = purpose == "train" and not self.relays and count
        return [members[at].node for at in sorted(order if everyone else order[:count])]

    def training(self, round: int, requests: Iterable[Request], **order: Any) -> list[Request]:
        """Add to the app's training requests what the mod needs: the round and neighbors' messages.

        `order` has further entries for the mod. A round's requests may come in several calls.
        """
        if self._untested and tests_on_data(self.settings) and not self.coordinator.asked:
            self.session.note(f"{BY_DISTANCE} It needs the relay, and evaluation in each round.")
        return self.coordinator.instruct(round, self.noted(MessageType.TRAIN, requests), **order)

    def file_training(self, round: int, answers: list[Answer]) -> list[Answer]:
        """End a training round, and return the answers of the honest nodes that trained.

        The agents' messages in `answers` are queued for their neighbors.
        """
        session, every = self.session, self.settings.checkpoint_every
        if every and self.progress.round % every == 0 and not self.is_open_ended:
            self._save_progress()  # The nodes have just finished that round.
        asked = len(self.coordinator.asked)
        self.coordinator.accept(round, answers)
        self.count_round(round, asked)
        self._untested = True
        self._has_crossed |= any(m.delivery and m.delivery.mail for m in session.members)
        is_relayed = self.relays and session.edges_cross_nodes
        if self.is_open_ended and is_relayed and not self._has_crossed:
            session.note(NOTHING_CROSSED)
        return [answer for answer in self._honest(answers) if not answer.reply.problem]

    def count_round(self, round: int, asked: int) -> None:
        self.coordinator.round = self.progress.round = round
        self._shares.append(asked / len(self.session.present))
        self.on_step(round)

    def evaluation(self, requests: Iterable[Request], is_last: bool = False) -> list[Request]:
        """Return the evaluation requests, with instructions and neighbors' messages added.

        A node that does not evaluate gets those messages with its next instruction.
        """
        session, asked = self.session, self.noted(MessageType.EVALUATE, requests)
        if asked and is_last and self._chooses:
            self._score_own(self.curve)
        others = [m for m in session.present if m not in asked and (m.delivery or not self.relays)]
        if asked and others and self.relays and tests_on_data(self.settings):
            tests = {member: self._request_for(member) for member in others}
            session.send(tests, score=[], save=self.is_open_ended)
        elif others and self.is_open_ended:
            session.ask(others, save=True)
        if self.is_open_ended:  # Any round may be the last, so each ends with a save.
            self._save_progress()
        chosen = self._chosen if is_last else []
        return session.instruct(asked, save=self.is_open_ended, stubbornness=chosen)

    def file_evaluation(self, responses: Iterable[Response]) -> list[Answer]:
        answers = self.session.answers(responses)
        self._untested &= not (answers and self.relays)
        return self._honest(answers)

    def record(self, split: str, round: int, replies: Mapping[int, RecordDict]) -> None:
        """Keep the numbers in the honest agents' replies for metrics.csv."""
        key, attackers = self.session.setup.weight_key, self.plan.attackers
        scores = {a: metrics_in(reply, key) for a, reply in replies.items() if a not in attackers}
        self.board.record(split, round, scores)

    def noted(self, kind: str, requests: Iterable[Request]) -> dict[Member, Request]:
        """Store the strategy's `requests` of type `kind` for reuse, and return them by member.

        Requests to nodes that are not in the run are dropped.
        """
        members = {member.node: member for member in self.session.present}
        asked = {members[r.node]: r for r in requests if r.node in members}
        if asked:
            self._requests.setdefault(kind, {}).update(asked)
        return asked

    def agent(self, answer: Answer) -> str:
        return self.plan.names[answer.member.agent]

    def collect(self, is_final: bool, is_scored: bool, is_brief: bool = False) -> None:
        """Have every node finish its round and save, and fetch the models that may be shared.

        If `is_scored`, also score the models and build `self.run`. With `is_brief`, each model is
        scored only on its agent's own data. `is_final` ends the run on the nodes.
        """
        session, names = self.session, self.plan.names
        if is_final:
            self.coordinator.membership.leave_out_untrained()
        if isinstance(self.plan.rule, FineTunedFedAvg) and self._requests.get(MessageType.TRAIN):
            requests = {m: self._request_for(m, MessageType.TRAIN) for m in session.present}
            with self.coordinator.timed():
                session.send(requests, fine_tune=True)
        if is_scored or self._chooses or self._has_learned_state:
            self._score_own(() if is_brief else self.curve)
        answers = session.ask(save=True, collect=True, finish=is_final, stubbornness=self._chosen)
        self.collected_round, self.run = self.progress.round, None
        self._save_progress()
        models = {
            a.member.agent: a.content.array_records[MODELS] for a in answers if MODELS in a.content
        }
        self.models = {names[agent]: model for agent, model in models.items()}
        self.model_paths = {
            self.agent(a): a.reply.model_path for a in answers if a.reply.model_path
        }
        if tables := [a.content.array_records[TABLES] for a in answers if TABLES in a.content]:
            edges = by_column("edges", torch.cat([to_tensors(each)["edges"] for each in tables]))
            self.neighbors = edge_summary(edges, names) | session.traffic
        if is_scored:
            scorer, round = Scorer(session, self._request_for), self.progress.round
            if not is_brief:
                self.board.score_everyones(
                    scorer, models, self.on_server, lambda done: self.on_step(round + done)
                )
            if self.board.final.own and (self._chosen or self.board.final.everyones):
                scorer.own([None])  # The last model that an evaluate function sees is its own.
            tensors, keys = self._saved(list(models.values()))
            scores, agents = self.board.tables(self.progress.round), list(models) if keys else []
            self.run = self.coordinator.collect(answers, tensors, agents, scores)
            self.run.summary["array-keys"] = keys
            if not uses_graph(self.plan.rule):
                self.run.summary["edges"] = []
            self.board.describe(self.run.summary)

    def collected_mean(self) -> ArrayRecord | None:
        """Return the mean of the collected honest models, for when the server sees no message."""
        is_counted, examples = self.settings.weighting == "examples", self.coordinator.examples
        return self.shared.mean_of(
            (self.models[name], examples[agent] if is_counted else 1)
            for agent, name in enumerate(self.plan.names)
            if name in self.models and agent not in self.plan.attackers
        )

    @property
    def _chooses(self) -> bool:
        return chooses_by_peers(self.plan.settings, OF_APP)

    def _score_own(self, curve: tuple[float, ...]) -> None:
        if self._scored_round == self.progress.round:
            return
        self._scored_round = self.progress.round
        can_ask = MessageType.EVALUATE in self._requests or self.tries_evaluation
        scorer = Scorer(self.session, self._request_for) if can_ask and self._requests else None
        self._chosen = self.board.score_own(scorer, curve, self._chooses)

    def _request_for(self, member: Member, kind: str = MessageType.EVALUATE) -> Request:
        """Return the strategy's last request of this kind to the member, or a substitute.

        The substitute is another member's request, or else one made from the training config.
        """
        if known := self._requests.get(kind):
            request = known.get(member) or next(reversed(known.values()))
            kind = request.kind if request.kind.startswith(kind) else kind
            return Request(member.node, request.content, kind)
        records = self._request_for(member, MessageType.TRAIN).content.items()
        configs = {
            k.replace("fitins.", "evaluateins."): r
            for k, r in records
            if isinstance(r, ConfigRecord)
        }
        return Request(member.node, RecordDict({**configs}), kind)

    def _saved(self, models: list[ArrayRecord]) -> tuple[dict[str, Tensor], list[str]]:
        try:
            return stacked([read_arrays(model) for model in models])
        except (InputError, TypeError) as error:
            self.session.note(f"The run folder holds no models: they are not numbers ({error}).")
            return {}, []

    def _save_progress(self) -> None:
        if self.folder:
            self.progress.save(self.folder)

    def _honest(self, answers: list[Answer]) -> list[Answer]:
        return [a for a in answers if a.member.agent not in self.plan.attackers]


def _names(members: Sequence[Member]) -> list[str]:
    names = [member.name for member in members]
    if all(member.greeting.name for member in members):
        return names
    log.warning(
        "Not every node has a partition-id or a name, so agents 0, 1, … are the "
        "nodes in this order, which may differ in the next run: %s",
        ", ".join(names),
    )
    return [str(agent) for agent in range(len(members))]


def _for_each(initial: Initial, names: list[str]) -> list[ArrayRecord]:
    if isinstance(initial, ArrayRecord):
        return [initial] * len(names)
    if missing := [name for name in names if not isinstance(initial.get(name), ArrayRecord)]:
        raise InputError(
            f"initial_arrays has no ArrayRecord for the agents {listing(missing)}. "
            "Give one for all agents, or a dict with one for each."
        )
    return [initial[name] for name in names]
