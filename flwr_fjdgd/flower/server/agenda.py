"""The calls of an app's functions that a stretch of rounds on links takes, planned in advance."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from flwr.app import MessageType, RecordDict

from flwr_fjdgd.apps.rounds import TEST, Call, pack_calls, unpack_calls
from flwr_fjdgd.flower.commands import ROUNDS
from flwr_fjdgd.flower.connection import Request
from flwr_fjdgd.flower.server.members import Answer

Replies = dict[Call, dict[int, RecordDict]]  # By call, and then by agent.


class Agenda:
    """A strategy's requests for the rounds that the nodes will do by themselves."""

    def __init__(self) -> None:
        self._trainings: dict[int, dict[int, Request]] = {}  # By round, and then by node.
        self._evaluations: dict[int, dict[int, Request]] = {}

    def add(self, round: int, kind: str, requests: Sequence[Request]) -> None:
        if requests:
            by_round = self._trainings if kind == MessageType.TRAIN else self._evaluations
            by_round[round] = {
                r.node: r if r.kind.startswith(kind) else r._replace(kind=kind) for r in requests
            }

    def evaluates(self, rounds: Iterable[int]) -> bool:
        return all(round in self._evaluations for round in rounds)

    def evaluates_before(self, round: int) -> bool:
        return any(each < round for each in self._evaluations)

    def enclosed_in(self, request: Request) -> Request:
        """Return a node's train request with its part of the agenda.

        A node that is not drawn to evaluate in a round gets another's request, for its defense.
        """
        node, calls = request.node, {}
        for round, requests in self._trainings.items():
            if node in requests:
                calls[Call(round, MessageType.TRAIN)] = requests[node].content
        for round, requests in self._evaluations.items():
            own = requests.get(node) or next(reversed(requests.values()))._replace(kind=TEST)
            calls[Call(round, own.kind)] = own.content
        return request._replace(content=RecordDict({**request.content, ROUNDS: pack_calls(calls)}))


def replies_in(answers: Iterable[Answer], left_out: Iterable[int] = ()) -> Replies:
    """Return the app's replies in all rounds of a stretch, but for those of some agents."""
    found = defaultdict[Call, dict[int, RecordDict]](dict)
    for answer in answers:
        if answer.member.agent not in left_out:
            for call, reply in unpack_calls(answer.content.array_records.get(ROUNDS)).items():
                found[call][answer.member.agent] = reply
    # In the order in which they were made: within a round, training comes first.
    return {
        c: found[c] for c in sorted(found, key=lambda c: (c.round, c.kind != MessageType.TRAIN))
    }
