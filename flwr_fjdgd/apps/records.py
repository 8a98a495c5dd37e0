"""What the server and the nodes say to each other, and how it is packed into Flower's records."""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Self

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from numpy.lib import format as npy
from numpy.typing import NDArray
from pydantic import BaseModel, Field
from torch import Tensor

from flwr_fjdgd.links.identity import Contact
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.pausing import PauseOrder
from flwr_fjdgd.links.stopping import StopOrder

PREFIX = "fjdgd"
MAIL, TABLES, MODELS = f"{PREFIX}.mail", f"{PREFIX}.tables", f"{PREFIX}.models"
# An app's initial arrays, and their extreme entries, which are not mixed.
START, EXTREMES = f"{PREFIX}.start", f"{PREFIX}.extremes"
# The arrays that training returned, and (followed by a number) another agent's model to score.
TRAINED, GUEST = f"{PREFIX}.trained", f"{PREFIX}.guest."
EARLIER = f"{PREFIX}.round."  # Followed by a round's number: an app's metrics from that round.
# The keys of records in a node's context.
SETUP, STATE, IDENTITY = f"{PREFIX}.setup", f"{PREFIX}.state", f"{PREFIX}.identity"
COPIES = f"{PREFIX}.copies"

Spec = dict[str, tuple[tuple[int, ...], str]]  # Each array's shape and dtype.
Metrics = dict[str, float]  # The finite numbers in one of an app's replies.


class Payload(BaseModel):
    """Typed content, carried as JSON in a ConfigRecord."""

    def record(self) -> ConfigRecord:
        return ConfigRecord({"json": self.model_dump_json(exclude_defaults=True)})

    @classmethod
    def read(cls, content: RecordDict, key: str = PREFIX) -> Self:
        return cls.model_validate_json(str(content.config_records[key]["json"]))


class Setup(Payload):
    """The description of a run that the server sends to a node.

    In a greeting, the first contact, it holds the settings. Later it holds the resolved `Plan`.
    """

    key: Annotated[str, Field(pattern="^[0-9a-f]+$")]  # Names the run's folder on a deployed node.
    folder: str = ""  # Where simulated nodes keep their checkpoints.
    settings: dict[str, Any] = {}
    plan: str = ""
    agents: list[int] = []
    peers: list[Peer] = []
    stop: StopOrder | None = None
    encoding: dict[str, Any] | None = None
    # For an existing app: the names of its records, and the arrays that its nodes agree on.
    arrays_key: str = "arrays"
    config_key: str = "config"
    weight_key: str = "num-examples"
    spec: Spec | None = None
    can_resume: bool = True  # Whether a later `flwr run` may need the checkpoints.
    seeds_calls: bool = False  # In a simulation, the run's seed fixes the app's own draws.


class Instruction(Payload):
    """The server's request to a node, which carries out the fields that are set, in order."""

    setup: Setup | None = None  # Sent until the node is known to have it.
    greet: bool = False
    survey: bool = False  # Describe the task, and list the checkpoints.
    restore: int | None = None  # With no state in its context: load a checkpoint up to this round.
    reached: int = 0  # The last round that the node reported. Its state must be no older.
    joins_after: int | None = None  # With no state at all: join after this round, from neighbors.
    guides: list[int] = []  # On direct links, the agents whose next messages it starts from.
    mail_for: tuple[int, int] = (0, 0)  # The (round, exchange) that the enclosed messages finish.
    senders: list[int] = []  # The sender of each enclosed message.
    absent: list[int] = []  # Neighbors from which no message is due.
    stale: list[int] = []  # Neighbors whose messages are from an earlier round.
    until: int = 0  # Do whole rounds up to this one, without the server.
    pause: PauseOrder | None = None  # How to recognize the server's order to pause.
    begin: int = 0  # Begin this round, and reply with the agents' messages.
    exchange: int = 1  # The exchange of that round whose messages are wanted.
    holds: dict[int, int] = {}  # The tags of the server's copies of compressed messages.
    rests: bool = False  # Take part in the round `begin` without training.
    echo: bool = False  # Reply with the trained arrays too, if models may leave the node.
    stubbornness: list[float] = []  # Each agent's λ from now on.
    fine_tune: bool = False  # Do the training that the rule ends with.
    score: list[float | None] | None = None  # Score the model at these λ, then any enclosed ones.
    show: float | None = None  # Reply with the model at this λ, in a simulation.
    save: bool = False  # Write a checkpoint and the models to disk.
    collect: bool = False  # Reply with the results.
    finish: bool = False  # The run ends: late nodes are asked too, and link keys are destroyed.

    @property
    def changes_state(self) -> bool:
        """Whether the instruction changes the node's state, which must then be stored again."""
        return any([*self.mail_for, self.begin, self.until, self.stubbornness, self.collect])


