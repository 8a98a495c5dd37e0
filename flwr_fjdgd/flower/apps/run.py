"""The server's side of an existing app's run, whichever API and whoever's loop drives it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, RecordDict

from flwr_fjdgd.clients.parts import channels_of, tests_on_data, without_unused_local_model
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.participation import draw_order
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.flower.apps.arrays import Flattener, read_arrays, write_arrays
from flwr_fjdgd.flower.apps.judge import BY_DISTANCE
from flwr_fjdgd.flower.apps.metrics import weight_of
from flwr_fjdgd.flower.apps.progress import Progress
from flwr_fjdgd.flower.protocol.federation import Federation
from flwr_fjdgd.flower.protocol.records import (
    EXTREMES,
    MAIL,
    MODELS,
    START,
    TABLES,
    Setup,
    Spec,
    to_tensors,
)
from flwr_fjdgd.flower.protocol.session import Answer, Member, Session
from flwr_fjdgd.flower.protocol.transport import Request, Response, Transport
from flwr_fjdgd.results.checkpoints import check_same_run, identity_of
from flwr_fjdgd.runs.graphs import graph_size
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan
from flwr_fjdgd.runs.summary import NOTHING_CROSSED, by_column, edge_summary, warn_of_losses

Initial = ArrayRecord | Mapping[str, ArrayRecord]  # For all agents, or for each.

ENDLESS = 10**9  # Nodes are not told how many rounds there will be.
ADD_THE_MOD = (
    "In client_app.py, write `ClientApp(..., mods=[fjdgd_mod])`, "
    "with fjdgd_mod first among the mods."
)

log = logging.getLogger("flwr")


class AppRun:
    def __init__(
        self,
        settings: Settings,
        transport: Transport,
        progress: Progress,
        folder: Path | None,
        record_names: Mapping[str, Any],
        timeout: float,
    ) -> None:
        """`folder` is for the server's progress, and for simulated nodes' checkpoints."""
        self.settings, self.progress, self.folder = settings, progress, folder
        self.is_open_ended = True  # Whether any round may be the last.
        self.models: dict[str, ArrayRecord] = {}
        self.neighbors: dict[str, Any] = {}
        self.collected_round: int | None = None
        greeting = {"transport": settings.transport}
        setup = Setup(key=progress.key, folder=str(folder or ""), settings=greeting, **record_names)
        self.session = Session(Federation(transport, timeout, settings.neighbor_timeout), setup)
        self.session.mailbox, self.session.have_trained = progress.mailbox, progress.have_trained
        self._flattener: Flattener | None = None
        self._examples: dict[str, float] = {}
        self._untested = settings.transport == "direct"  # Whether a round went without evaluation.
        self._has_crossed = bool(progress.round)

    @property
    def plan(self) -> Plan:
        return self.session.plan

    @property
    def relays(self) -> bool:
        return self.plan.settings.transport == "relay"

    def open(self, initial: Initial, least_nodes: int, drawn: Callable[[int], int]) -> None:
        """Place the agents on the nodes. `drawn` tells how many of so many train in a round."""
        session, progress, size = self.session, self.progress, graph_size(self.settings)
        members = session.greet_nodes(size or least_nodes, ADD_THE_MOD)
        if size and size != len(members):
            raise InputError(
                f"The graph has {size} agents, but there are {len(members)} nodes. Give "
                'topology="ring" or another name, which fits any number, or start as many nodes: '
                f'in a simulation, with --federation-config "num-supernodes={size}".'
            )
        settings = session.usable_transport(self.settings, members).replace(
            num_rounds=ENDLESS, step_size=1.0, init="shared"
        )
        is_numbered = all(member.greeting.is_numbered for member in members)
        plan = make_plan(settings.with_defaults(), _names(members), is_numbered, nodes=len(members))
        identity = identity_of(plan.settings, progress.round) | {"graph": plan.graph_digest}
        check_same_run(progress.identity or identity, identity)
        progress.identity, settings = identity, without_unused_local_model(plan.settings)
        if settings.transport == "direct":  # Nodes then make the draws themselves.
            settings = settings.replace(fraction_train=min(1, drawn(len(members)) / len(members)))
        session.assign(replace(plan, settings=settings), members, np.arange(len(members))[:, None])
        for member, arrays in zip(members, _for_each(initial, plan.names), strict=True):
            member.start, member.restore = RecordDict({START: arrays}), progress.round or None
        if progress.spec:
            self._settle(progress.spec)
        else:
            progress.unshared = members[0].start.array_records[START]

    def draw(self, count: int, purpose: str, round: int) -> list[int]:
        """Return the ids of some nodes, drawn from the seed."""
        members, session = self.session.members, self.session
        order = draw_order(len(members), self.settings.seed, purpose, round).tolist()
        if purpose == "evaluate":  # An agent that has not trained yet has no model of its own.
            order.sort(key=lambda agent: agent not in session.have_trained)
        everyone = purpose == "train" and not self.relays and count
        return [members[agent].node for agent in sorted(order if everyone else order[:count])]

    def training(self, round: int, requests: Iterable[Request]) -> list[Request]:
        if self._untested and tests_on_data(self.settings):
            self.session.note(f"{BY_DISTANCE} It needs the relay, and evaluation in each round.")
        self._untested = True
        order = {"begin" if self.relays else "until": round}
        return self.session.instruct(self._by_member(requests), **order)

    def file_training(self, round: int, responses: Iterable[Response]) -> list[Answer]:
        """Pass the mail on, and return the answers of the honest nodes that trained."""
        session, every = self.session, self.settings.checkpoint_every
        answers = session.answers(responses)
        if every and self.progress.round % every == 0 and not self.is_open_ended:
            self._save_progress()  # The nodes have just finished that round.
        self._agree_on_arrays(answers)
        session.require_quorum(answers)
        self.progress.round, key = round, session.setup.weight_key
        self._examples |= {self.agent(a): n for a in answers if (n := weight_of(a.content, key))}
        if self.relays:
            session.relay(round, answers)
            self._has_crossed |= any(m.delivery and m.delivery.mail for m in session.members)
        if (
            self.is_open_ended
            and self.relays
            and session.edges_cross_nodes
            and not self._has_crossed
        ):
            session.note(NOTHING_CROSSED)
        return [answer for answer in self._honest(answers) if not answer.reply.problem]

    def evaluation(self, requests: Iterable[Request]) -> list[Request]:
        """Evaluation brings a node its mail. Without it, the mail rides with the next training."""
        session, asked = self.session, self._by_member(requests)
        if self.is_open_ended:  # Nobody will say when to save, so every round ends with that.
            if others := [
                m for m in session.members if m not in asked and (m.delivery or not self.relays)
            ]:
                session.ask(others, save=True)
            self._save_progress()
        return session.instruct(asked, save=self.is_open_ended)

    def file_evaluation(self, responses: Iterable[Response]) -> list[Answer]:
        answers = self.session.answers(responses)
        self._untested &= not (answers and self.relays)
        return self._honest(answers)

    def agent(self, answer: Answer) -> str:
        return self.plan.names[answer.member.agents[0]]

    def collect(self, is_final: bool) -> None:
        """Finish the round on every node, have it saved, and fetch the models that may leave."""
        answers = self.session.ask(save=True, collect=True, finish=is_final)
        self.collected_round = self.progress.round
        self._save_progress()
        self.models = {
            self.agent(answer): answer.content.array_records[MODELS]
            for answer in answers
            if MODELS in answer.content
        }
        if tables := [
            to_tensors(answer.content.array_records[TABLES])["edges"]
            for answer in self._honest(answers)
            if TABLES in answer.content
        ]:
            edges = by_column("edges", torch.cat(tables))
            self.neighbors = edge_summary(edges, self.plan.names) | self.session.traffic
            warn_of_losses(self.plan, edges)

    def shared_mean(self, weights: Mapping[int, float] | None = None) -> ArrayRecord | None:
        """Average what honest agents last shared, or some agents by the given weights."""
        mailbox, flattener = self.session.mailbox, self._flattener
        is_counted = weights is None and self.settings.weighting == "examples"
        if weights is None:
            weights = dict.fromkeys(
                self.plan.honest_among(np.arange(len(self.plan.names))).tolist(), 1.0
            )
        if not (flattener and self.session.width and weights.keys() & mailbox.keys()):
            return None
        rows = (
            (mailbox.row(agent), weights[agent]) for agent in sorted(weights) if agent in mailbox
        )
        # A message then ends with its sender's number of examples.
        return self._mean(
            flattener,
            ((row, float(row[-1]) if is_counted else w) for row, w in rows if row is not None),
        )

    def collected_mean(self) -> ArrayRecord | None:
        """Where the server sees no message, it can average the honest models that it was given."""
        attackers = {self.plan.names[agent] for agent in self.plan.attackers}
        names = [name for name in self.models if name not in attackers]
        models = [self.models[name] for name in names]
        if not (models and (flattener := self._flattener)):
            return None
        each = (flattener.completed(read_arrays(model), {}) for model in models)
        rows = (flattener.row(arrays, flattener.kept(arrays, arrays))[0].numpy() for arrays in each)
        is_counted = self.settings.weighting == "examples"
        weights = (self._examples.get(name, 0) if is_counted else 1 for name in names)
        return self._mean(flattener, zip(rows, weights, strict=True))

    def is_close(self, one: ArrayRecord, other: ArrayRecord) -> bool:
        return bool(
            self._flattener and self._flattener.is_close(read_arrays(one), read_arrays(other))
        )

    def _mean(self, flattener: Flattener, rows: Iterable[tuple[Any, float]]) -> ArrayRecord:
        return write_arrays(flattener.mean(rows, read_arrays(self.progress.unshared)))

    def _agree_on_arrays(self, answers: list[Answer]) -> None:
        """The model is what most nodes' training returns. A node with another must start over."""
        private, session = self.settings.private_keys, self.session
        proposals = [(a, Flattener(a.reply.spec, private)) for a in answers if a.reply.spec]
        if proposals and not self._flattener:
            voters = [pair for pair in proposals if not pair[0].reply.problem] or proposals
            votes = Counter(flattener.shared_shapes for _, flattener in voters)
            initial = {(k, v.shape) for k, v in read_arrays(self.progress.unshared).items()}
            shapes = max(votes, key=lambda each: (votes[each], initial.issuperset(each)))
            answer, flattener = next(pair for pair in voters if pair[1].shared_shapes == shapes)
            self._settle(flattener.spec)
            self.progress.unshared = _unshared(flattener, self.progress.unshared, answer)
        for answer, flattener in proposals:
            if answer.member.agents[0] in session.have_trained:
                session.note(f"Node {answer.member.name!r} has no saved state, and starts over.")
            if self._flattener and flattener.shared_shapes != self._flattener.shared_shapes:
                answer.reply.problem = "its arrays differ from the other nodes' in keys or shapes"
                session.note(f"Node {answer.member.name!r} could not train: {answer.reply.problem}")
                answer.content.pop(MAIL, None)
                answer.member.has_setup = False

    def _settle(self, spec: Spec) -> None:
        self.progress.spec = self.session.setup.spec = spec
        self._flattener = Flattener(spec, self.settings.private_keys)
        channels = channels_of(self.plan.settings, self._flattener.layout, 1, is_app=True)
        dtype = getattr(torch, self._flattener.dtype.name)
        self.session.expect_messages(channels.width, dtype, channels.has_count)

    def _save_progress(self) -> None:
        if self.folder:
            self.progress.save(self.folder)

    def _by_member(self, requests: Iterable[Request]) -> dict[Member, Request]:
        """A node that has connected since the start is no agent, and is left alone."""
        members = {member.node: member for member in self.session.members}
        return {members[r.node]: r for r in requests if r.node in members}

    def _honest(self, answers: list[Answer]) -> list[Answer]:
        return [a for a in answers if a.member.agents[0] not in self.plan.attackers]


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


def _unshared(flattener: Flattener, initial: ArrayRecord, answer: Answer) -> ArrayRecord:
    """Return the values that no message holds: the initial ones, and the extreme entries."""
    public = flattener.layout.public_keys
    own = {key: array for key, array in initial.items() if key not in public}
    return ArrayRecord(own | dict(answer.content.array_records.get(EXTREMES, {})))
