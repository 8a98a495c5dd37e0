"""How each compared method handles the messages of an app's strategy."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from flwr.app import ArrayRecord, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flwr_fjdgd.apps.arrays import is_same
from flwr_fjdgd.apps.dialects import is_legacy, model_key
from flwr_fjdgd.apps.records import apps_records
from flwr_fjdgd.clients.parts.checks import check_participation
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.trials.grids import answer, readdressed
from flwr_fjdgd.experiments.trials.nodes import with_seed
from flwr_fjdgd.experiments.trials.project import app_failure
from flwr_fjdgd.experiments.trials.reply_attack import ReplyAttack
from flwr_fjdgd.flower.commands import TRAINED
from flwr_fjdgd.flower.connection import NO_FUNCTION, Request, Response, last_line
from flwr_fjdgd.flower.server.app_fleet import AppFleet
from flwr_fjdgd.flower.server.fleet import Timing
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.strategies.workarounds import CallingLoop

RETURNS_UPDATES = (
    "The app's nodes seem to return updates or gradients, which only its own strategy can use: "
    "the other methods mix whole models."
)


class ModelRequest(NamedTuple):
    """A strategy's message that carries a model."""

    message: Message
    key: str  # The key of the model's record in the message.

    @property
    def model(self) -> ArrayRecord:
        return self.message.content.array_records[self.key]

    @property
    def request(self) -> Request:
        """The message without its model."""
        rest = RecordDict({k: v for k, v in self.message.content.items() if k != self.key})
        return Request.of(self.message)._replace(content=rest)

    @property
    def reply_key(self) -> str:
        return "fitres.parameters" if is_legacy(self.message.content) else self.key


class Method(ABC):
    """The handler of an app's train and evaluate messages: `AsWritten` or `PeerMethod`.

    The first runs the app's own strategy, and the second an algorithm of this package. Flower's
    legacy API sends a round's messages a few at a time, so `train` may get them in parts.
    """

    def __init__(self, fleet: AppFleet, grid: Grid) -> None:
        self.fleet, self.grid, self.session = fleet, grid, fleet.session
        self.agents = {member.node: member.agent for member in self.session.members}
        self._errors: dict[int, str] = {}  # By agent, in the phase under way.
        self._has_succeeded: set[str] = set()  # The message types that some node has answered.

    @abstractmethod
    def train(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]: ...

    @abstractmethod
    def evaluate(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]: ...

    def end_phase(self, kind: str, round: int) -> None:
        """End a train or evaluate phase, and warn of the nodes on which the function failed.

        A function that has never worked on any node ends the run.
        """
        errors, self._errors = self._errors, {}
        for agent, trace in sorted(errors.items()):
            if NO_FUNCTION in trace:
                return
            if kind not in self._has_succeeded:
                raise app_failure(trace, f"The app's {kind} function failed on every node.")
            name = self.session.plan.names[agent]
            self.session.note(f"Node {name!r} could not {kind}: {last_line(trace)}")
            self.session.trace = self.session.trace or trace

    @abstractmethod
    def on_updates(self, round: int) -> None:
        """Handle the finding that the app's nodes returned updates, not models, in `round`."""

    def finish(self, loop: CallingLoop) -> None:
        self.fleet.driver.finish()

    def agent(self, model_request: ModelRequest) -> int:
        return self.agents[model_request.message.metadata.dst_node_id]

    def _recorded(
        self, kind: str, round: int, model_requests: Sequence[ModelRequest], replies: list[Message]
    ) -> list[Message]:
        by_agent = dict(zip(map(self.agent, model_requests), replies, strict=True))
        contents = {
            agent: reply.content for agent, reply in by_agent.items() if reply.has_content()
        }
        self._errors |= {a: str(r.error.reason) for a, r in by_agent.items() if r.has_error()}
        self._has_succeeded |= {kind} if contents else set()
        self.fleet.record("train" if kind == MessageType.TRAIN else "test", round, contents)
        return replies