class Reply(Payload):
    """A node's answer to an `Instruction`. Which fields are set depends on what was asked."""

    # In reply to a greeting.
    is_greeting: bool = False
    name: str | None = None
    partitions: int = 0
    is_numbered: bool = False
    is_simulated: bool = False
    agents: list[str] = []
    profile: dict[str, Any] | None = None
    contact: Contact | None = None
    nodes_at_once: int = 0  # How many nodes a simulation can run at once.
    # In reply to a survey.
    smoothness: tuple[float, float] | None = None
    facts: dict[str, Any] | None = None
    examples: list[float] = []
    checkpoints: list[int] = []
    # In reply to the first training request, in an existing app.
    spec: Spec | None = None
    # In reply to an app's scoring request. A score is empty if the evaluate function failed.
    scores: list[Metrics] = []
    # In any reply.
    has_learned_state: bool = False  # Training has left arrays in the app's `context.state`.
    model_path: str = ""  # Where the node has saved an app's model.
    round: int = 0
    is_paused: bool = False  # The node stopped before `until`, on the server's order.
    has_state: bool = False
    is_done: bool = False  # It needs no more rounds.
    progress: tuple[int, int] | None = None  # Work done and total work, if not counted in rounds.
    evaluation_seconds: float = 0.0
    holds: dict[int, int] = {}  # The tags of its copies of compressed messages.
    sent_bytes: int = 0  # The bytes sent on direct links.
    reused: int = 0  # How often the node reused a neighbor's last message on direct links.
    notes: list[str] = []
    problem: str = ""  # Why the node could not train. The other nodes go on.
    trace: str = ""  # The problem's traceback, in a simulation.
    failure: str = ""  # Why the run cannot go on.
    is_bad_input: bool = False  # Whether the failure is an InputError rather than a RunError.


def to_record(tensors: Mapping[str, Tensor]) -> ArrayRecord:
    return ArrayRecord({key: Array(value.numpy(force=True)) for key, value in tensors.items()})


def view_of(array: Array) -> NDArray[Any]:
    """Return a Flower array as a NumPy array, without a copy if possible. Do not modify it."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or npy.read_magic(stream) != (1, 0):
        return array.numpy()
    shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    values = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C")


def to_tensors(record: ArrayRecord) -> dict[str, Tensor]:
    return {key: torch.from_numpy(array.numpy()) for key, array in record.items()}


def apps_records(content: RecordDict) -> RecordDict:
    """Return the app's records, without those of this package."""
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] != PREFIX})


def copy_of(content: RecordDict) -> RecordDict:
    """Return a copy of the records that is safe to modify. The arrays' bytes are shared."""
    return RecordDict(
        {
            name: type(record)({key: _copy(value) for key, value in record.items()})
            for name, record in content.items()
        }
    )


def _copy(value: Any) -> Any:
    return list(value) if isinstance(value, list) else value


def own_records(content: RecordDict) -> RecordDict:
    """Return this package's records, without those of the app."""
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] == PREFIX})


@contextmanager
def own_records_hidden(state: RecordDict) -> Iterator[None]:
    """Remove this package's records from `state` for the duration of the context.

    An app may take an empty state for a sign that it runs for the first time.
    """
    own = {key: state.pop(key) for key in own_records(state)}
    try:
        yield
    finally:
        state.update(own)
