"""The server's side of an existing app's run, for either Flower API and any driving loop."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, MessageType, RecordDict
from torch import Tensor

from flwr_fjdgd.apps.arrays import read_arrays
from flwr_fjdgd.apps.metrics import DISTANCES_ONLY_NOTE, metrics_in, site_in
from flwr_fjdgd.apps.records import RecordKeys
from flwr_fjdgd.clients.parts.catalog import arguments_of, tests_on_data, transport_of
from flwr_fjdgd.clients.parts.checks import check_participation
from flwr_fjdgd.clients.parts.derived import (
    chooses_by_peers,
    one_run_gives_every_stubbornness,
    uses_graph,
    without_unused_local_model,
)
from flwr_fjdgd.clients.parts.usage import APP_IN_OTHERS_LOOP
from flwr_fjdgd.clients.task_node import UNBLENDED
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.graphs.participation import draw_order
from flwr_fjdgd.core.learning.capabilities import APP_CAPABILITIES
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.flower.commands import (
    MODELS,
    START,
    UNBLENDED_MODELS,
    Collect,
    Description,
    Evaluate,
    FineTune,
    Save,
    SavedModelPath,
    Score,
    SetStubbornness,
    Setup,
    Survey,
)
from flwr_fjdgd.flower.connection import Connection, Request, Response
from flwr_fjdgd.flower.server.agenda import Agenda
from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.fleet import RemoteFleet, Timing, tables_in
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.flower.server.score_tables import add_to_summary, rows_between, score_tables
from flwr_fjdgd.flower.server.scoreboard import Scoreboard, ServerEvaluation
from flwr_fjdgd.flower.server.scorer import Scorer, models_in
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.server.shared_model import SharedModel, affordable_degree
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.arrays import stacked, with_prefix_first
from flwr_fjdgd.results.checkpoints import check_same_run, identity_of
from flwr_fjdgd.runs.driver import RunDriver
from flwr_fjdgd.runs.fleet import CandidateScores
from flwr_fjdgd.runs.graphs import given_names, graph_size
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.planning import make_plan
from flwr_fjdgd.runs.summarizing import NOTHING_CROSSED_NOTE, RunFacts, by_column, edge_summary
from flwr_fjdgd.runs.summary import Results
from flwr_fjdgd.settings.model import Settings, key_name

InitialArrays = (
    ArrayRecord | Mapping[str, ArrayRecord]
)  # One model for all agents, or one for each.

UNKNOWN_ROUNDS = 10**9  # Nodes are not told how many rounds there will be.


@dataclass
class StartArguments:
    """A strategy's inputs to a run: initial model, fewest nodes, sample size and timeout."""

    initial: InitialArrays
    least_nodes: int
    drawn: Callable[[int], int]  # Maps the number of nodes to how many train in a round.
    timeout: float = 3600