class PeerMethod(Method):
    """The method that runs the chosen algorithm's rounds in place of the strategy's.

    The strategy still chooses the nodes and their configs, and gets their replies, but its
    aggregated model is not used.
    """

    def __init__(self, fleet: AppFleet, grid: Grid) -> None:
        super().__init__(fleet, grid)
        self._answers: list[Answer] = []
        self._idle_since = 0.0

    def train(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]:
        self._leave_out_idle_time()
        outgoing = self.fleet.training(
            round, [model_request.request for model_request in model_requests], returns_arrays=True
        )
        responses = self.session.router.exchange(outgoing)
        self._answers += (answers := self.session.answers(responses))
        self._idle_since = time.perf_counter()
        replies = self._replies(model_requests, responses, answers)
        for model_request, reply in zip(model_requests, replies, strict=True):
            if reply.has_content():
                trained = reply.content.array_records.get(TRAINED) or ArrayRecord(
                    dict(model_request.model)
                )
                reply.content = RecordDict(
                    {model_request.reply_key: trained, **apps_records(reply.content)}
                )
        for each in answers:
            each.content.pop(TRAINED, None)
        return self._recorded(MessageType.TRAIN, round, model_requests, replies)

    def evaluate(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]:
        responses = self.session.router.exchange(
            self.fleet.evaluation([model_request.request for model_request in model_requests])
        )
        self.fleet.accept_evaluation(responses)
        replies = self._replies(model_requests, responses, [])
        for reply in replies:
            if reply.has_content():
                reply.content = apps_records(reply.content)
        return self._recorded(MessageType.EVALUATE, round, model_requests, replies)

    def end_phase(self, kind: str, round: int) -> None:
        super().end_phase(kind, round)
        if kind == MessageType.TRAIN:
            fleet = self.fleet
            self._leave_out_idle_time()
            check_participation(fleet.settings, len(fleet.asked) < len(self.agents))
            answers, self._answers = self._answers, []
            fleet.accept_training(round, sorted(answers, key=lambda each: each.member.agent))

    def on_updates(self, round: int) -> None:
        if round == 1:  # Later the nodes no longer start from the strategy's model.
            raise InputError(f"{RETURNS_UPDATES} Have the train function return the trained model.")

    def _leave_out_idle_time(self) -> None:
        """Stop the time that the app's strategy spent aggregating from counting as round time."""
        if self.fleet.asked:
            self.fleet.started += time.perf_counter() - self._idle_since

    def _replies(
        self,
        model_requests: Sequence[ModelRequest],
        responses: list[Response],
        answers: list[Answer],
    ) -> list[Message]:
        outcomes: dict[int, Message | str] = {each.node: each.original for each in responses}
        for each in answers:
            if each.reply.problem:
                outcomes[each.member.node] = each.reply.trace or each.reply.problem
        nodes = (model_request.message.metadata.dst_node_id for model_request in model_requests)
        found = (outcomes.get(node, "The node did not answer.") for node in nodes)
        return [
            answer(model_request.message, outcome)
            for model_request, outcome in zip(model_requests, found, strict=True)
        ]


