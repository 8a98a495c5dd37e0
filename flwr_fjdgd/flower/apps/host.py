"""A node of an existing app, which hosts one agent."""

from collections.abc import Callable, Mapping

import numpy as np
import safetensors.numpy
import torch
from flwr.app import ArrayRecord, Context, Message, MessageType, RecordDict
from torch import Tensor

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts import participation_of
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.apps.arrays import Flattener, read_arrays, write_arrays
from flwr_fjdgd.flower.apps.dialects import MessageApi, Trained
from flwr_fjdgd.flower.apps.learner import AppLearner
from flwr_fjdgd.flower.protocol.host import Host, is_simulated, log
from flwr_fjdgd.flower.protocol.packing import from_bytes, to_bytes
from flwr_fjdgd.flower.protocol.records import (
    COPIES,
    EARLIER,
    EXTREMES,
    IDENTITY,
    MODELS,
    SETUP,
    START,
    STATE,
    TABLES,
    own_records_hidden,
    to_record,
)
from flwr_fjdgd.writing import write_atomically

App = Callable[[Message, Context], Message]

CONTEXT = "context"  # A checkpoint's key for the app's own state.


class AppHost(Host):
    def __init__(self, message: Message, api: MessageApi, context: Context, app: App) -> None:
        super().__init__(api.ours, context)
        self.message, self.api, self.app = message, api, app
        self.kind = message.metadata.message_type.partition(".")[0]
        self.initial = api.ours.array_records.get(START, ArrayRecord())
        evaluate = self._evaluate if self.kind == MessageType.EVALUATE else None
        self.learner = AppLearner(self._train, evaluate, context, self.agents)
        self.apps_reply = RecordDict()

    def answer(self) -> Message:
        ours = self.serve()
        return Message(self.api.reply(self.kind, ours, self.apps_reply), reply_to=self.message)

    def extras(self) -> dict[str, Tensor]:
        state, others = self.context.state, (SETUP, STATE, IDENTITY, COPIES)
        records = RecordDict({key: record for key, record in state.items() if key not in others})
        return {CONTEXT: torch.from_numpy(np.frombuffer(to_bytes(records), np.uint8).copy())}

    def build(self, state: Mapping[str, Tensor] | None) -> Node | None:
        """A node that has never trained has nothing but the initial arrays."""
        tensors, private = dict(state or {}), self.plan.settings.private_keys
        if CONTEXT in tensors:  # What other handlers have stored since stays.
            saved = from_bytes(tensors.pop(CONTEXT).numpy().tobytes())
            self.context.state.update({**saved, **self.context.state})
        flattener = AppLearner.stored_flattener(self.context.state, private) if tensors else None
        agreed = self.setup.spec and Flattener(self.setup.spec, private).shared_shapes
        if flattener and (not agreed or agreed == flattener.shared_shapes):
            self.learner.carry_on(flattener)
            node = self.plan.node(self.agents, lambda _: self.learner)
            node.load_state_dict(tensors)
            return node
        self.context.state.pop(STATE, None)
        return self._begin() if self.instruction.begin or self.instruction.until else None

    def _begin(self) -> Node | None:
        plan, learner, round = self.plan, self.learner, self.instruction.begin or 1
        participation = participation_of(plan.settings, len(plan.names))
        if not (participation and participation.absence(round).now[self.agents].any()):
            is_honest = len(plan.honest_among(self.agents))
            learner.try_out(self.initial, plan.rule.variables - 1 if is_honest else 0, round)
        try:
            learner.begin(self.initial, plan.settings.private_keys, self.setup.spec)
        except InputError:
            raise
        except Exception as error:  # Training failed, and there are no initial arrays either.
            learner.report(error)
            return None
        self.reply.spec = learner.flattener.spec
        return plan.node(self.agents, lambda _: learner)

    def conclude(self, node: Node | None) -> None:
        instruction, learner = self.instruction, self.learner
        self.reply.problem = learner.problem
        for round, records in learner.replies.items():
            if node and round == node.round:
                self.apps_reply = records
            else:  # On direct links one message lasts several rounds.
                for key, metrics in records.metric_records.items():
                    self.content[f"{EARLIER}{round}.{key}"] = metrics
        if self.reply.spec:  # The server's mean needs them. They hold nothing that was learned.
            public = learner.layout.public_keys
            self.content[EXTREMES] = write_arrays(
                {k: v for k, v in learner.kept.items() if k in public}
            )
        if self.kind == MessageType.EVALUATE:
            self.apps_reply = self._evaluate(self._model(node), self.context)
        if instruction.collect and node:
            table = node.clients[0].pipeline.mixer.table()
            self.content[TABLES] = to_record({"edges": torch.from_numpy(table)})
        if instruction.collect and self.plan.settings.collect_models and self.shares_models(False):
            self.content[MODELS] = self._model(node)
        if instruction.save and self.folder:
            own = f"-{self.agents[0]}" if is_simulated() else ""  # There they share a folder.
            path = self.folder / f"model{own}.safetensors"
            write_atomically(path, safetensors.numpy.save(read_arrays(self._model(node))))
            log.info("The personalized model is saved in %s", path)

    def _model(self, node: Node | None) -> ArrayRecord:
        return (
            self.learner.arrays(node.clients[0].models) if node else ArrayRecord(dict(self.initial))
        )

    def _evaluate(self, arrays: ArrayRecord, context: Context) -> RecordDict:
        return self._call(MessageType.EVALUATE, arrays, None, context)

    def _train(self, arrays: ArrayRecord, round: int, context: Context) -> Trained:
        counted = round if self.instruction.until else None  # Otherwise the server has said.
        return self.api.trained(self.setup, self._call(MessageType.TRAIN, arrays, counted, context))

    def _call(
        self, kind: str, arrays: ArrayRecord, round: int | None, context: Context
    ) -> RecordDict:
        """Show the app the message that FedAvg would have sent."""
        received = self.message.content
        self.message.content = self.api.request(self.setup, kind, arrays, round)
        try:
            with own_records_hidden(context.state):
                reply = self.app(self.message, context)
        except Exception as error:
            self.api.check_failure(self.setup, error)
            raise
        finally:
            self.message.content = received
        if reply.has_error():
            raise RuntimeError(reply.error.reason)
        return reply.content
