"""A node's side of a run: it carries out the strategy's instructions."""

import logging
import os
import sys
import time
import warnings
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch
from flwr.app import ConfigRecord, Context, Message, RecordDict

from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.mixing import Mail
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.records import (
    MAIL,
    PREFIX,
    Charter,
    Instruction,
    Reply,
    apps_records,
    pack,
    to_record,
    to_tensors,
    unpack,
)
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.wire import Format
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.results.writing import write_atomically
from flwr_fjdgd.runs.rounds import Interrupted, run_rounds

CHARTER, STATE, IDENTITY = (f"{PREFIX}.{name}" for name in ("charter", "state", "identity"))
LOG_SECONDS = 10.0

log = logging.getLogger("flwr")


def is_simulated() -> bool:
    """Flower's simulation runs its nodes inside Ray."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


class Host(ABC):
    """Serves one message. Between messages, all state is in the context."""

    def __init__(self, message: Message, context: Context) -> None:
        self.message = message
        self.context = context
        self.instruction = Instruction.read(message.content)
        self.charter = self.instruction.charter or Charter.read(context.state, CHARTER)
        self.reply = Reply()
        self.content = RecordDict()
        config = context.node_config
        name = config.get("name", config.get("partition-id"))
        self.name = None if name is None else str(name).strip()

    @abstractmethod
    def build(self) -> Node:
        """Return the node that the charter describes. Its state is loaded afterwards."""

    @abstractmethod
    def conclude(self, node: Node) -> None:
        """Add to the reply what the server needs once the instruction is carried out."""

    def introduce(self, settings: Settings) -> None:  # noqa: B027
        """Add to a greeting what the server needs to know of the data."""

    def recall(self, node: Node) -> None:
        """Load the state that the last message left in the context."""
        node.load_state_dict(unpack(self.context.state, STATE))

    def serve(self) -> Message:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                self._greet() if self.instruction.greet else self._carry_out()
            except Interrupted:
                raise  # This node is going down. The others carry on.
            except (InputError, RunError) as error:
                log.error("%s", error)
                self.reply.failure = self.tellable(str(error))
                self.reply.is_bad_input = isinstance(error, InputError)
        for warning in caught:
            log.warning("%s", warning.message)
            if f"{os.sep}flwr_fjdgd{os.sep}" in warning.filename:
                self.reply.notes.append(self.tellable(str(warning.message)))
        self.content[PREFIX] = self.reply.record()
        return Message(self.content, reply_to=self.message)

    def tellable(self, text: str) -> str:
        """Return as much of an error or a warning as may leave the node."""
        return text

    @property
    def folder(self) -> Path | None:
        """Where this node keeps its checkpoints, its key and its models."""
        if is_simulated():
            return Path(self.charter.folder) if self.charter.folder else None
        home = Path(os.environ.get("FLWR_HOME", "~/.flwr"), "fjdgd")
        base = Path(str(self.context.node_config.get("state-dir", home))).expanduser()
        return (
            base
            / self.charter.key
            / f"node-{quote(self.name or str(self.context.node_id), safe='')}"
        )

    def shares_models(self, by_default: bool) -> bool:
        return self.context.node_config.get("share-models", by_default or is_simulated()) is True

    def _greet(self) -> None:
        config, settings = self.context.node_config, Settings.from_elsewhere(self.charter.settings)
        state = self.context.state
        if CHARTER in state and Charter.read(state, CHARTER).key != self.charter.key:
            for key in set(state) - set(apps_records(state)):  # An earlier `start` left these.
                del state[key]
        self.reply.name, self.reply.is_numbered = self.name, "name" not in config
        self.reply.partitions = int(config.get("num-partitions", 0))
        if settings.transport == "direct":
            self.reply.contact = self._identity().contact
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
        instruction, state, node = self.instruction, self.context.state, self.build()
        checkpoints = Checkpoints(self.folder, node) if self.folder else None
        if instruction.survey:
            if checkpoints and node.plan.settings.resume and node.plan.settings.step_size != "auto":
                self.reply.checkpoints = checkpoints.rounds(node)
            return self.conclude(node)
        if STATE in state:
            self.recall(node)
        elif checkpoints and instruction.restore is not None:
            checkpoints.restore(node, instruction.restore)
        if checkpoints:
            checkpoints.last_saved = node.round - node.is_waiting
        if node.is_waiting:
            self._receive(node)
            if checkpoints:
                checkpoints.save_if_due(node)
        if instruction.until > node.round:
            self._run_alone(node, checkpoints)
        if instruction.begin > node.round:
            self.content[MAIL] = to_record({"0": _in_order(node.send(instruction.begin)).values})
        if instruction.finish and checkpoints:
            checkpoints.save(node)
        if instruction.finish and self._identity_path:
            self._identity_path.unlink(missing_ok=True)
        self.reply.round = node.round
        self.conclude(node)
        state[CHARTER], state[STATE] = self.charter.record(), pack(node.state_dict())
        return None

    def _receive(self, node: Node) -> None:
        parcels = to_tensors(self.message.content.array_records[MAIL])
        rows = None
        if parcels and self.instruction.mail_round == node.round:
            rows = torch.cat([parcels[str(at)] for at in range(len(parcels))])
        if node.plan.settings.is_baseline:
            node.receive_from_server(rows)
        else:
            node.receive([] if rows is None else [Mail(np.array(self.instruction.senders), rows)])

    def _run_alone(self, node: Node, checkpoints: Checkpoints | None) -> None:
        """Do rounds over direct links, or with no links if all neighbors are on this node."""
        until, client = self.instruction.until, node.clients[0]
        links, logged = None, time.monotonic()

        def play() -> None:
            nonlocal logged
            mail = node.send(links.next_round(until) if links else None)
            node.receive(links.exchange(_in_order(mail)) if links else ())
            if links and time.monotonic() - logged > LOG_SECONDS:
                logged = time.monotonic()
                log.info("FJ-DGD round %d of %d", node.round, until)

        with ExitStack() as stack:
            if peers := self.charter.peers:
                dtype = client.state.shared[:0].numpy(force=True).dtype
                format = Format(self.context.run_id, client.learner.layout.public_size, dtype)
                timeout = node.plan.settings.neighbor_timeout
                links = stack.enter_context(
                    Links(self._identity(), peers, format, node.round, timeout)
                )
            run_rounds(node, until, play, checkpoints)
        if links and links.refused:
            log.warning("%d frames from neighbors were malformed or out of turn.", links.refused)


def _in_order(mail: list[Mail]) -> Mail:
    """Join a node's honest and malicious mail, in the order of the agents."""
    if len(mail) == 1:
        return mail[0]
    senders = np.concatenate([parcel.senders for parcel in mail])
    order = senders.argsort()
    return Mail(senders[order], torch.cat([parcel.values for parcel in mail])[order])
