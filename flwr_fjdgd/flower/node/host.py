"""A node's side of a run: it carries out the server's instructions."""

import logging
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from urllib.parse import quote

import numpy as np
from flwr.app import ConfigRecord, Context, RecordDict
from torch import Tensor

from flwr_fjdgd.apps.memory import freeing_at_once, release_memory
from flwr_fjdgd.apps.records import (
    COPIES,
    IDENTITY,
    MAIL,
    PREFIX,
    SETUP,
    STATE,
    Instruction,
    Reply,
    Setup,
    apps_records,
)
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.graphs.participation import Absence
from flwr_fjdgd.core.messages.copies import tags_of
from flwr_fjdgd.core.mixing.inbox import Mail
from flwr_fjdgd.errors import InputError, RunError, WriteError
from flwr_fjdgd.flower.node.relay_packing import Post, post_of
from flwr_fjdgd.flower.node.simulation import is_simulated, nodes_at_once, own_warnings
from flwr_fjdgd.flower.node.state_dir import check_writable, remove_spent_checkpoints
from flwr_fjdgd.flower.node.storage import Shelf, is_large, large_state_on_disk
from flwr_fjdgd.links.direct import LINKS, DirectCarrier, format_of
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.runs.driver import InProcess, Interrupted, train
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.writing import write_atomically

log = logging.getLogger("flwr")
_plan_from = lru_cache(1)(Plan.from_json)  # In a simulation one process serves many messages.