class AppFleet(RemoteFleet):
    """Flower's nodes, training a user's app, with one agent on each.

    It adds this package's commands to the strategy's train and evaluate requests, passes
    messages between neighbors, and collects the models and scores. The strategy still chooses each
    round's nodes and config.
    """

    cure = (
        "In client_app.py, write `ClientApp(..., mods=[fjdgd_mod])`, "
        "with fjdgd_mod first among the mods."
    )
    capabilities = APP_CAPABILITIES
    kind = APP_IN_OTHERS_LOOP
    # Set by `FJDGD.start`: does a round, or several up to the given one, through the strategy.
    play: Callable[[int], int]

    def __init__(
        self,
        settings: Settings,
        start: StartArguments,
        connection: Connection,
        saved: SavedState,
        folder: Path | None,
        keys: RecordKeys,
    ) -> None:
        """Prepare a run. `folder` stores `saved` and the simulated nodes' checkpoints."""
        transport = transport_of(settings)
        greeting = {n: getattr(settings, n) for n in ("transport", *arguments_of(type(transport)))}
        setup = Setup(key=saved.key, folder=str(folder or ""), settings=greeting, **dict(keys))
        setup.can_resume = folder is not None
        session = Session(Dispatcher(connection, start.timeout, settings.neighbor_timeout), setup)
        session.last_messages, session.have_trained = saved.last_messages, saved.have_trained
        super().__init__(settings, session, saved.roster, folder)
        self.start, self.saved, self.driver = start, saved, RunDriver(self)
        self.shared, self.scoreboard = (
            SharedModel(session, saved),
            Scoreboard(session, saved.history),
        )
        self.least_nodes = graph_size(settings) or start.least_nodes
        self.may_end_any_round = True  # Whether any round may be the last.
        self.scores_own_only = (
            False  # Whether to score each model only at its own λ, on its own data.
        )
        # As of the last collection.
        self.collected_round: int | None = None
        self.models: dict[str, ArrayRecord] = {}
        self.model_paths: dict[str, str] = {}  # Where each agent's node has saved its model.
        self.neighbors: dict[str, Any] = {}
        self.scored: Results | None = None  # None if that collection had no scores.
        # Only a trial may call functions of the app that the app would not call itself.
        self.tries_evaluation = False
        self.on_server: ServerEvaluation | None = None
        # Called with the number of rounds done, and later that plus the λ curve's points done.
        self.on_step: Callable[[int], object] = lambda done: None
        self._requests: dict[str, dict[Member, Request]] = {}  # Each member's last, by type.
        self._shares: list[float] = []  # The fraction of nodes asked to train in each round.
        self._untested = False  # Whether a round went without evaluation.
        self._has_crossed = bool(saved.round)
        self._has_learned_state = False
        self._scored_round: int | None = None
        self._tuned_round: int | None = None
        self._chosen: list[float] = []

    @property
    def round(self) -> int:
        return self.saved.round

    @round.setter
    def round(self, value: int) -> None:
        self.saved.round = value

    @property
    def curve(self) -> tuple[float, ...]:
        """The values of λ at which the finished run is also scored, for the trade-off curve."""
        has_curve = one_run_gives_every_stubbornness(self.plan.settings, is_app=True)
        return self.plan.settings.trade_off if has_curve and not self.scores_own_only else ()

    @property
    def facts(self) -> RunFacts:
        share = float(np.mean(self._shares)) if self._shares and self.relays else None
        blank: dict[str, Any] = {"classes": [], "sample_shape": [], "encoding": None, "samples": {}}
        size, measure = self.shared.message_bytes, self.scoreboard.metrics[0].measure
        return RunFacts(
            message_bytes=size, scored_split="test", measure=measure, share_trained=share, **blank
        )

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

    def agents_of_newcomer(self, newcomer: Member, taken: list[str]) -> list[str]:
        numbers = (str(number) for number in range(len(taken), 2 * len(taken) + 1))
        return [next(n for n in (newcomer.greeting.name, *numbers) if n and n not in taken)]

    def prepare_newcomers(self, arrivals: list[Member]) -> None:
        initial = self.start.initial
        for member in arrivals:
            if not member.start:
                name = self.plan.names[member.agent]
                own = initial if isinstance(initial, ArrayRecord) else initial.get(name)
                first = self.session.members[0].start
                member.start = RecordDict({START: own}) if isinstance(own, ArrayRecord) else first

    def place(self, members: list[Member]) -> tuple[Plan, list[Indices]]:
        session, saved, count = self.session, self.saved, len(members)
        if (size := graph_size(self.settings)) and size != count:
            raise InputError(
                f"The graph has {size} agents, but there are {count} nodes. Give "
                'topology="ring" or another name, which fits any number, or start as many nodes: '
                f'with --supernodes {size}, or --federation-config "num-supernodes={size}".'
            )
        check_participation(self.settings, self.start.drawn(count) < count)
        settings = self.settle_transport(members).replace(
            num_rounds=UNKNOWN_ROUNDS, step_size=1.0, init="shared"
        )
        if settings.topology_degree == "auto" and settings.topology == "expander":
            initial = self.start.initial
            start = initial if isinstance(initial, ArrayRecord) else next(iter(initial.values()))
            settings = settings.replace(topology_degree=affordable_degree(settings, start))
        is_numbered = all(member.greeting.is_numbered for member in members)
        processes = 1 if session.router.is_in_memory else count
        plan = make_plan(
            settings.with_defaults(), _names(members), is_numbered, processes, self.kind
        )
        identity = identity_of(plan.settings, saved.round) | {"graph": plan.graph_digest}
        check_same_run(saved.identity or identity, identity)
        saved.identity, settings = identity, plan.settings
        if all(member.greeting.stubbornness is None for member in members):
            settings = without_unused_local_model(settings)
        if not transport_of(settings).is_relayed:  # Nodes then make the draws themselves.
            settings = settings.replace(fraction_train=min(1, self.start.drawn(count) / count))
        return replace(plan, settings=settings), list(np.arange(count)[:, None])

    def prepare(self) -> int:
        members, saved = self.session.members, self.saved
        self.set_start(self.start.initial)
        for member in members:
            member.restore = saved.round or None
        if saved.spec:
            self.shared.settle(saved.spec)
        else:
            saved.unshared = members[0].start.array_records[START]
        if self.settings.resume and self.folder and not self.relays:
            # The nodes may have trained on, and been stopped, since the server last saved.
            found = {a.member: a.reply.result(Description) for a in self.session.ask(Survey())}
            if any(each.checkpoints for each in found.values()):
                saved.round = self.common_checkpoint(found)
        return saved.round

    def set_start(self, initial: InitialArrays) -> None:
        """Set the model that each node has until it has trained."""
        for member, arrays in zip(
            self.session.members, _for_each(initial, self.plan.names), strict=True
        ):
            member.start = RecordDict({START: arrays})

    def draw(self, count: int, purpose: str, round: int) -> list[int]:
        """Return the ids of `count` nodes, sampled from the seed, to "train" or "evaluate".

        Without the relay, every node is asked to train, and the nodes do the sampling themselves.
        """
        members, session = self.session.present, self.session
        order = draw_order(len(members), self.settings.seed, purpose, round).tolist()
        if purpose == "evaluate":  # An agent that has not trained yet has no model of its own.
            order.sort(key=lambda at: self.relays and members[at].agent not in session.have_trained)
        elif self.relays:  # A newcomer gets its neighbors' model with its first training.
            order.sort(key=lambda at: not members[at].is_new)
        everyone = purpose == "train" and not self.relays and count
        return [members[at].node for at in sorted(order if everyone else order[:count])]

    def stretch_end(self, until: int) -> int:
        """Return the round up to which the nodes go on by themselves, at most `until`."""
        is_alone = len(self.session.present) == 1  # A lone node has no link to be paused by.
        # A defense needs the server to settle the metric, which takes the first round's scores.
        is_unsettled = self._needs_metric and not self.timings
        if self.relays or is_alone or is_unsettled:
            return self.round + 1
        return min(until, self.driver.next_review(self.round))

    def training(
        self,
        round: int,
        requests: Iterable[Request],
        returns_arrays: bool = False,
        agenda: Agenda | None = None,
    ) -> list[Request]:
        """Add to the app's training requests what the mod needs: the round and neighbors' messages.

        A round's requests may come in several calls. On links they last up to `round`, and come
        with the `agenda` for the rounds until then.
        """
        if not self.asked:
            self._settle_direction()
            self.driver.review()
        is_untested, asked = self._untested, self.noted(MessageType.TRAIN, requests)
        if not self.relays:
            agenda, rounds = agenda or self._last_agenda(round), range(self.round + 1, round + 1)
            is_untested |= not agenda.evaluates(rounds[:-1])
            asked = {member: agenda.enclosed_in(request) for member, request in asked.items()}
            self.session.dispatcher.timeout = self.start.timeout * len(rounds)
        if is_untested and tests_on_data(self.settings) and not self.asked:
            self.session.note(f"{DISTANCES_ONLY_NOTE} It needs evaluation in each round.")
        return self.begin_round(round, asked, (), returns_arrays)

    def _last_agenda(self, round: int) -> Agenda:
        """Plan a round of an outside loop, whose evaluate requests are known only afterwards."""
        agenda, known = Agenda(), self._requests.get(MessageType.EVALUATE, {})
        agenda.add(round, MessageType.EVALUATE, [] if self._untested else list(known.values()))
        return agenda

    def accept_training(self, round: int, answers: list[Answer]) -> list[Answer]:
        """End a training round, and return the answers of the honest nodes that trained.

        The agents' messages in `answers` are queued for their neighbors.
        """
        session, every = self.session, self.settings.checkpoint_every
        if self.relays and every and self.round % every == 0 and not self.may_end_any_round:
            self.save()  # The nodes have just finished that round.
        asked = len(self.asked)
        self.shared.agree_on_arrays(answers)
        self._has_learned_state |= any(answer.trained.has_learned_state for answer in answers)
        self.end_round(round, answers)
        self.count_round(asked)
        self._untested = True
        self._has_crossed |= any(m.delivery and m.delivery.messages for m in session.members)
        is_relayed = self.relays and session.edges_cross_nodes
        if self.may_end_any_round and is_relayed and not self._has_crossed:
            session.note(NOTHING_CROSSED_NOTE)
        return [answer for answer in self._honest(answers) if not answer.reply.problem]

    def count_round(self, asked: int) -> None:
        self._shares.append(asked / len(self.session.present))
        self.on_step(self.round)

    def evaluation(self, requests: Iterable[Request], is_last: bool = False) -> list[Request]:
        """Return the evaluation requests, with commands and neighbors' messages added.

        A node that does not evaluate gets those messages with its next commands.
        """
        session, asked = self.session, self.noted(MessageType.EVALUATE, requests)
        if asked and is_last and not self.plan.rule.trains_at_end:
            self.driver.choose_stubbornness()
        save = [Save()] if self.may_end_any_round else []  # Any round may be the last.
        others = [m for m in session.present if m not in asked and (m.delivery or not self.relays)]
        if asked and others and self.relays and tests_on_data(self.settings):
            tests = {member: self._request_for(member) for member in others}
            session.send(tests, Score(), *save)
        elif others and save:
            session.ask(*save, members=others)
        if save:
            self.save()
        chosen = SetStubbornness(values=self._chosen if is_last else [])
        return session.with_commands(asked, chosen, Evaluate(), *save)

    def accept_evaluation(self, responses: Iterable[Response]) -> list[Answer]:
        answers = self.session.answers(responses)
        self._untested &= not answers
        return self._honest(answers)

    def record(self, split: str, round: int, replies: Mapping[int, RecordDict]) -> None:
        """Keep the numbers in the honest agents' replies for metrics.csv."""
        key, attackers = self.session.setup.weight_key, self.plan.attackers
        scores = {a: metrics_in(reply, key) for a, reply in replies.items() if a not in attackers}
        self.scoreboard.record(split, round, scores)
        self.scoreboard.sites |= {a: name for a, r in replies.items() if (name := site_in(r))}
        watcher = self.driver.watcher
        if watcher.is_on and ((split == "test" and scores) or round - 1 > watcher.round):
            # A round that was not evaluated is shown when the next one has trained.
            last = round if split == "test" else round - 1
            rows = rows_between(self.scoreboard, watcher.round, last)
            watcher.show([row | {"agent": self.plan.names[row["agent"]]} for row in rows])
            self.is_done |= watcher.wants_stop

    def noted(self, kind: str, requests: Iterable[Request]) -> dict[Member, Request]:
        """Store the strategy's `requests` of type `kind` for reuse, and return them by member.

        Requests to nodes that are not in the run are dropped.
        """
        members = {member.node: member for member in self.session.present}
        asked = {members[r.node]: r for r in requests if r.node in members}
        if asked:
            self._requests.setdefault(kind, {}).update(asked)
        return asked

    def train(self, until: int) -> int:
        return self.play(until)

    def save(self) -> None:
        """Save the server's state. The nodes save theirs as their commands say."""
        if self.folder:
            self.saved.save(self.folder)

    @property
    def can_score(self) -> bool:  # type: ignore[override]
        return bool(self._requests) and (
            MessageType.EVALUATE in self._requests or self.tries_evaluation
        )

    def score(self) -> CandidateScores | None:
        self._fine_tune()
        self._score_own()
        return self.scoreboard.candidate_scores()

    def set_stubbornness(self, values: list[float]) -> None:
        self._chosen = values
        self.scoreboard.adopt(values)

    def end_training(self) -> None:
        self.membership.leave_out_untrained()

    def save_and_fetch_models(
        self, is_final: bool = False, is_scored: bool = False
    ) -> list[Answer]:
        """Have every node finish its round and save, and fetch the models that may be shared."""
        session, names = self.session, self.plan.names
        self._fine_tune()
        if is_scored or self._has_learned_state:  # Scoring finds which state a model needs.
            self._score_own()
        if self.settings.keep_best:
            self._score_the_best()
        answers = session.ask(
            SetStubbornness(values=self._chosen), Collect(), Save(is_final=is_final)
        )
        self.collected_round, self.scored = self.round, None
        if is_final and self.folder and self.saved.last_messages:
            self._save_at_end(self.folder, len(answers))
        else:
            self.save()
        self.models = {names[agent]: model for agent, model in models_in(answers).items()}
        paths = {names[a.member.agent]: a.reply.result(SavedModelPath).model_path for a in answers}
        self.model_paths = {name: path for name, path in paths.items() if path}
        if edges := [tables["edges"] for tables in map(tables_in, answers) if tables]:
            found = dict(edge_summary(by_column("edges", torch.cat(edges)), names))
            found |= {n: getattr(session, n) for n in ("carried_bytes", "reused_messages")}
            self.neighbors = {key_name(name): value for name, value in found.items()}
        return answers

    def _score_the_best(self) -> None:
        """Have each node weigh its last model against its best, and score the one that it keeps."""
        if self.can_score:
            self.session.ask(SetStubbornness(values=self._chosen))
            (self.scoreboard.final,) = Scorer(self.session, self._request_for).own([None])
        if not self.session.metric or self.session.metric.basis == "unknown":
            self.session.note(
                "keep-best needs the nodes' evaluation, and a metric whose direction is known. "
                "Without them each node keeps its last model."
            )

    def _save_at_end(self, folder: Path, finished: int) -> None:
        """Save without the shared models that the relay has carried, if a resume needs none."""
        is_needed = min(self._shares, default=1) < 1 or finished < len(self.session.present)
        self.saved.save(folder, with_messages=is_needed)
        if not is_needed:
            log.info("The sites' last shared models are removed from the server's checkpoint.")
        elif not self.session.is_simulated:
            self.session.note(
                "The server's checkpoint keeps each site's last shared model, since not all nodes "
                f"trained in each round, and a resumed run needs it. If there will be none, delete "
                f"{folder}."
            )

    def collect(self, is_final: bool) -> Results:
        answers = self.save_and_fetch_models(is_final, is_scored=True)
        models, scorer = models_in(answers), Scorer(self.session, self._request_for)
        if not self.scores_own_only:
            start, on_point = self._starts[0], lambda done: self.on_step(self.round + done)
            self.scoreboard.score_everyones(scorer, models, start, self.on_server, on_point)
        if self.scoreboard.final.own and (self._chosen or self.scoreboard.final.everyones):
            scorer.own([None])  # The last model that an evaluate function sees is its own.
        tensors, keys = self._stacked(list(models.values()))
        parts = [
            a.content.array_records.get(UNBLENDED_MODELS) for a in answers if MODELS in a.content
        ]
        if keys and any(parts):
            unblended, _ = self._stacked([each or ArrayRecord() for each in parts])
            tensors |= {UNBLENDED + with_prefix_first(k): rows for k, rows in unblended.items()}
        scores, agents = score_tables(self.scoreboard, self.round), list(models) if keys else []
        self.scored = results = self.results(answers, tensors, agents, scores)
        results.summary.array_keys = keys
        if not uses_graph(self.plan.rule):
            results.summary.edges = []
        add_to_summary(self.scoreboard, results.summary)
        return results

    def collected_mean(self) -> ArrayRecord | None:
        """Return the mean of the collected honest models, for when the server sees no message."""
        is_counted, examples = self.settings.weighting == "examples", self.examples
        return self.shared.mean_of(
            (self.models[name], examples[agent] if is_counted else 1)
            for agent, name in enumerate(self.plan.names)
            if name in self.models and agent not in self.plan.attackers
        )

    def _score_own(self) -> None:
        if self._scored_round == self.round:
            return
        self._scored_round = self.round
        scorer = Scorer(self.session, self._request_for) if self.can_score else None
        chooses = chooses_by_peers(self.plan.settings, self.capabilities)
        candidates = PEER_CANDIDATES if chooses else ()
        self.scoreboard.score_own(scorer, self.curve, candidates, self._starts_to_score())

    def _starts_to_score(self) -> dict[int, ArrayRecord]:
        """Return the untrained models, if their scores are wanted to tell how training moves them.

        A deployed node is sent its own again only if the metric's name leaves a doubt.
        """
        board = self.scoreboard
        is_wanted = board.start is None and (self.session.is_simulated or board.is_in_doubt)
        return self._starts if is_wanted else {}

    @property
    def _starts(self) -> dict[int, ArrayRecord]:
        initial = self.start.initial
        if isinstance(initial, ArrayRecord):
            return dict.fromkeys(range(len(self.plan.names)), initial)
        first = next(iter(initial.values()))
        return {agent: initial.get(name, first) for agent, name in enumerate(self.plan.names)}

    @property
    def _needs_metric(self) -> bool:
        return tests_on_data(self.settings) or self.settings.keep_best

    def _settle_direction(self) -> None:
        """Find which way is better before a defense tests models, if only training can tell."""
        is_due = self._needs_metric and not self._untested and self.can_score
        if is_due and self.scoreboard.is_in_doubt and (starts := self._starts_to_score()):
            self.scoreboard.score_start(Scorer(self.session, self._request_for), starts)

    def _fine_tune(self) -> None:
        """Have the nodes do the training that the rule ends with, once for the current round."""
        is_due = self.plan.rule.trains_at_end and self._tuned_round != self.round
        if is_due and self._requests.get(MessageType.TRAIN):
            requests = {m: self._request_for(m, MessageType.TRAIN) for m in self.session.present}
            self._tuned_round, started = self.round, time.perf_counter()
            self.session.send(requests, FineTune())
            self.timings.append(Timing(0, time.perf_counter() - started, 0.0))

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

    def _stacked(self, models: list[ArrayRecord]) -> tuple[dict[str, Tensor], list[str]]:
        try:
            return stacked([read_arrays(model) for model in models])
        except (InputError, TypeError) as error:
            self.session.note(f"The run folder holds no models: they are not numbers ({error}).")
            return {}, []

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


def _for_each(initial: InitialArrays, names: list[str]) -> list[ArrayRecord]:
    if isinstance(initial, ArrayRecord):
        return [initial] * len(names)
    if missing := [name for name in names if not isinstance(initial.get(name), ArrayRecord)]:
        raise InputError(
            f"initial_arrays has no ArrayRecord for the agents {listing(missing)}. "
            "Give one for all agents, or a dict with one for each."
        )
    return [initial[name] for name in names]
