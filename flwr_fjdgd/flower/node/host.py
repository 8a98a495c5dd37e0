"""A node's side of a run: it carries out the server's commands."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, lru_cache
from pathlib import Path
from urllib.parse import quote

import numpy as np
from flwr.app import ConfigRecord, Context, RecordDict
from torch import Tensor

from flwr_fjdgd.apps.memory import freeing_at_once, release_memory
from flwr_fjdgd.apps.records import PREFIX, apps_records
from flwr_fjdgd.audit import AuditLog
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.clients.parts.catalog import transport_of
from flwr_fjdgd.clients.parts.derived import sketches_updates
from flwr_fjdgd.core.graphs.participation import Absence
from flwr_fjdgd.core.messages.copies import tags_of
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.errors import InputError, Refusal, RunError, WriteError
from flwr_fjdgd.flower.commands import (
    COPIES,
    IDENTITY,
    MESSAGES,
    SETUP,
    STATE,
    Check,
    Command,
    Description,
    Envelope,
    Greet,
    Greeting,
    Probes,
    Reply,
    Result,
    Save,
    SetStubbornness,
    Setup,
    Sketch,
    Sketches,
    SkipLocal,
    Step,
    Survey,
    Train,
    Trained,
)
from flwr_fjdgd.flower.node.auditing import audit_log_of
from flwr_fjdgd.flower.node.limits import DISCLOSURE_LIMITS, owners_config
from flwr_fjdgd.flower.node.relay_packing import packer_of
from flwr_fjdgd.flower.node.simulation import is_simulated, is_simulated_node, nodes_at_once
from flwr_fjdgd.flower.node.state_dir import (
    check_writable,
    close_to_others,
    label_of,
    name_of,
    remove_unresumable_checkpoints,
    state_dir_of,
)
from flwr_fjdgd.flower.node.storage import TensorStore, is_large, keeping_large_state_on_disk
from flwr_fjdgd.links.transport import Endpoint, PeerCarrier, Route
from flwr_fjdgd.notes import log, own_warnings
from flwr_fjdgd.results.checkpoints import Checkpoints
from flwr_fjdgd.results.earlier import keep_files
from flwr_fjdgd.runs.driver import Interrupted, RunDriver
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.plan import Plan
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.writing import owner_only_files, write_atomically

READ_BY_ALL = ("stubbornness", "hub")  # The settings that any node's config may give.
_plan_from = lru_cache(1)(Plan.from_json)  # In a simulation one process serves many messages.


class Host(ABC):
    """Carries out the commands in one Flower message on a node, and builds the reply.

    Between Flower messages, all state is in the node's context.
    """

    def __init__(self, received: RecordDict, context: Context) -> None:
        self.received = received
        self.context = context
        self.envelope = Envelope.read(received)
        self.is_greeting = bool(self.envelope.find(Greet))
        self._is_saved = False
        self.reply = Reply()
        self.content = RecordDict()
        self.name, self.label = name_of(context), label_of(context)
        self.state_dir = state_dir_of(context.node_config)

    @cached_property
    def setup(self) -> Setup:
        return self.envelope.setup or Setup.read(self.context.state, SETUP)

    @abstractmethod
    def build(self, state: Mapping[str, Tensor] | None) -> Node | None:
        """Build the `Node` that the setup describes, and restore `state` into it if given."""

    @abstractmethod
    def describe_training(self, node: Node | None, trained: Trained, last: int) -> None:
        """Add what the server needs to know after training up to round `last`."""

    @abstractmethod
    def ineffective_config_keys(self) -> set[str]:
        """Return this package's keys that would have no effect in this node's config."""

    def computing(self, node: Node) -> AbstractContextManager[None]:
        """Return the context in which the node trains and mixes."""
        return nullcontext()

    def describe_data(self, greeting: Greeting) -> None:  # noqa: B027
        """Add to a greeting what the server needs to know about the data."""

    def public_digest(self) -> str:
        """Return what a refusal may go by in place of `data_digest`, or "" if it may go by that."""
        return ""

    def description(self) -> Description:
        can_list = self.settings.resume and self.settings.step_size != "auto" and self.checkpoints
        return Description(checkpoints=can_list.rounds() if can_list else [])

    def on_links(self, node: Node, carrier: PeerCarrier) -> PeerCarrier:
        """Return the carrier with which the node does the rounds of a `Train` command."""
        return carrier

    @abstractmethod
    def keep_models(self, node: Node) -> None:
        """Write the models into the node's folder, when its rounds are cut short."""

    def data_digest(self) -> str:
        """Return a fingerprint of the agents' data, or "" if the host cannot see the data."""
        return ""

    def extras(self) -> dict[str, Tensor]:
        """Return the tensors that a checkpoint needs besides the node's state."""
        return {}

    def remove_leftover_files(self, checkpoints: Checkpoints) -> None:  # noqa: B027
        """Remove the files that are of no use once the run has ended."""

    @abstractmethod
    def enforcing_owners_limits(self) -> AbstractContextManager[None]:
        """Return a context that enforces the node owner's limits while a message is served."""

    def redact(self) -> None:  # noqa: B027
        """Remove from the reply and its records whatever must not leave the node."""

    def serve(self) -> RecordDict:
        """Carry out the commands, and return the reply's records.

        Warnings, and any `InputError` or `RunError`, are reported in the reply.
        """
        if self.is_greeting:  # A refusal, too, says who it is from.
            self.reply.results.append(Greeting(name=self.name))
        with own_warnings() as notes:
            try:
                with (
                    nullcontext() if self.is_simulated else owner_only_files(),
                    self.enforcing_owners_limits(),
                    keeping_large_state_on_disk(
                        self.context.state, self._own_file("state.safetensors")
                    ),
                ):
                    if self.is_greeting:
                        self._greet(self.reply.result(Greeting))
                    elif check := self.envelope.find(Check):
                        found = transport_of(self.settings).check(
                            self._endpoint, check.peers, check.hub
                        )
                        self.reply.results.append(Probes(probes=found))
                    elif self.envelope.find(Survey):  # It leaves the node's state alone.
                        self.reply.results.append(self.description())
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
        self.redact()
        self.content[PREFIX] = self.reply.record()
        return self.content

    @property
    def is_simulated(self) -> bool:
        return is_simulated_node(self.context.node_config)

    @cached_property
    def audit(self) -> AuditLog:
        return AuditLog() if self.is_simulated else audit_log_of(self.context)

    @property
    def plan(self) -> Plan:
        return _plan_from(self.setup.plan)

    @cached_property
    def settings(self) -> Settings:
        if self.is_greeting or self.envelope.find(Check):
            return Settings.from_elsewhere(self.setup.settings)
        return self.plan.settings

    @property
    def agents(self) -> np.ndarray:
        if (agents := self.setup.agents) != sorted(set(agents)):
            raise Refusal("It was given an agent twice, or its agents out of order.")
        return np.array(agents)

    @cached_property
    def folder(self) -> Path | None:
        """Where this node keeps its checkpoints, its key and its models, if it can write there."""
        if self.is_simulated:
            return Path(self.setup.folder) if self.setup.folder else None
        folder = self.state_dir / self.setup.key / f"node-{quote(self.label, safe='')}"
        if not self.is_greeting and os.path.isdir(folder):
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

    @cached_property
    def checkpoints(self) -> Checkpoints | None:
        if not (folder := self.folder):
            return None
        plan = self.plan
        digests = plan.graph_digest, self.data_digest
        return Checkpoints(
            folder, self.agents, plan.settings, *digests, self.extras, self.public_digest
        )

    def shares_models(self, by_default: bool) -> bool:
        config = owners_config(self.context.node_config)
        return config.get("share-models", by_default or self.is_simulated) is True

    def forget(self) -> None:
        """Delete this package's records from the context, and leave the app's."""
        state = self.context.state
        for key in set(state) - set(apps_records(state)):
            del state[key]

    def _greet(self, greeting: Greeting) -> None:
        config, state = self.context.node_config, self.context.state
        if SETUP in state and Setup.read(state, SETUP).key != self.setup.key:
            self.forget()  # An earlier `start` left its state.
        greeting.is_simulated, greeting.is_numbered = self.is_simulated, "name" not in config
        greeting.partitions = int(config.get("num-partitions", 0))
        if not (transport := transport_of(self.settings)).is_relayed:
            greeting.nodes_at_once = nodes_at_once() if is_simulated() else 0
            try:
                greeting.contact = transport.contact(self._endpoint)
            except (InputError, WriteError) as error:
                self.reply.problem = str(error)
        if not self.is_simulated:
            close_to_others(self.state_dir)
            remove_unresumable_checkpoints(self.state_dir, self.context.run_id)
        if (own := config.get("stubbornness")) is not None:
            if isinstance(own, bool) or not isinstance(own, int | float) or not 0 <= own <= 1:
                raise Refusal(
                    f"Node {self.label!r} needs a stubbornness from 0 to 1 in its config."
                )
            greeting.stubbornness = own
        for key in sorted(owners_config(config).keys() & self.ineffective_config_keys()):
            if key not in READ_BY_ALL:
                self._warn_of_ineffective(key)
        self.describe_data(greeting)

    def _warn_of_ineffective(self, key: str) -> None:
        text = f"Node {self.label!r} has {key} in its config, where flwr-fjdgd does not read it."
        cure = "It is for a node that reads its own table, under dataset=private."
        if key in DISCLOSURE_LIMITS:
            log.error("%s is NOT enforced in this run. %s", key, cure)
        elif key not in keys_with(Trait.OWNER_MAY_SET):
            cure = "Give it as a setting of the run."
        warnings.warn(f"{text} {cure}", stacklevel=1)

    def _warn_of_relay(self) -> None:
        """Tell an owner who withholds the models that the server sees the shared one anyway."""
        config = owners_config(self.context.node_config)
        if config.get("share-models", True) is not True and self.plan.rule.channels:
            log.error(
                "share-models=false does NOT keep the shared model from the server in this run, "
                "since the relay carries it. Only transport=hub or direct does."
            )

    @property
    def _endpoint(self) -> Endpoint:
        context = self.context
        return Endpoint(self.label, context.run_id, context.node_config, self._secret, self.audit)

    def _secret(self, make: Callable[[], str]) -> str:
        """Return the transport's secret. A deployed node keeps it on disk, to outlive a restart."""
        path, state = self._secret_path, self.context.state
        if path and path.exists():
            return path.read_text()
        if IDENTITY in state:
            return str(state.config_records[IDENTITY]["json"])
        secret = make()
        if path:
            write_atomically(path, secret)
        else:
            state[IDENTITY] = ConfigRecord({"json": secret})
        return secret

    @property
    def _secret_path(self) -> Path | None:
        return self._own_file(f"link-{self.context.run_id}.json")

    def _destroy_secret(self) -> None:
        if self._secret_path:
            self._secret_path.unlink(missing_ok=True)

    def _own_file(self, name: str) -> Path | None:
        """Return the path of a file in the node's folder, or None if there is no such folder.

        A simulated node gets None: it needs no files, since its context is never lost.
        """
        folder = None if self.is_simulated else self.folder
        return folder and folder / name

    def carry_out(self) -> None:
        """Restore the node, finish its pending round, obey the commands, and store its state."""
        envelope, state = self.envelope, self.context.state
        if not (node := self.build(self._saved_state())):
            self.obey_all(None)
        else:
            self._tell_of_lost_rounds(node)
            was_waiting = node.is_waiting
            with self.computing(node):
                self._catch_up(node)
            self.obey_all(node)
            self.reply.round, self.reply.has_state = node.round, True
            state[SETUP] = self.setup.record()
            tensors = node.state_dict()
            if envelope.is_final and self._is_saved and is_large(state, tensors.values()):
                state.pop(STATE, None)  # The checkpoint has it.
                state.pop(COPIES, None)
                self.reply.copy_tags = {}
            elif was_waiting or envelope.changes_state:
                state[STATE] = self.tensor_store.pack(tensors)

    def obey_all(self, node: Node | None) -> None:
        for command in self.envelope.commands:
            if result := self.obey(command, node):
                self.reply.results.append(result)
            if isinstance(result, Trained) and (result.is_paused or result.lost_hub):
                break

    def obey(self, command: Command, node: Node | None) -> Result | None:
        """Carry out one command, and return its result. Subclasses add their own commands.

        `node` is None for an app's node that has no model yet.
        """
        match command:
            case Step():
                if self.envelope.setup:
                    self._warn_of_relay()
                self.step(node, command)
                self.describe_training(node, trained := Trained(), command.round)
                return trained
            case Train():
                trained = self._train(node, command) if node else Trained()
                last = (
                    node.round
                    if node and (trained.is_paused or trained.lost_hub)
                    else command.until
                )
                self.describe_training(node, trained, last)
                return trained
            case SetStubbornness(values=values):
                if node and values:
                    node.set_stubbornness(values)
            case SkipLocal():
                if node:
                    node.skip_local_training(command.skips)
            case Sketch():
                if not sketches_updates(self.settings) or (
                    self.settings.groups != "auto" and not self.is_simulated
                ):
                    raise Refusal("It gives a sketch of its updates only under groups=auto.")
                found = node.sketches() if node else {}
                return Sketches(by_agent={a: found[a] for a in self.setup.agents if a in found})
            case Save():
                self._save(node, command.is_final)
            case _:
                raise RunError(f"Node {self.label!r} takes no command {command.kind!r}.")
        return None

    def _catch_up(self, node: Node) -> None:
        """Finish the node's pending round, with the neighbors' messages that the server relayed."""
        envelope, checkpoints = self.envelope, self.checkpoints
        self._packer = packer_of(node, self.plan.graph, self.context.state, self.tensor_store)
        if checkpoints:
            checkpoints.last_saved = node.round - node.is_waiting
        self._is_new = envelope.joins_after is not None and not node.round
        if self._is_new:
            node.round = envelope.joins_after or 0
            node.start_from(self._relayed_messages())
        step = envelope.find(Step)
        repeated = step and (step.round, step.exchange)  # Its messages may be asked for again.
        with freeing_at_once(4 * node.width * node.is_waiting):
            while node.is_waiting and (node.round, node.exchange) != repeated:
                self._receive(node)
        if not envelope.find(Train):  # Its carrier still needs the copies.
            self._put_away_copies()
        if checkpoints and not node.is_waiting:
            checkpoints.save_if_due(node)
        release_memory(4 * node.width)

    def _receive(self, node: Node) -> None:
        relayed, absence = self.envelope.relayed, None
        if not relayed or relayed.finishes != (node.round, node.exchange):
            node.receive()
            return
        if relayed.absent or relayed.stale:
            everyone = np.arange(len(self.plan.names))
            always = np.isin(everyone, relayed.absent)
            absence = Absence(now=always | np.isin(everyone, relayed.stale), always=always)
        node.receive(self._relayed_messages(), absence)

    def _relayed_messages(self) -> list[Messages]:
        if not (relayed := self.envelope.relayed):
            return []
        return self._packer.read(self.received.array_records.pop(MESSAGES), relayed.senders)

    def _put_away_copies(self) -> None:
        """Save the node's decoded copies of its neighbors' compressed messages to the context.

        The reply lists each copy's version tag, so that the server can send only the changes.
        """
        self.reply.copy_tags = tags_of(self._packer.copies)
        if self.envelope.changes_state:
            self._packer.save(self.context.state, self.tensor_store)

    def step(self, node: Node | None, command: Step) -> None:
        """Train if a new round begins, and add the agents' messages to the reply."""
        if node and command.round > node.round and command.exchange == 1 and not node.is_done:
            with self.computing(node):
                node.send(command.round)
        if node and node.is_waiting:
            self.content[MESSAGES] = self._packer.write(node.messages(), self.envelope.copy_tags)

    def _train(self, node: Node, command: Train) -> Trained:
        """Train with the neighbors up to the command's round, or until paused or stopped."""
        setup = self.setup
        route = Route(setup.peers, setup.stop, command.pause, setup.hub, self._packer.copies)
        connection: AbstractContextManager[PeerCarrier] = nullcontext(PeerCarrier())
        if route.peers and command.until > node.round:
            connection = transport_of(self.settings).connect(self._endpoint, node, route)
        with self.computing(node), connection as carrier:
            node.start_from(carrier.peek(self.envelope.seed_neighbors if self._is_new else []))
            fleet = LocalFleet(self.plan, node, self.on_links(node, carrier), self.checkpoints)
            is_paused = False
            try:
                RunDriver(fleet).train(command.until)
            except Interrupted:
                if carrier.was_stopped():
                    self._destroy_secret()
                    self.keep_models(node)
                    raise RunError(
                        f"Stopped after round {node.round} and saved. Continue with resume=true."
                    ) from None
                if not ((is_paused := carrier.is_paused()) or carrier.lost_hub()):
                    raise  # It is only going down, and needs its secret to rejoin.
        if lost_hub := carrier.lost_hub():
            log.error("This node has saved its state of round %d, since %s", node.round, lost_hub)
            self._save(node, is_final=False)
            self.keep_models(node)
        self._put_away_copies()
        return Trained(
            is_paused=is_paused,
            lost_hub=lost_hub,
            sent_bytes=carrier.sent_bytes,
            reused_messages=carrier.reused_messages,
        )

    def _save(self, node: Node | None, is_final: bool) -> None:
        if node and (checkpoints := self.checkpoints):
            with self.trying_to_write():
                checkpoints.save(node)
                if is_final:
                    self.remove_leftover_files(checkpoints)
                self._is_saved = True
        if is_final:
            self._destroy_secret()

    @contextmanager
    def trying_to_write(self) -> Iterator[None]:
        """Turn a `WriteError` in the context into a warning, so that the node keeps training."""
        try:
            yield
        except WriteError as error:
            warnings.warn(f"Node {self.label!r} has not saved its state. {error}", stacklevel=1)

    @cached_property
    def tensor_store(self) -> TensorStore:
        return TensorStore(None if self.is_simulated else self.folder)

    def _tell_of_lost_rounds(self, node: Node) -> None:
        if node.round < (reached := self.envelope.reached):
            start = "the start" if self.envelope.joins_after is None else "its neighbors' models"
            start = f"round {node.round}" if node.round else start
            warnings.warn(
                f"Node {self.label!r} has lost its state of round {reached}, and goes on from "
                f"{start}.",
                stacklevel=1,
            )

    def _saved_state(self) -> Mapping[str, Tensor] | None:
        if STATE in self.context.state:
            return self.tensor_store.unpack(self.context.state.config_records[STATE])
        latest = self.envelope.restore
        if latest and self.folder and not self.is_simulated:
            with self.trying_to_write():
                keep_files(self.folder, latest)
        if latest is None and self.envelope.reached:  # The node has lost its context.
            latest = self.envelope.reached
        return self.checkpoints.load(latest) if self.checkpoints and latest is not None else None
