"""Scoring an app's models with its nodes' evaluate functions: on own data, and on everyone's."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from flwr_fjdgd.apps.metrics import finite, quality_metrics
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.core.learning.metrics import EXAMPLES
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import listing
from flwr_fjdgd.flower.commands import MODELS, OTHERS_MODEL, Score, Scores, Show
from flwr_fjdgd.flower.connection import Request
from flwr_fjdgd.flower.server.members import Answer, Member
from flwr_fjdgd.flower.server.session import Session

# Scoring every model on every node takes quadratic time. Beyond MOST_PAIRS (model, node) pairs,
# each model is scored on a sample of at least LEAST_OTHERS other nodes.
MOST_PAIRS, LEAST_OTHERS = 200, 4
BYTES_AT_ONCE = 2**28  # The most bytes of models to send to the nodes at once.

AgentScores = dict[int, Metrics]  # By agent. An agent whose evaluation failed is missing.
Models = Mapping[int, ArrayRecord]
Outcome = tuple[Metrics, str]  # An evaluation's numbers, and its error if it failed.
Causes = dict[int, dict[str, str]]  # Why a score is missing, by agent and key. "" is for any key.
NO_ANSWER: Outcome = {}, "no answer came from the node"


@dataclass
class AgentsScores:
    """The scores of the agents' models at one λ."""

    own: AgentScores = field(default_factory=dict)
    everyones: AgentScores = field(default_factory=dict)
    # The mean score of all models on each agent's data. Its spread shows the luck of the test rows.
    hosted: AgentScores = field(default_factory=dict)
    own_causes: Causes = field(default_factory=dict)
    everyones_causes: Causes = field(default_factory=dict)

    def add_own(self, agent: int, outcome: Outcome) -> None:
        numbers, error = outcome
        cause = "it has no test examples" if numbers.get(EXAMPLES) == 0 else ""
        if error or not (cause or numbers.keys() - {EXAMPLES}):
            cause = f"its evaluation failed ({error})" if error else "its evaluation gave no number"
        if cause:
            self.own_causes[agent] = {"": cause}
            return
        self.own[agent] = finite(numbers)
        if odd := numbers.keys() - self.own[agent].keys():
            self.own_causes[agent] = {k: f"its evaluation gave {numbers[k]}" for k in sorted(odd)}


