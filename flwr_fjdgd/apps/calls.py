"""Calling an app's own functions, with the messages that FedAvg would have sent."""

import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict

from flwr_fjdgd.apps.dialects import MessageApi, TrainReply
from flwr_fjdgd.apps.memory import release_memory
from flwr_fjdgd.apps.records import PREFIX, Metrics, RecordKeys, own_records_hidden
from flwr_fjdgd.core.learning.metrics import Metric, choose_metrics
from flwr_fjdgd.core.randomness import seeded
from flwr_fjdgd.errors import InputError

App = Callable[[Message, Context], Message]
CALL_KEY = "fjdgd-call"
EVALUATES_UNTOLD = f"{PREFIX}.app.evaluates-untold"
# Matches an error caused by that key in the app's config.
CALL_KEY_ERROR = re.compile(rf"{CALL_KEY}|'(local|shared|round|trial|str)'")


@dataclass
class AppCalls:
    """Calls an app's train or evaluate function by reusing one received Flower message.

    `kind`, a type of message, decides which of the app's functions is reached.
    """

    message: Message
    kind: str
    api: MessageApi
    keys: RecordKeys
    app: App
    seed: int
    is_seeded: bool = False  # In a simulation, the seed fixes the app's own draws.
    counts_rounds: bool = False  # Whether to update server-round, as links need.
    is_alone: bool = False  # Nothing that is trained leaves the node.
    metric: Metric | str = ""  # What judges a model: the server's choice, or else the setting.
    later: Mapping[int, RecordDict] = field(default_factory=dict)  # Train requests, by round.

    def train(
        self, arrays: ArrayRecord, round: int, context: Context, agent: int, call: str | None
    ) -> TrainReply:
        """Train `arrays` with the app's function. `call` goes in its config as `fjdgd-call`."""
        with seeded(self.seed, "train", agent, round) if self.is_seeded else nullcontext():
            counted, extras = (
                round if self.counts_rounds else None,
                {CALL_KEY: call} if call else {},
            )
            api = self.api.asking(self.later[round]) if round in self.later else self.api
            model = ArrayRecord(dict(arrays))
            request = api.request(self.keys, MessageType.TRAIN, model, counted, extras)
            reply = self._call(request, context)
        return self.api.trained(self.keys, reply)

    def evaluate(
        self,
        arrays: ArrayRecord,
        context: Context,
        agent: int,
        call: str,
        state: RecordDict,
        is_repeatable: bool = False,
    ) -> RecordDict:
        """Evaluate `arrays` with the app's function, and return its reply.

        `call` goes in its config as `fjdgd-call`, unless the app fails on that key, which the
        node's own `state` then remembers. A repeatable evaluation is seeded, so that it draws the
        same samples for every model.
        """

        def evaluated(extras: Mapping[str, str]) -> RecordDict:
            is_seeded = is_repeatable or self.is_seeded
            with seeded(self.seed, "evaluate", agent) if is_seeded else nullcontext():
                model = ArrayRecord(dict(arrays))
                request = self.api.request(self.keys, MessageType.EVALUATE, model, None, extras)
                return self._call(request, context)

        if EVALUATES_UNTOLD not in state:
            try:
                return evaluated({CALL_KEY: call})
            except (TypeError, ValueError, KeyError, AssertionError) as error:
                if not CALL_KEY_ERROR.search(str(error)):
                    raise
        reply = evaluated({})
        state[EVALUATES_UNTOLD] = ConfigRecord()
        return reply

    def metric_for(self, numbers: Metrics) -> Metric | None:
        """Return the server's metric. Until it has seen a reply, take one that leaves no doubt."""
        if isinstance(self.metric, Metric):
            return None if self.metric.basis == "unknown" else self.metric
        with suppress(InputError):  # The server tells of a mistyped key.
            found = choose_metrics(self.metric, [({}, numbers)])
            return found[0] if found and not found[0].doubt else None
        return None

    def _call(self, request: RecordDict, context: Context) -> RecordDict:
        metadata, received = self.message.metadata, self.message.content
        size = sum(
            len(a.data) for record in request.array_records.values() for a in record.values()
        )
        release_memory(size)
        own_kind, metadata.message_type = metadata.message_type, self.kind
        self.message.content = request
        try:
            with own_records_hidden(context.state):
                reply = self.app(self.message, context)
        except Exception as error:
            self.api.check_failure(error)
            raise
        finally:
            self.message.content, metadata.message_type = received, own_kind
            release_memory(size)
        if reply.has_error():
            raise RuntimeError(reply.error.reason)
        return reply.content
