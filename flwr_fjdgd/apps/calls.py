"""Calling an app's own functions, with the messages that FedAvg would have sent."""

import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MessageType, RecordDict

from flwr_fjdgd.apps.dialects import MessageApi, TrainReply
from flwr_fjdgd.apps.memory import release_memory
from flwr_fjdgd.apps.records import RecordKeys, own_records_hidden
from flwr_fjdgd.core.learning.metrics import Metric
from flwr_fjdgd.core.randomness import generator

App = Callable[[Message, Context], Message]
CALL_KEY = "fjdgd-call"


def seed_everything(seed: int, purpose: str, agent: int = 0, round: int = 0) -> None:
    """Seed the global generators that apps draw from: Python's, NumPy's and torch's."""
    number = int(generator(seed, f"app-{purpose}", agent, round).integers(2**32))
    random.seed(number)
    np.random.seed(number)
    torch.default_generator.manual_seed(number)
    if "torch.cuda" in sys.modules and torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(number)


@contextmanager
def seeded(seed: int, purpose: str, agent: int = 0, round: int = 0) -> Iterator[None]:
    """Seed the global generators within the context, and restore their states afterward."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    seed_everything(seed, purpose, agent, round)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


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
    metric: Metric | str = ""  # What a defense judges by: the server's choice, or else the setting.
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
        self, arrays: ArrayRecord, context: Context, agent: int, is_repeatable: bool = False
    ) -> RecordDict:
        """Evaluate `arrays` with the app's function, and return its reply.

        A repeatable evaluation is seeded, so that it draws the same samples for every model.
        """
        is_seeded = is_repeatable or self.is_seeded
        with seeded(self.seed, "evaluate", agent) if is_seeded else nullcontext():
            request = self.api.request(self.keys, MessageType.EVALUATE, arrays, None, {})
            return self._call(request, context)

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