def count_others(nodes: int) -> int:
    """Return how many other nodes score each agent's model."""
    return min(nodes - 1, max(LEAST_OTHERS, MOST_PAIRS // nodes - 1))


class Scorer:
    """Has the honest nodes evaluate models. These calls leave the app's state as it is."""

    def __init__(self, session: Session, request_for: Callable[[Member], Request]) -> None:
        """Prepare to score models on the honest nodes of `session`.

        `request_for` returns the evaluation request that the app would normally send to a node.
        """
        self.session, self.request_for = session, request_for
        attackers = session.plan.attackers
        self.members = {m.agent: m for m in session.present if m.agent not in attackers}
        self.has_sampled = False
        self.has_seen_difference = False  # Whether two nodes scored one model differently.

    def own(
        self, stubbornness: Sequence[float | None], starts: Models | None = None
    ) -> list[AgentsScores]:
        """Return the agents' scores on their own data at each λ. None is an agent's own λ.

        With `starts`, the scores of each agent's untrained model come last.
        """
        guests = {agent: [starts[agent]] if starts else [] for agent in self.members}
        found = self._ask(guests, Score(stubbornness=list(stubbornness), lends_state=True))
        points = [AgentsScores() for _ in range(len(stubbornness) + bool(starts))]
        for agent in self.members:
            outcomes = found.get(agent) or [NO_ANSWER] * len(points)
            for point, outcome in zip(points, outcomes, strict=True):
                point.add_own(agent, outcome)
        return points

    def models_at(self, stubbornness: float) -> Models:
        show = Show(stubbornness=stubbornness)
        return models_in(self.session.ask(show, members=self.members.values()))

    def on_everyones(self, models: Models, point: AgentsScores) -> None:
        """Add each model's global score: its mean over the nodes' data, weighted by examples.

        With many nodes, a sample of them is used. A node that gives a number for no model, as
        with an AUC where one class is absent, is left out of that number's mean.
        """
        own, names = point.own, self.session.plan.names
        order = generator(self.session.plan.settings.seed, "scorers").permutation(sorted(own))
        nodes, digests = order.tolist(), {agent: _digest(models[agent]) for agent in models}
        agents = nodes + sorted(self.members.keys() - own.keys())
        is_one_model = len(set(digests.values())) == 1
        others = len(nodes) - 1 if is_one_model else count_others(len(nodes))
        self.has_sampled |= others < len(nodes) - 1
        # Each node scores the models of those before it in one shuffled ring, so all count alike.
        scorers = {
            agent: [nodes[(at + step) % len(nodes)] for step in range(others + 1)]
            for at, agent in enumerate(agents)
            if agent in models
        }
        found = {(digests[agent], agent): (own[agent], "") for agent in own if agent in models}
        wanted = {(digests[a], node): models[a] for a in scorers for node in scorers[a]}
        found |= self._visit({pair: model for pair, model in wanted.items() if pair not in found})
        table = {
            agent: {node: found.get((digests[agent], node), NO_ANSWER) for node in hosts}
            for agent, hosts in scorers.items()
        }
        keys_at = self._keys_at(table)
        factors, by_host = [1, *[(len(nodes) - 1) / max(others, 1)] * others], defaultdict(list)
        for agent, outcomes in table.items():
            scores = [_only(numbers, keys_at[node]) for node, (numbers, _) in outcomes.items()]
            causes = dict[str, str]()
            self.has_seen_difference |= any(
                quality_metrics(each) != quality_metrics(scores[0]) for each in scores
            )
            for (node, (numbers, error)), score, factor in zip(
                outcomes.items(), scores, factors, strict=True
            ):
                by_host[node].append((score, factor))
                for key in sorted(keys_at[node] - score.keys()):
                    gave = f"gave {numbers.get(key, 'no finite number')}"
                    what = f"failed ({error})" if error else gave
                    causes[key] = f"the evaluation of its model at node {names[node]!r} {what}"
            means = weighted_mean(scores, factors)
            point.everyones[agent] = {key: means[key] for key in means.keys() - causes.keys()}
            point.everyones_causes |= {agent: causes} if causes else {}
        for node, pairs in by_host.items():
            point.hosted[node] = weighted_mean(*zip(*pairs, strict=True))

    def _keys_at(self, table: Mapping[int, Mapping[int, Outcome]]) -> dict[int, set[str]]:
        """Return the numbers that count at each node, given the outcomes by model and node.

        A number that a node lacks for several models is left out there for all, unless those
        models lack it at most nodes. So one node costs no model its score, nor one model a node.
        """
        given = {a: {n: finite(o[0]).keys() for n, o in row.items()} for a, row in table.items()}
        keys_at = defaultdict[int, set[str]](set)
        for key in sorted({key for row in given.values() for keys in row.values() for key in keys}):
            gaps = {a: [n for n in row if key not in row[n]] for a, row in given.items()}
            hosts = {node for row in given.values() for node in row if key in row[node]}
            gaps = {agent: [node for node in gaps[agent] if node in hosts] for agent in gaps}
            counts = Counter(n for a in gaps if 2 * len(gaps[a]) <= len(hosts) for n in gaps[a])
            unfit = [node for node in sorted(counts) if counts[node] > 1]
            unfit = unfit if 2 * len(unfit) < len(hosts) else []
            for node in hosts.difference(unfit):
                keys_at[node].add(key)
            if unfit and key != EXAMPLES:
                names = listing(self.session.plan.names[node] for node in unfit)
                self.session.note(
                    f"On everyone's data, {key!r} leaves out the rows of node {names}, where the "
                    "evaluation gave no finite number for several models."
                )
        return keys_at

    def _visit(
        self, wanted: Mapping[tuple[int, int], ArrayRecord]
    ) -> dict[tuple[int, int], Outcome]:
        """Send each model in `wanted` to a node for evaluation, and return the outcomes.

        Both dicts are keyed by (hash of the model, agent whose node evaluates it).
        """
        found, queue = dict[tuple[int, int], Outcome](), sorted(wanted)
        size = max((model.count_bytes() for model in wanted.values()), default=1)
        at_once = max(1, BYTES_AT_ONCE // max(size, 1))
        for first in range(0, len(queue), at_once):
            pairs: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
            for pair in queue[first : first + at_once]:
                pairs[pair[1]].append(pair)
            guests = {node: [wanted[pair] for pair in pairs[node]] for node in pairs}
            for node, outcomes in self._ask(guests, Score()).items():
                found |= dict(zip(pairs[node], outcomes, strict=False))
        return found

    def _ask(
        self, guests: Mapping[int, Sequence[ArrayRecord]], command: Score
    ) -> dict[int, list[Outcome]]:
        """Give these agents' nodes the command, each with its `guests` enclosed."""
        requests = {}
        for agent, models in guests.items():
            request = self.request_for(member := self.members[agent])
            enclosed = {f"{OTHERS_MODEL}{at}": model for at, model in enumerate(models)}
            requests[member] = request._replace(content=RecordDict({**request.content, **enclosed}))
        answers = self.session.send(requests, command)
        return {each.member.agent: each.reply.result(Scores).outcomes for each in answers}


def models_in(answers: Iterable[Answer]) -> dict[int, ArrayRecord]:
    return {a.member.agent: a.content.array_records[MODELS] for a in answers if MODELS in a.content}


def weighted_mean(scores: Sequence[Metrics], factors: Sequence[float] | None = None) -> Metrics:
    """Average each number over the scores that have it, weighted by examples times `factors`."""
    counts = np.array([each.get(EXAMPLES, 1.0) for each in scores])
    weights, means = counts * (1.0 if factors is None else np.array(factors)), {}
    for key in dict.fromkeys(key for each in scores for key in each):
        values = np.array([each.get(key, np.nan) for each in scores])
        if weights[has := ~np.isnan(values)].sum() > 0:
            means[key] = float(np.average(values[has], weights=weights[has]))
    return means | {EXAMPLES: float(counts.sum())}


def _only(numbers: Metrics, keys: set[str]) -> Metrics:
    return {key: value for key, value in finite(numbers).items() if key in keys}


def _digest(model: ArrayRecord) -> int:
    first, second = 0, 1
    for array in model.values():
        first, second = zlib.crc32(array.data, first), zlib.adler32(array.data, second)
    return first << 32 | second
