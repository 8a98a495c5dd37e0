"""The scores of an app's run on own and on everyone's data, its λ curve, and the choice of λ."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from flwr.app import ArrayRecord

from flwr_fjdgd.apps.metrics import ACCURACY, EXAMPLES, LOSS, Metric, choose_metric, first_key
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.apps.state import split_model
from flwr_fjdgd.clients.task_node import SCORES
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES
from flwr_fjdgd.flower.server.saved_state import History
from flwr_fjdgd.flower.server.scorer import AgentScores, Models, Scorer, count_others, weighted_mean
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.runs.fleet import CandidateScores, cannot_choose
from flwr_fjdgd.runs.summarizing import Columns, warn_of_poor_agents
from flwr_fjdgd.runs.summary import Summary

NO_NODE_SCORES_NOTE = (
    "No node's evaluation gave a number, so there is no score on own data. For one, have the "
    "ClientApp's evaluate function return a loss or an accuracy on the node's data, and set "
    "fraction_evaluate above 0."
)
SERVER_SCORES_NOTE = "Everyone's score is that of the app's server-side evaluation."
ONE_TEST_SET_NOTE = (
    "All nodes give a model the same score, so they seem to share one test set. The score on own "
    "data then cannot show what personalization gains. Let each node test on data like its own."
)

ServerEvaluation = Callable[[ArrayRecord], Metrics]


@dataclass
class ScoresAtStubbornness:
    """The agents' scores at one λ."""

    own: AgentScores = field(default_factory=dict)
    everyones: AgentScores = field(default_factory=dict)


