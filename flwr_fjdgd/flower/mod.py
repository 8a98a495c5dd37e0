"""The mod that makes an existing ClientApp an FJ-DGD agent."""

import json
import traceback
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
import safetensors.numpy
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict
from torch import Tensor

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.plan import Plan
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.mixing import is_sound, norms
from flwr_fjdgd.flower.flat import Flattener
from flwr_fjdgd.flower.host import Host, log
from flwr_fjdgd.flower.records import EARLIER, MODELS, PREFIX, TABLES, apps_records, to_record
from flwr_fjdgd.results.writing import write_atomically

App = Callable[[Message, Context], Message]

START = f"{PREFIX}.start"  # The record that brings `initial_arrays`.
SPEC, UNMIXED, LOCAL_STATE = (f"{PREFIX}.{name}" for name in ("spec", "unmixed", "local-state."))


def fjdgd_mod(message: Message, context: Context, call_next: App) -> Message:
    """Let a ClientApp train peer to peer under the `FJDGD` strategy.

    List it first: `ClientApp(mods=[fjdgd_mod, ...])`. The app's train function then stands in for
    the gradient step, and its evaluate function sees the agent's personalized model. Messages
    from any other strategy pass through untouched.
    """
    if PREFIX not in message.content:
        return call_next(message, context)
    return AppHost(message, context, call_next).serve()


class AppHost(Host):
    """Hosts one agent, and is its learner: a step is what the app's train function changed."""

    def __init__(self, message: Message, context: Context, call_next: App) -> None:
        super().__init__(message, context)
        self.call_next = call_next
        self.records = apps_records(message.content)
        self.initial = message.content.array_records.get(START)
        self._earlier = RecordDict()

    def build(self) -> Node:
        plan, state = Plan.from_json(self.charter.plan), self.context.state
        if self.initial is not None and SPEC not in state:
            flattener = Flattener.of(self.initial, ())
            state[SPEC] = ConfigRecord({"json": flattener.to_json()})
            state[UNMIXED] = flattener.unmixed(self.initial)
        spec = json.loads(str(state.config_records[SPEC]["json"]))
        self.flattener = Flattener(spec, plan.settings.private_keys)
        self.layout, self.agents = self.flattener.layout, np.array(self.charter.agents)
        return Node(plan, self.agents, lambda _: self)

    def start(self, settings: Settings) -> Tensor:
        if self.initial is None:  # The saved state is about to replace it.
            return torch.from_numpy(np.zeros((1, self.layout.size), self.flattener.dtype))
        return self.flattener.row(self.initial)[None]

    def steps(self, variables: Sequence[Tensor], step_size: float, round: int) -> Sequence[Tensor]:
        """An agent that cannot train takes no step, but still mixes and passes models on."""
        if self.reply.round:  # Several rounds in one message: keep each one's metrics.
            for key, metrics in self.content.metric_records.items():
                self._earlier[f"{EARLIER}{self.reply.round}.{key}"] = metrics
        self.content, self.reply.round, self.reply.problem = RecordDict(), round, ""
        try:
            return [rows - self._train(rows, round, at == 0) for at, rows in enumerate(variables)]
        except Exception as error:  # The user's code can raise anything.
            log.error("%s", traceback.format_exc())
            self.content, self.reply.problem = RecordDict(), f"{type(error).__name__}: {error}"
            return [torch.zeros_like(rows) for rows in variables]

    def _train(self, rows: Tensor, round: int, is_reported: bool) -> Tensor:
        """The local model trains in a context of its own, and nothing of its reply is sent."""
        state = self.context.state
        own = {
            k.removeprefix(LOCAL_STATE): v for k, v in state.items() if k.startswith(LOCAL_STATE)
        }
        context = self.context if is_reported else replace(self.context, state=RecordDict(own))
        content = self._call(self._arrays(rows), round, context)
        if not is_reported:
            for key in own:
                del state[LOCAL_STATE + key]
            state.update({LOCAL_STATE + key: record for key, record in context.state.items()})
        keys = list(content.array_records)
        key = (
            self.charter.arrays_key
            if self.charter.arrays_key in keys or len(keys) != 1
            else keys[0]
        )
        arrays = content.array_records.get(key)
        if is_reported:
            self.content = RecordDict(
                {name: record for name, record in content.items() if name != key}
            )
        if any(m.get(self.charter.weight_key) == 0 for m in content.metric_records.values()):
            return rows
        if arrays is None:
            raise ValueError(f"its reply has no ArrayRecord named {key!r}")
        trained = self.flattener.row(arrays)[None]
        if not is_sound(norms(trained)).all():
            raise ValueError("its trained model is not finite")
        if is_reported:
            state[UNMIXED] = self.flattener.unmixed(arrays)
        return trained

    def _arrays(self, rows: Tensor) -> ArrayRecord:
        return self.flattener.arrays(rows[0], self.context.state.array_records[UNMIXED])

    def _call(self, arrays: ArrayRecord, round: int, context: Context) -> RecordDict:
        """Show the app the message that FedAvg would have sent."""
        content = deepcopy(self.records)  # An app may change what it is given.
        content[self.charter.arrays_key] = arrays
        content.config_records[self.charter.config_key]["server-round"] = round
        self.message.content, instruction = content, self.message.content
        try:
            reply = self.call_next(self.message, context)
        finally:
            self.message.content = instruction
        if reply.has_error():
            raise RuntimeError(reply.error.reason)
        return reply.content

    def conclude(self, node: Node) -> None:
        client = node.clients[0]
        self.content.update(self._earlier)
        if self.message.metadata.message_type == MessageType.EVALUATE:
            self.content = self._call(self._arrays(client.models), node.round, self.context)
        if not self.instruction.finish:
            return
        arrays = self._arrays(client.models)
        self.content[TABLES] = to_record({"edges": torch.from_numpy(client.ledger.table())})
        if node.plan.settings.collect_models and self.shares_models(by_default=False):
            self.content[MODELS] = arrays
        if self.folder:
            path = self.folder / "model.safetensors"
            write_atomically(
                path, safetensors.numpy.save({k: a.numpy() for k, a in arrays.items()})
            )
            log.info("The personalized model is saved in %s", path)
