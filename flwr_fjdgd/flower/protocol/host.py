"""A node's side of a run: it carries out the server's instructions."""

import logging
import os
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property, lru_cache
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch
from flwr.app import ConfigRecord, Context, RecordDict
from torch import Tensor

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.core.participation import Absence
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.protocol.records import (
    MAIL,
    PREFIX,
    Instruction,
    Reply,
    Setup,
    apps_records,
    pack,
    to_record,
    to_tensors,
    unpack,
)
from flwr_fjdgd.links.carrier import direct_links
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.runs.rounds import Carrier, InProcess, Interrupted, train
from flwr_fjdgd.writing import write_atomically

SETUP, STATE, IDENTITY = (f"{PREFIX}.{name}" for name in ("setup", "state", "identity"))

log = logging.getLogger("flwr")
_plan_from = lru_cache(1)(Plan.from_json)  # In a simulation one process serves many messages.


def is_simulated() -> bool:
    """Flower's simulation runs its nodes inside Ray."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _nodes_at_once() -> int:
    """Return how many nodes a simulation has the resources to run side by side."""
    ray = sys.modules["ray"]
    total, each = ray.cluster_resources(), ray.get_runtime_context().get_assigned_resources()
    return min((int(total[kind] / each[kind]) for kind in each.keys() & total.keys()), default=0)


class Host(ABC):
    """Serves one message. Between messages, all state is in the context."""

    def __init__(self, received: RecordDict, context: Context) -> None:
        self.received = received
        self.context = context
        self.instruction = Instruction.read(received)
        self.setup = self.instruction.setup or Setup.read(context.state, SETUP)
        self.reply = Reply()
        self.content = RecordDict()
        config = context.node_config
        name = config.get("name", config.get("partition-id"))
        self.name = None if name is None else str(name).strip()

    @abstractmethod
    def build(self, state: Mapping[str, Tensor] | None) -> Node | None:
        """Return the node that the setup describes, in a saved state or at its start."""

    @abstractmethod
    def conclude(self, node: Node | None) -> None:
        """Add to the reply what the server needs once the instruction is carried out."""

    def introduce(self, settings: Settings) -> None:  # noqa: B027
        """Add to a greeting what the server needs to know of the data."""

    def redact(self, text: str) -> str:
        """Return as much of an error or a warning as may leave the node."""
        return text

    def data_digest(self) -> str:
        """Fingerprint the agents' data, where the node can see it."""
        return ""

    def extras(self) -> dict[str, Tensor]:
        """Return what a checkpoint needs besides the node's state."""
        return {}

    def serve(self) -> RecordDict:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                self._greet() if self.instruction.greet else self._carry_out()
            except Interrupted:
                raise  # This node is going down. The others carry on.
            except (InputError, RunError) as error:
                log.error("%s", error)
                self.reply.failure = self.redact(str(error))
                self.reply.is_bad_input = isinstance(error, InputError)
        for warning in caught:
            log.warning("%s", warning.message)
            if f"{os.sep}flwr_fjdgd{os.sep}" in warning.filename:
                self.reply.notes.append(self.redact(str(warning.message)))
        self.content[PREFIX] = self.reply.record()
        return self.content

    @property
    def plan(self) -> Plan:
        return _plan_from(self.setup.plan)

    @property
    def agents(self) -> np.ndarray:
        return np.array(self.setup.agents)

    @property
    def folder(self) -> Path | None:
        """Where this node keeps its checkpoints, its key and its models."""
        if is_simulated():
            return Path(self.setup.folder) if self.setup.folder else None
        home = Path(os.environ.get("FLWR_HOME", "~/.flwr"), "fjdgd")
        base = Path(str(self.context.node_config.get("state-dir", home))).expanduser()
        own = f"node-{quote(self.name or str(self.context.node_id), safe='')}"
        return base / self.setup.key / own

    @cached_property
    def checkpoints(self) -> Checkpoints | None:
        if not (folder := self.folder):
            return None
        plan = self.plan
        return Checkpoints(
            folder, self.agents, plan.settings, plan.graph_digest, self.data_digest, self.extras
        )

    def shares_models(self, by_default: bool) -> bool:
        return self.context.node_config.get("share-models", by_default or is_simulated()) is True

    def forget(self) -> None:
        state = self.context.state
        for key in set(state) - set(apps_records(state)):
            del state[key]

    def _greet(self) -> None:
        config, settings = self.context.node_config, Settings.from_elsewhere(self.setup.settings)
        state = self.context.state
        if SETUP in state and Setup.read(state, SETUP).key != self.setup.key:
            self.forget()  # An earlier `start` left its state.
        self.reply.name, self.reply.is_numbered = self.name, "name" not in config
        self.reply.partitions = int(config.get("num-partitions", 0))
        if settings.transport == "direct":
            self.reply.contact = self._identity().contact
            self.reply.nodes_at_once = _nodes_at_once() if is_simulated() else 0
        self.introduce(settings)

    def _identity(self) -> Identity:
        """A deployed node keeps it on disk, so that its neighbors know it after a restart."""
        config, state = self.context.node_config, self.context.state
        path = self._identity_path
        if path and path.exists():
            return Identity.model_validate_json(path.read_bytes())
        if IDENTITY in state:
            return Identity.model_validate_json(str(state.config_records[IDENTITY]["json"]))
        identity = Identity.create(
            str(config.get("listen", "127.0.0.1:0")), str(config.get("advertise", ""))
        )
        if path:
            write_atomically(path, identity.model_dump_json(), mode=0o600)
        else:
            state[IDENTITY] = ConfigRecord({"json": identity.model_dump_json()})
        return identity

    @property
    def _identity_path(self) -> Path | None:
        folder = None if is_simulated() else self.folder
        return folder and folder / f"link-{self.context.run_id}.json"

    def _carry_out(self) -> None:
        instruction, state = self.instruction, self.context.state
        node = self.build(None if instruction.survey else self._saved_state())
        if node and not instruction.survey:
            self._advance(node)
            self.reply.round, self.reply.has_state = node.round, True
        self.conclude(node)
        if instruction.finish and self._identity_path:
            self._identity_path.unlink(missing_ok=True)
        if node and not instruction.survey:
            if instruction.save and self.checkpoints:
                self.checkpoints.save(node)
            state[SETUP], state[STATE] = self.setup.record(), pack(node.state_dict())

    def _saved_state(self) -> Mapping[str, Tensor] | None:
        if STATE in self.context.state:
            return unpack(self.context.state, STATE)
        if self.checkpoints and self.instruction.restore is not None:
            return self.checkpoints.load(self.instruction.restore)
        return None

    def _advance(self, node: Node) -> None:
        instruction, checkpoints, mail = self.instruction, self.checkpoints, list[Mail]()
        if checkpoints:
            checkpoints.last_saved = node.round - node.is_waiting
        wanted = instruction.begin, instruction.exchange
        while node.is_waiting and (node.round, node.exchange) != wanted:
            mail = self._receive(node)
        if checkpoints and not node.is_waiting:
            checkpoints.save_if_due(node)
        if instruction.until > node.round:
            self._train_alone(node)
        if instruction.begin > node.round and instruction.exchange == 1:
            mail = node.send(instruction.begin)
        if mail:
            self.content[MAIL] = to_record({"0": in_agent_order(mail).values})

    def _receive(self, node: Node) -> list[Mail]:
        instruction, absence = self.instruction, None
        if instruction.mail_for != (node.round, node.exchange):
            return node.receive()
        if instruction.absent:
            always = np.isin(np.arange(len(self.plan.names)), instruction.absent)
            absence = Absence(now=always, always=always)
        arrays = to_tensors(self.received.array_records[MAIL])
        if not arrays:
            return node.receive((), absence)
        rows = torch.cat([arrays[str(at)] for at in range(len(arrays))])
        return node.receive([Mail(np.array(instruction.senders), rows)], absence)

    def _train_alone(self, node: Node) -> None:
        """Do rounds over direct links, or with no links if all neighbors are on this node."""
        with ExitStack() as stack:
            carrier: Carrier = InProcess()
            if peers := self.setup.peers:
                run, timeout = self.context.run_id, self.plan.settings.neighbor_timeout
                carrier = stack.enter_context(
                    direct_links(node, self._identity(), peers, run, timeout)
                )
            train(node, carrier, self.instruction.until, self.checkpoints)