class Scoreboard:
    """Collects the scores of a run's agents, and makes its tables and summary from them."""

    def __init__(self, session: Session, history: History) -> None:
        self.session, self.history = session, history
        self.metric: Metric | None = None
        self.final = ScoresAtStubbornness()
        self.curve: dict[float, ScoresAtStubbornness] = {}
        self._own: dict[float, AgentScores] = {}  # By λ.
        self.others = 0  # How many other nodes scored each model, if they were a sample.

    def record(self, split: str, round: int, scores: AgentScores) -> None:
        self.history.setdefault(split, {}).setdefault(round, {}).update(scores)
        if split == "test":
            self._settle_metric(scores.values())

    @property
    def judged_by(self) -> Metric:
        return self.metric or Metric("", "accuracy", False)

    def score_own(
        self, scorer: Scorer | None, curve: Iterable[float], candidates: Iterable[float]
    ) -> None:
        """Score the agents on their own data: at their own λ, the `curve` and `candidates`."""
        curve = sorted(set(curve))
        values = sorted({*curve, *candidates})
        final, *rest = scorer.own([None, *values]) if scorer else [{} for _ in (None, *values)]
        self._own = found = dict(zip(values, rest, strict=True))
        if all(not value for s in final.values() for key, value in s.items() if key != EXAMPLES):
            final, found = {}, {value: {} for value in found}  # The evaluation is a stub of zeros.
        self._settle_metric(final.values())
        self.final, self.curve = (
            ScoresAtStubbornness(final),
            {value: ScoresAtStubbornness(found[value]) for value in curve},
        )

    def candidate_scores(self) -> CandidateScores | None:
        if not (self.final.own and (metric := self.metric)):
            self.session.note(
                cannot_choose(self.session.plan.rule, "the nodes' scores on own data")
            )
            return None
        scores = [
            [self._own[value].get(agent, {}).get(metric.key, np.nan) for value in PEER_CANDIDATES]
            for agent in range(len(self.session.plan.names))
        ]
        sign = -1 if metric.is_loss else 1
        counts = [self.final.own.get(agent, {}).get(EXAMPLES, 0) for agent in range(len(scores))]
        return CandidateScores(
            sign * np.array(scores), np.array(counts), metric.measure == "accuracy"
        )

    def adopt(self, chosen: Sequence[float]) -> None:
        """Take each agent's score at its `chosen` λ for its final one."""
        is_kept = ~np.isnan(self.session.plan.stubbornness_by_name)  # Then it is scored already.
        scores = (
            (agent, (self.final.own if is_kept[agent] else self._own[value]).get(agent))
            for agent, value in enumerate(chosen)
        )
        self.final = ScoresAtStubbornness({agent: score for agent, score in scores if score})

    def score_everyones(
        self,
        scorer: Scorer,
        models: Models,
        on_server: ServerEvaluation | None,
        on_point: Callable[[int], object],
    ) -> None:
        """In a simulation, score each model on the other nodes' data, or else on the server's."""
        session, nodes = self.session, len(self.final.own)
        if not nodes:  # A run need not evaluate, so this is a note and not a warning.
            session.notes.append(NO_NODE_SCORES_NOTE)
        if not (session.is_simulated and models and (nodes or on_server)):
            return
        honest = {agent: model for agent, model in models.items() if agent in scorer.members}
        for done, (value, point) in enumerate([(None, self.final), *self.curve.items()]):
            on_point(done)
            shown = honest if value is None else scorer.models_at(value)
            if point.own:
                point.everyones = scorer.on_everyones(shown, point.own)
            elif on_server and not nodes:
                point.everyones = _on_server(shown, on_server)
                self._settle_metric(point.everyones.values())
        self.others = count_others(nodes) if scorer.has_sampled else 0
        if not nodes and self.final.everyones:
            session.notes.append(SERVER_SCORES_NOTE)
        if scorer.has_failed:
            session.note(
                "Some nodes could not evaluate other agents' models, which therefore have no score "
                "on everyone's data. That is so where the nodes' private arrays differ in shape."
            )
        elif nodes > 1 and self.final.everyones and not scorer.has_seen_difference:
            session.notes.append(ONE_TEST_SET_NOTE)

    def tables(self, last_round: int) -> dict[str, Columns]:
        """Return the score tables: "metrics" by round and agent, and any "trade-off" by λ."""
        honest = self._honest
        train, test = self.history.get("train", {}), self.history.get("test", {})
        rows = []
        for round in sorted({*train, *test, last_round}):
            point = self.final if round == last_round else ScoresAtStubbornness(test.get(round, {}))
            for agent in honest:
                row = self._columns("local-train", train.get(round, {}).get(agent, {}))
                row |= self._both(point, agent)
                if round == last_round or not np.isnan(list(row.values())).all():
                    rows.append(
                        {"round": round, "agent": agent} | dict.fromkeys(SCORES, np.nan) | row
                    )
        curve = [
            {"stubbornness": value, "agent": agent} | self._both(point, agent)
            for value, point in self.curve.items()
            for agent in honest
            if point.own or point.everyones
        ]
        tables = {"metrics": rows, "trade-off": curve} if curve else {"metrics": rows}
        return {
            name: {key: np.array([row[key] for row in table], float) for key in table[0]}
            for name, table in tables.items()
        }

    def add_to_summary(self, summary: Summary) -> None:
        """Add to a run's `summary` what only an app's evaluation tells."""
        own, names = self.final.own, self.session.plan.names
        key, measure, is_loss = self.judged_by
        summary.test_examples = {names[a]: each.get(EXAMPLES, 0) for a, each in own.items()}
        summary.metric = {"key": key, "measure": measure, "is-loss": is_loss}
        summary.metrics_by_examples = weighted_mean(list(own.values())) if own else {}
        if not is_loss:
            warn_of_poor_agents(self.session.plan, summary)
        if self.others:
            summary.global_scored_on = self.others + 1
        if own and (failed := [names[a] for a in self._honest if key not in own.get(a, {})]):
            summary.unscored_agents = failed

    @property
    def _honest(self) -> list[int]:
        plan = self.session.plan
        return list(plan.honest_among(np.arange(len(plan.names))).tolist())

    def _settle_metric(self, scores: Iterable[Metrics]) -> None:
        keys: Metrics = {}
        for each in scores:
            keys |= {key: value or keys.get(key, 0) for key, value in each.items()}
        if not self.metric and keys.keys() - {EXAMPLES}:
            self.metric = choose_metric(keys, self.session.plan.settings.metric)

    def _both(self, point: ScoresAtStubbornness, agent: int) -> dict[str, float]:
        own = self._columns("local-test", point.own.get(agent, {}))
        return own | self._columns("global-test", point.everyones.get(agent, {}))

    def _columns(self, prefix: str, metrics: Metrics) -> dict[str, float]:
        loss = next((key for key in metrics if "loss" in key.lower()), first_key(metrics, LOSS))
        keys = {"accuracy": first_key(metrics, ACCURACY), "loss": loss}
        if self.metric and (prefix.endswith("test") or self.metric.measure not in keys):
            keys[self.metric.measure] = self.metric.key
        return {f"{prefix}-{name}": metrics.get(key or "", np.nan) for name, key in keys.items()}


def _on_server(models: Mapping[int, ArrayRecord], evaluate: ServerEvaluation) -> AgentScores:
    scores: AgentScores = {}
    for agent, model in models.items():
        twin = next((other for other in scores if models[other] == model), None)
        scores[agent] = evaluate(split_model(model)[0]) if twin is None else scores[twin]
    return {agent: score for agent, score in scores.items() if score}
