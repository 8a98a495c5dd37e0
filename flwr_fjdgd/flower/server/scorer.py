"""Scoring an app's models with its nodes' evaluate functions: on own data, and on everyone's."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from flwr_fjdgd.apps.metrics import EXAMPLES
from flwr_fjdgd.apps.records import Metrics
from flwr_fjdgd.core.randomness import generator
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
        self.has_sampled = self.has_failed = False
        self.has_seen_difference = False  # Whether two nodes scored one model differently.

    def own(self, stubbornness: Sequence[float | None]) -> list[AgentScores]:
        """Return the agents' scores on their own data at each λ. None is an agent's own λ."""
        requests = {member: self.request_for(member) for member in self.members.values()}
        answers = self.session.send(requests, Score(stubbornness=list(stubbornness)))
        found = {answer.member.agent: answer.reply.result(Scores).metrics for answer in answers}
        return [
            {agent: scores[at] for agent, scores in found.items() if _counts(scores[at])}
            for at in range(len(stubbornness))
        ]

    def models_at(self, stubbornness: float) -> Models:
        show = Show(stubbornness=stubbornness)
        return models_in(self.session.ask(show, members=self.members.values()))

    def on_everyones(self, models: Models, own: AgentScores) -> AgentScores:
        """Return each model's global score: its mean over the nodes' data, weighted by examples.

        `own` has each agent's score on its own data. With many nodes, a sample of them is used.
        """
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
        found = {(digests[agent], agent): own[agent] for agent in own if agent in models}
        wanted = {(digests[a], node): models[a] for a in scorers for node in scorers[a]}
        found |= self._visit({pair: model for pair, model in wanted.items() if pair not in found})
        means, stands_for = {}, (len(nodes) - 1) / max(others, 1)
        for agent, (first, *rest) in scorers.items():
            scores = [found.get((digests[agent], node), {}) for node in (first, *rest)]
            self.has_seen_difference |= any(each != scores[0] for each in scores)
            if all(scores):
                means[agent] = weighted_mean(scores, [1, *[stands_for] * others])
            else:
                self.has_failed = True
        return means

    def _visit(
        self, wanted: Mapping[tuple[int, int], ArrayRecord]
    ) -> dict[tuple[int, int], Metrics]:
        """Send each model in `wanted` to a node for evaluation, and return the metrics.

        Both dicts are keyed by (hash of the model, agent whose node evaluates it).
        """
        found, queue = dict[tuple[int, int], Metrics](), sorted(wanted)
        size = max((model.count_bytes() for model in wanted.values()), default=1)
        at_once = max(1, BYTES_AT_ONCE // max(size, 1))
        for first in range(0, len(queue), at_once):
            guests: dict[int, list[int]] = {}
            for digest, node in queue[first : first + at_once]:
                guests.setdefault(node, []).append(digest)
            requests = {}
            for node, digests in guests.items():
                request = self.request_for(self.members[node])
                models = {
                    f"{OTHERS_MODEL}{at}": wanted[each, node] for at, each in enumerate(digests)
                }
                content = RecordDict({**request.content, **models})
                requests[self.members[node]] = request._replace(content=content)
            for answer in self.session.send(requests, Score()):
                node = answer.member.agent
                pairs = ((digest, node) for digest in guests[node])
                found |= dict(zip(pairs, answer.reply.result(Scores).metrics, strict=True))
        return found


def models_in(answers: Iterable[Answer]) -> dict[int, ArrayRecord]:
    return {a.member.agent: a.content.array_records[MODELS] for a in answers if MODELS in a.content}


def weighted_mean(scores: Sequence[Metrics], factors: Iterable[float] | None = None) -> Metrics:
    """Average the metrics that all scores have, weighted by example counts times `factors`."""
    weights = np.array([each.get(EXAMPLES, 1.0) for each in scores])
    weights = weights * (1.0 if factors is None else np.array(list(factors)))
    keys = [key for key in scores[0] if all(key in each for each in scores)]
    means = {
        key: float(np.average([each[key] for each in scores], weights=weights)) for key in keys
    }
    return means | {EXAMPLES: sum(each.get(EXAMPLES, 1.0) for each in scores)}


def _counts(score: Metrics) -> bool:
    return bool(score.keys() - {EXAMPLES}) and score.get(EXAMPLES, 1) > 0


def _digest(model: ArrayRecord) -> int:
    first, second = 0, 1
    for array in model.values():
        first, second = zlib.crc32(array.data, first), zlib.adler32(array.data, second)
    return first << 32 | second