class Host(ABC):
    """Carries out the instruction in one Flower message on a node, and builds the reply.

    Between Flower messages, all state is in the node's context.
    """

    def __init__(self, received: RecordDict, context: Context) -> None:
        self.received = received
        self.context = context
        self.instruction = Instruction.read(received)
        self.reply = Reply()
        self.content = RecordDict()
        config = context.node_config
        name = config.get("name", config.get("partition-id"))
        self.name = None if name is None else str(name).strip()

    @cached_property
    def setup(self) -> Setup:
        return self.instruction.setup or Setup.read(self.context.state, SETUP)

    @abstractmethod
    def build(self, state: Mapping[str, Tensor] | None) -> Node | None:
        """Build the `Node` that the setup describes, and restore `state` into it if given."""

    @abstractmethod
    def conclude(self, node: Node | None) -> None:
        """Add to the reply what the server needs once the instruction is carried out."""

    def introduce(self, settings: Settings) -> None:  # noqa: B027
        """Add to the reply to a greeting what the server needs to know about the data."""

    def data_digest(self) -> str:
        """Return a fingerprint of the agents' data, or "" if the host cannot see the data."""
        return ""

    def extras(self) -> dict[str, Tensor]:
        """Return the tensors that a checkpoint needs besides the node's state."""
        return {}

    def tidy(self, checkpoints: Checkpoints) -> None:  # noqa: B027
        """Remove the files that are of no use once the run has ended."""

    @abstractmethod
    def guarding(self) -> AbstractContextManager[None]:
        """Return a context that enforces the node owner's limits while a message is served."""

    def censor(self, reply: Reply) -> None:  # noqa: B027
        """Remove from a reply whatever must not leave the node."""

    def serve(self) -> RecordDict:
        """Carry out the instruction, and return the reply's records.

        Warnings, and any `InputError` or `RunError`, are reported in the reply.
        """
        if self.instruction.greet:  # A refusal, too, says who it is from.
            self.reply.is_greeting, self.reply.name = True, self.name
        with own_warnings() as notes:
            try:
                with (
                    self.guarding(),
                    large_state_on_disk(self.context.state, self._own_file("state.safetensors")),
                ):
                    if self.instruction.greet:
                        self._greet()
                    else:
                        self.carry_out()
            except Interrupted:
                raise  # This node is going down. The others carry on.
            except (InputError, RunError) as error:
                log.error("%s", error)
                self.reply.failure = str(error)
                self.reply.is_bad_input = isinstance(error, InputError)
        for note in notes:
            log.warning("%s", note)
        self.reply.notes += notes
        self.censor(self.reply)
        self.content[PREFIX] = self.reply.record()
        return self.content

    @property
    def is_simulated(self) -> bool:
        return is_simulated() and "data" not in self.context.node_config

    @property
    def label(self) -> str:
        return self.name or str(self.context.node_id)

    @property
    def plan(self) -> Plan:
        return _plan_from(self.setup.plan)

    @property
    def agents(self) -> np.ndarray:
        return np.array(self.setup.agents)

    @cached_property
    def folder(self) -> Path | None:
        """Where this node keeps its checkpoints, its key and its models, if it can write there."""
        if self.is_simulated:
            return Path(self.setup.folder) if self.setup.folder else None
        folder = self.state_dir / self.setup.key / f"node-{quote(self.label, safe='')}"
        if not self.instruction.greet and os.path.isdir(folder):
            return folder
        try:
            check_writable(folder)
        except OSError as error:
            warnings.warn(
                f"Node {self.label!r} cannot write to its state-dir, {self.state_dir} "
                f"({error.strerror}). It trains, but cannot keep its model or rejoin after a "
                "restart. Give it another state-dir.",
                stacklevel=1,
            )
            return None
        return folder

    @property
    def state_dir(self) -> Path:
        home = Path(os.environ.get("FLWR_HOME", "~/.flwr"), "fjdgd")
        return Path(str(self.context.node_config.get("state-dir", home))).expanduser()

    @cached_property
    def checkpoints(self) -> Checkpoints | None:
        if not (folder := self.folder):
            return None
        plan = self.plan
        return Checkpoints(
            folder, self.agents, plan.settings, plan.graph_digest, self.data_digest, self.extras
        )

    def shares_models(self, by_default: bool) -> bool:
        return self.context.node_config.get("share-models", by_default or self.is_simulated) is True

    def forget(self) -> None:
        """Delete this package's records from the context, and leave the app's."""
        state = self.context.state
        for key in set(state) - set(apps_records(state)):
            del state[key]

    def _greet(self) -> None:
        config, settings = self.context.node_config, Settings.from_elsewhere(self.setup.settings)
        state = self.context.state
        if SETUP in state and Setup.read(state, SETUP).key != self.setup.key:
            self.forget()  # An earlier `start` left its state.
        self.reply.is_simulated, self.reply.is_numbered = self.is_simulated, "name" not in config
        self.reply.partitions = int(config.get("num-partitions", 0))
        if settings.transport == "direct":
            self.reply.nodes_at_once = nodes_at_once() if is_simulated() else 0
            try:
                self.reply.contact = self._identity().contact
            except (InputError, WriteError) as error:
                self.reply.problem = str(error)
        if not self.is_simulated:
            remove_spent_checkpoints(self.state_dir, self.context.run_id)
        self.introduce(settings)

    def _identity(self) -> Identity:
        """Return the node's key and address for direct links, creating them on first use.

        A deployed node keeps them on disk, so that its neighbors recognize it after a restart.
        """
        config, state = self.context.node_config, self.context.state
        path = self._identity_path
        if path and path.exists():
            return Identity.model_validate_json(path.read_bytes())
        if IDENTITY in state:
            return Identity.model_validate_json(str(state.config_records[IDENTITY]["json"]))
        identity = Identity.create(
            str(config.get("listen", "127.0.0.1:0")), str(config.get("advertise", ""))
        )
        identity.uses_proxy = config.get("use-proxy") is True
        if path:
            write_atomically(path, identity.model_dump_json(), mode=0o600)
        else:
            state[IDENTITY] = ConfigRecord({"json": identity.model_dump_json()})
        return identity

    @property
    def _identity_path(self) -> Path | None:
        return self._own_file(f"link-{self.context.run_id}.json")

    def _own_file(self, name: str) -> Path | None:
        """Return the path of a file in the node's folder, or None if there is no such folder.

        A simulated node gets None: it needs no files, since its context is never lost.
        """
        folder = None if self.is_simulated else self.folder
        return folder and folder / name

    def _destroy_key(self) -> None:
        if self._identity_path:
            self._identity_path.unlink(missing_ok=True)

    def carry_out(self) -> None:
        """Restore the node, run the instruction on it, and store its new state."""
        state = self.context.state
        node = self.build(None if self.instruction.survey else self._saved_state())
        if not node or self.instruction.survey:
            self.conclude(node)
        else:
            self._tell_of_lost_rounds(node)
            was_waiting = node.is_waiting
            self.advance(node)
            self.reply.round, self.reply.has_state = node.round, True
            self.reply.is_done = node.is_done
            self.conclude(node)
            is_saved = self._save(node)
            state[SETUP] = self.setup.record()
            tensors = node.state_dict()
            if self.instruction.finish and is_saved and is_large(state, tensors.values()):
                state.pop(STATE, None)  # The checkpoint has it.
                state.pop(COPIES, None)
                self.reply.holds = {}
            elif was_waiting or self.instruction.changes_state:
                state[STATE] = self.shelf.pack(tensors)
        if self.instruction.finish:
            self._destroy_key()

    def _save(self, node: Node) -> bool:
        """Write a checkpoint if the instruction asks for one, and return whether that was done."""
        instruction = self.instruction
        if instruction.save and (checkpoints := self.checkpoints):
            with self.trying_to_write():
                checkpoints.save(node)
                if instruction.finish:
                    self.tidy(checkpoints)
                return True
        return False

    @contextmanager
    def trying_to_write(self) -> Iterator[None]:
        """Turn a `WriteError` in the context into a warning, so that the node keeps training."""
        try:
            yield
        except WriteError as error:
            warnings.warn(f"Node {self.label!r} has not saved its state. {error}", stacklevel=1)

    @cached_property
    def shelf(self) -> Shelf:
        return Shelf(None if self.is_simulated else self.folder)

    def _tell_of_lost_rounds(self, node: Node) -> None:
        if node.round < (reached := self.instruction.reached):
            start = "the start" if self.instruction.joins_after is None else "its neighbors' models"
            start = f"round {node.round}" if node.round else start
            warnings.warn(
                f"Node {self.label!r} has lost its state of round {reached}, and goes on from "
                f"{start}.",
                stacklevel=1,
            )

    def _saved_state(self) -> Mapping[str, Tensor] | None:
        if STATE in self.context.state:
            return self.shelf.unpack(self.context.state.config_records[STATE])
        latest = self.instruction.restore
        if latest is None and self.instruction.reached:  # The node has lost its context.
            latest = self.instruction.reached
        return self.checkpoints.load(latest) if self.checkpoints and latest is not None else None

    def advance(self, node: Node) -> None:
        """Mix the delivered messages, run any whole rounds, and add new messages to the reply."""
        instruction, checkpoints, state = self.instruction, self.checkpoints, self.context.state
        post = post_of(node, self.plan.network, state, self.shelf)
        if checkpoints:
            checkpoints.last_saved = node.round - node.is_waiting
        is_new = instruction.joins_after is not None and not node.round
        if is_new:
            node.round = instruction.joins_after or 0
            node.start_from(self._take_mail(post))
        wanted = instruction.begin, instruction.exchange
        with freeing_at_once(4 * node.width * node.is_waiting):
            while node.is_waiting and (node.round, node.exchange) != wanted:
                node.receive(*self._relayed(node, post))
        if not instruction.until:  # Direct links still need the copies.
            self._put_away(post)
        if checkpoints and not node.is_waiting:
            checkpoints.save_if_due(node)
        if instruction.until > node.round and self.setup.peers:
            self._train_on_links(node, post, instruction.guides if is_new else [])
        elif instruction.until > node.round:  # All neighbors are on this node.
            train(node, InProcess(), instruction.until, checkpoints)
        if instruction.until:
            self._put_away(post)
        release_memory(4 * node.width)
        if instruction.begin > node.round and instruction.exchange == 1 and not node.is_done:
            node.send(instruction.begin)
        if node.is_waiting:
            self.content[MAIL] = post.write(node.mail(), instruction.holds)

    def _put_away(self, post: Post) -> None:
        """Save the node's decoded copies of its neighbors' compressed messages to the context.

        The reply lists each copy's version tag, so that the server can send only the changes.
        """
        self.reply.holds = tags_of(post.copies)
        if self.instruction.changes_state:
            post.save(self.context.state, self.shelf)

    def _take_mail(self, post: Post) -> list[Mail]:
        return post.read(self.received.array_records.pop(MAIL), self.instruction.senders)

    def _relayed(self, node: Node, post: Post) -> tuple[list[Mail], Absence | None]:
        instruction, absence = self.instruction, None
        if instruction.mail_for != (node.round, node.exchange):
            return [], None
        if instruction.absent or instruction.stale:
            everyone = np.arange(len(self.plan.names))
            always = np.isin(everyone, instruction.absent)
            absence = Absence(now=always | np.isin(everyone, instruction.stale), always=always)
        return self._take_mail(post), absence

    def _cut_short(self, round: int) -> None:
        """Shorten the current instruction to end at `round`, where the run was paused.

        Saving, collecting results and finishing are left for a later instruction.
        """
        rest = {"until": round, "save": False, "collect": False, "finish": False}
        self.instruction, self.reply.is_paused = self.instruction.model_copy(update=rest), True

    def _train_on_links(self, node: Node, post: Post, guides: list[int]) -> None:
        """Train on direct links up to the instruction's round, or until paused or stopped.

        A newcomer starts from the next messages of the agents in `guides`.
        """
        setup, settings = self.setup, self.plan.settings
        identity, format = self._identity(), format_of(node, self.context.run_id)
        done, timeout = node.round * node.exchanges, settings.neighbor_timeout
        kind = LINKS[settings.stragglers]
        terms = timeout, setup.stop, post.copies, self.instruction.pause
        with kind(identity, setup.peers, format, done, *terms) as links:
            try:
                node.start_from(links.peek(guides))
                train(node, DirectCarrier(links), self.instruction.until, self.checkpoints)
            except Interrupted:
                if links.was_stopped:
                    self._destroy_key()
                    raise RunError(
                        f"Stopped after round {node.round} and saved. Continue with resume=true."
                    ) from None
                if not links.is_paused:  # It is only going down, and needs its key to rejoin.
                    raise
                self._cut_short(node.round)
        for address, cause in links.given_up.items():
            warnings.warn(
                f"Node {self.label!r} went on without its neighbor at {address} ({cause}). "
                "If that one was only slow, raise neighbor-timeout.",
                stacklevel=1,
            )
        for link in links.links:
            post.copies |= link.copies
            self.reply.sent_bytes += link.sent_bytes
        self.reply.reused = links.reused
        if links.refused:
            log.warning("%d frames from neighbors were malformed.", links.refused)
