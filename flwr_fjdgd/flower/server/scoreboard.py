"""The scores of an app's run on own and on everyone's data, and the metric that judges them."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from flwr.app import ArrayRecord

from flwr_fjdgd.apps.metrics import finite
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.apps.state import split_model
from flwr_fjdgd.clients.parts.catalog import tests_on_data
from flwr_fjdgd.core.learning.metrics import (
    EXAMPLES,
    NO_METRIC,
    Metric,
    choose_metrics,
    differ_in_scale,
)
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES
from flwr_fjdgd.flower.server.saved_state import History
from flwr_fjdgd.flower.server.scorer import AgentScores, AgentsScores, Models, Scorer, count_others
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.results.arrays import STATE_PREFIX
from flwr_fjdgd.runs.fleet import CandidateScores, cannot_choose

STUB = "its evaluation gives 0 for every model"
SERVER_SCORES_NOTE = "The score on everyone's data is that of the app's server-side evaluation."
ONE_TEST_SET_NOTE = (
    "All nodes give a model the same score, so they seem to share one test set. The score on own "
    "data then cannot show what personalization gains. Let each node test on data like its own."
)
PRIVATE_ARRAYS_NOTE = (
    "On everyone's data, each model was scored with its node's private arrays, from private-keys "
    "or context.state. That suits a head, but not vectors of a node's own users or rows. So a "
    "comparison leaves that score out of its verdict."
)

ServerEvaluation = Callable[[ArrayRecord], Metrics]


class Scoreboard:
    """Collects the scores of a run's agents, and settles the metric that judges them."""

    def __init__(self, session: Session, history: History) -> None:
        self.session, self.history = session, history
        self.metrics = [NO_METRIC]  # Those to show. The first one judges.
        self.steered_by: Metric | None = None  # What a defense or a choice has gone by.
        self.start: AgentScores | None = None  # Those of the untrained model, once it is scored.
        self.final = AgentsScores()
        self.curve: dict[float, AgentsScores] = {}
        self.sites: dict[int, str] = {}  # The names that agents' replies give their sites.
        self.others = 0  # How many other nodes scored each model, if they were a sample.
        self.test_sets = "own"  # Or "shared" by all nodes, or the "server"'s.
        self.has_private_arrays = False
        self._own: dict[float, AgentsScores] = {}  # By λ.
        self._latest: AgentScores = {}

    def record(self, split: str, round: int, scores: AgentScores) -> None:
        self.history.setdefault(split, {}).setdefault(round, {}).update(scores)
        if split == "test":
            self._latest |= scores
            if self.start is None:
                self._settle(self._latest)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the latest scores leave open what judges, or which way is better."""
        judge = self.metrics[0]
        values = {each.get(judge.key) for each in self._latest.values()}
        return judge.basis not in ("name", "setting") or values == {0}

    @property
    def before_training(self) -> AgentScores:
        """Each agent's numbers for the untrained model, or else those of the first round."""
        rounds = self.history.get("test", {})
        return (rounds[min(rounds)] if len(rounds) > 1 else {}) | (self.start or {})

    def score_start(self, scorer: Scorer, starts: Models) -> None:
        """Settle the metric by the untrained models and the local ones, which no attacker sends."""
        trained, start = scorer.own([1.0], starts)
        self.start = start.own
        self._settle(trained.own)

    def score_own(
        self,
        scorer: Scorer | None,
        curve: Iterable[float],
        candidates: Iterable[float],
        starts: Models,
    ) -> None:
        """Score the agents on their own data: at their own λ, the `curve` and `candidates`."""
        curve = sorted(set(curve))
        values = [None, *sorted({*curve, *candidates})]
        points = scorer.own(values, starts) if scorer else [AgentsScores() for _ in values]
        if len(points) > len(values):
            self.start = points.pop().own
        seen = [*points[0].own.values(), *self.before_training.values()]
        if not any(value for each in seen for key, value in each.items() if key != EXAMPLES):
            stubs = {agent: {"": STUB} for agent in points[0].own}
            points = [AgentsScores(own_causes=point.own_causes | stubs) for point in points]
        self.final = points[0]
        self._own = {v: point for v, point in zip(values, points, strict=True) if v is not None}
        self.curve = {value: self._own[value] for value in curve}
        self._settle(self.final.own)

    def candidate_scores(self) -> CandidateScores | None:
        plan, metric = self.session.plan, self.metrics[0]
        if not self.final.own:
            self.session.note(cannot_choose(plan.rule, "the nodes' scores on own data"))
            return None
        agents, self.steered_by = range(len(plan.names)), metric
        if metric.basis == "unknown":
            self.session.note(cannot_choose(plan.rule, f"the direction of {metric.key!r}"))
            return None
        scores = metric.sign * np.array(
            [
                [self._own[value].own.get(agent, {}).get(metric.key, np.nan) for agent in agents]
                for value in PEER_CANDIDATES
            ]
        )
        if metric.has_units and differ_in_scale(scores):
            # Or the largest site would choose for all.
            scores /= np.fmax.reduce(abs(scores), initial=np.finfo(float).tiny)
        counts = [self.final.own.get(agent, {}).get(EXAMPLES, 0) for agent in agents]
        return CandidateScores(scores.T, np.array(counts), bool(metric.scale))

    def adopt(self, chosen: Sequence[float]) -> None:
        """Take each agent's score at its `chosen` λ for its final one."""
        is_kept = ~np.isnan(self.session.plan.stubbornness_by_name)  # Then it is scored already.
        points = [self.final if is_kept[a] else self._own[v] for a, v in enumerate(chosen)]
        self.final = AgentsScores(
            own={a: p.own[a] for a, p in enumerate(points) if a in p.own},
            own_causes={a: p.own_causes[a] for a, p in enumerate(points) if a in p.own_causes},
        )

    def score_everyones(
        self,
        scorer: Scorer,
        models: Models,
        start: ArrayRecord,
        on_server: ServerEvaluation | None,
        on_point: Callable[[int], object],
    ) -> None:
        """In a simulation, score each model on the other nodes' data, or else on the server's."""
        session, nodes = self.session, len(self.final.own)
        if not nodes:  # A run need not evaluate, so this is a note and not a warning.
            session.notes.append(_no_scores_note(self.final))
        if not (session.is_simulated and models and (nodes or on_server)):
            return
        honest = {agent: model for agent, model in models.items() if agent in scorer.members}
        for done, (value, point) in enumerate([(None, self.final), *self.curve.items()]):
            on_point(done)
            shown = honest if value is None else scorer.models_at(value)
            if point.own:
                scorer.on_everyones(shown, point)
            elif on_server and not nodes:
                point.everyones = _on_server(shown, on_server)
        self.others = count_others(nodes) if scorer.has_sampled else 0
        has_state = any(key.startswith(STATE_PREFIX) for each in honest.values() for key in each)
        self.has_private_arrays = bool(nodes and (has_state or session.plan.settings.private_keys))
        if not nodes and self.final.everyones:
            self.test_sets = "server"
            untrained = _on_server({0: start}, on_server).get(0, {}) if on_server else {}
            self.start = dict.fromkeys(self.final.everyones, untrained)
            self._settle(self.final.everyones)
            session.notes.append(SERVER_SCORES_NOTE)
        elif nodes > 1 and not (scorer.has_seen_difference or self.final.everyones_causes):
            self.test_sets = "shared"
            session.notes.append(ONE_TEST_SET_NOTE)
        if self.has_private_arrays:
            session.notes.append(PRIVATE_ARRAYS_NOTE)

    def _settle(self, trained: AgentScores) -> None:
        settings, before = self.session.plan.settings, self.before_training
        moves = [(before.get(agent, {}), numbers) for agent, numbers in trained.items()]
        self.metrics = choose_metrics(settings.metric, moves) or self.metrics
        if (tests_on_data(settings) or settings.keep_best) and self.metrics[0].key:
            self.session.metric = self.steered_by = self.metrics[0]


def _no_scores_note(final: AgentsScores) -> str:
    cause = next((each[""] for each in final.own_causes.values()), "")
    told = f" At a node, {cause}." if cause and "No evaluate function" not in cause else ""
    return (
        f"No node's evaluation gave a number, so there is no score on own data.{told} For one, "
        "have the ClientApp's evaluate function return a loss or an accuracy on the node's data, "
        "and set fraction_evaluate above 0."
    )


def _on_server(models: Mapping[int, ArrayRecord], evaluate: ServerEvaluation) -> AgentScores:
    scores: AgentScores = {}
    for agent, model in models.items():
        twin = next((other for other in scores if models[other] == model), None)
        scores[agent] = finite(evaluate(split_model(model)[0])) if twin is None else scores[twin]
    return {agent: score for agent, score in scores.items() if score}