class AsWritten(Method):
    """The method that runs the app's own strategy, and records its messages and scores.

    Its messages reach the nodes unchanged. Under an attack, the attackers' replies are replaced.
    """

    def __init__(self, fleet: AppFleet, grid: Grid) -> None:
        super().__init__(fleet, grid)
        self._attack = ReplyAttack(self.session.plan) if self.session.plan.attackers else None
        self._sent: ArrayRecord | None = None  # The last model sent to any node for training.
        self._evaluated: dict[int, ArrayRecord] = {}  # By agent, since the last training.
        self._bytes = self._asked = 0
        self._seconds = 0.0

    def train(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]:
        started = time.perf_counter()
        self._sent, self._evaluated = ArrayRecord(dict(model_requests[-1].model)), {}
        replies = self._forward(MessageType.TRAIN, round, model_requests)
        self._bytes += sum(_size(model_request.message.content) for model_request in model_requests)
        self._bytes += sum(_size(reply.content) for reply in replies if reply.has_content())
        if self._attack:
            self._forge_replies(self._attack, round, model_requests, replies)
        self._asked, self._seconds = (
            self._asked + len(model_requests),
            self._seconds + time.perf_counter() - started,
        )
        return replies

    def evaluate(self, round: int, model_requests: Sequence[ModelRequest]) -> list[Message]:
        self._evaluated |= {
            self.agent(model_request): ArrayRecord(dict(model_request.model))
            for model_request in model_requests
        }
        return self._forward(MessageType.EVALUATE, round, model_requests)

    def end_phase(self, kind: str, round: int) -> None:
        super().end_phase(kind, round)
        if kind == MessageType.TRAIN:
            self.fleet.timings.append(Timing(1, self._seconds, 0.0))
            self.fleet.round = round
            self.fleet.count_round(self._asked)
            self._asked, self._seconds = 0, 0.0

    def finish(self, loop: CallingLoop) -> None:
        """Score each node's final model: the one that it last evaluated, or else the server's."""
        evaluated = list(self._evaluated.values())
        common = (
            evaluated[0] if evaluated and all(is_same(evaluated[0], m) for m in evaluated) else None
        )
        if not (common := common or loop.last_model()) and len(evaluated) < len(self.agents):
            self.session.note(
                "The strategy's last model reached no node, so the one before it is scored. To "
                "have it scored, let the strategy evaluate on the nodes after its last round."
            )
        common = common or self._sent or ArrayRecord()
        names = self.session.plan.names
        self.fleet.set_start({n: self._evaluated.get(a, common) for a, n in enumerate(names)})
        super().finish(loop)
        if results := self.fleet.scored:
            size = round(self._bytes / self.fleet.round)
            results.summary.bytes_per_round = results.summary.busiest_node_bytes = size

    def on_updates(self, round: int) -> None:
        if not self._attack:
            self.session.note(f"{RETURNS_UPDATES} Do not trust the other methods' scores.")

    def _forward(
        self, kind: str, round: int, model_requests: Sequence[ModelRequest]
    ) -> list[Message]:
        self.fleet.noted(kind, [model_request.request for model_request in model_requests])
        messages, seed = (
            [model_request.message for model_request in model_requests],
            self.fleet.settings.seed,
        )
        if self.session.is_simulated:
            messages = [readdressed(m, with_seed(m.content, seed, round)) for m in messages]
        outcomes = self.grid.send_and_receive(messages)
        replies = [
            answer(model_request.message, each)
            for model_request, each in zip(model_requests, outcomes, strict=True)
        ]
        return self._recorded(kind, round, model_requests, replies)

    def _forge_replies(
        self,
        attack: ReplyAttack,
        round: int,
        model_requests: Sequence[ModelRequest],
        replies: list[Message],
    ) -> None:
        places = {
            self.agent(model_request): (reply.content, key)
            for model_request, reply in zip(model_requests, replies, strict=True)
            if reply.has_content() and (key := model_key(reply.content, model_request.reply_key))
        }
        trained = {agent: content.array_records[key] for agent, (content, key) in places.items()}
        is_part = is_legacy(model_requests[0].message.content)
        for agent, lie in attack.forged_replies(
            round, model_requests[0].model, trained, is_part
        ).items():
            content, key = places[agent]
            content[key] = lie


def _size(content: Mapping[str, object]) -> int:
    """Return the bytes of a message's arrays. As for our own messages, headers do not count."""
    records = (record for record in content.values() if isinstance(record, ArrayRecord))
    return sum(len(a.data) - _header(a.data) for record in records for a in record.values())


def _header(data: bytes) -> int:
    return (
        10 + int.from_bytes(data[8:10], "little")
        if data.startswith(np.lib.format.MAGIC_PREFIX)
        else 0
    )
