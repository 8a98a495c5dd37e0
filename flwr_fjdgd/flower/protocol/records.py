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
START, EXTREMES = f"{PREFIX}.start", f"{PREFIX}.extremes"  # Of an app's arrays.
TRAINED, GUEST = f"{PREFIX}.trained", f"{PREFIX}.guest."  # A guest's number follows.
EARLIER = f"{PREFIX}.round."  # Followed by its number: an app's metrics from that round.
# In a node's context.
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
    """What a node is told of the run. The greeting has the settings, and later ones the plan."""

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
    can_resume: bool = True  # In a later `flwr run`. Otherwise its checkpoints need not last.
    seeds_calls: bool = False  # In a simulation, the run's seed fixes the app's own draws.


class Instruction(Payload):
    """A node does whichever of these are set, in this order."""

    setup: Setup | None = None  # Sent until the node is known to have it.
    greet: bool = False
    survey: bool = False  # Describe the task, and list the checkpoints.
    restore: int | None = None  # With no state in its context: load a checkpoint up to this round.
    reached: int = 0  # The round that the node last told of. Its state must be no older.
    joins_after: int | None = None  # With no state at all: skip so many rounds, and start from
    guides: list[int] = []  # the mail enclosed, or on direct links from these agents' next.
    mail_for: tuple[int, int] = (0, 0)  # Finish this round's exchange with the mail enclosed,
    senders: list[int] = []  # which has a row for each of these.
    absent: list[int] = []  # Nothing is due from these,
    stale: list[int] = []  # and the rows of these are from an earlier round.
    until: int = 0  # Do whole rounds up to this one, without the server.
    pause: PauseOrder | None = None  # How to know the server's order to reply sooner.
    begin: int = 0  # Reply with the mail of this round
    exchange: int = 1  # and this exchange,
    holds: dict[int, int] = {}  # for a server that holds these copies, if it is compressed.
    rests: bool = False  # Take part in that round without training.
    echo: bool = False  # Reply with the trained arrays too, if models may leave the node.
    stubbornness: list[float] = []  # Each agent's λ from now on.
    fine_tune: bool = False  # Do the training that the rule ends with.
    score: list[float | None] | None = None  # Score the model at these λ, then the guests enclosed.
    show: float | None = None  # Reply with the model at this λ, in a simulation.
    save: bool = False  # Write a checkpoint and the models to disk.
    collect: bool = False  # Reply with the results.
    finish: bool = False  # The run ends: late nodes are asked too, and link keys are destroyed.

    @property
    def changes_state(self) -> bool:
        """False if the node only looks at its state, and so need not store it again."""
        return any([*self.mail_for, self.begin, self.until, self.stubbornness, self.collect])


class Reply(Payload):
    # To a greeting.
    is_greeting: bool = False
    name: str | None = None
    partitions: int = 0
    is_numbered: bool = False
    is_simulated: bool = False
    agents: list[str] = []
    profile: dict[str, Any] | None = None
    contact: Contact | None = None
    nodes_at_once: int = 0  # In a simulation.
    # To a survey.
    smoothness: tuple[float, float] | None = None
    facts: dict[str, Any] | None = None
    examples: list[float] = []
    checkpoints: list[int] = []
    # To its first training, in an existing app.
    spec: Spec | None = None
    # To an app's scoring. A score is empty if the evaluate function failed.
    scores: list[Metrics] = []
    # To anything.
    has_learned_state: bool = False  # Training has left arrays in the app's `context.state`.
    model_path: str = ""  # Where the node has saved an app's model.
    round: int = 0
    is_paused: bool = False  # That round is short of `until`, since the server has asked.
    has_state: bool = False
    is_done: bool = False  # It needs no more rounds.
    progress: tuple[int, int] | None = None  # The work done and in all, if not in rounds.
    evaluation_seconds: float = 0.0
    holds: dict[int, int] = {}  # The tags of its copies of compressed messages.
    sent_bytes: int = 0  # On direct links,
    reused: int = 0  # and how often it went on with a neighbor's last message.
    notes: list[str] = []
    problem: str = ""  # The node could not train, but the others can.
    trace: str = ""  # The problem's traceback, in a simulation.
    failure: str = ""  # The run cannot go on,
    is_bad_input: bool = False  # for this reason or another.


def to_record(tensors: Mapping[str, Tensor]) -> ArrayRecord:
    return ArrayRecord({key: Array(value.numpy(force=True)) for key, value in tensors.items()})


def view_of(array: Array) -> NDArray[Any]:
    """Return an array's numbers without a copy. They must not be changed."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or npy.read_magic(stream) != (1, 0):
        return array.numpy()
    shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    values = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C")


def to_tensors(record: ArrayRecord) -> dict[str, Tensor]:
    return {key: torch.from_numpy(array.numpy()) for key, array in record.items()}


def apps_records(content: RecordDict) -> RecordDict:
    """Return the records that are the app's own."""
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] != PREFIX})


def copy_of(content: RecordDict) -> RecordDict:
    """Return records that can be changed without changing these. The arrays' bytes are shared."""
    return RecordDict(
        {
            name: type(record)({key: _copy(value) for key, value in record.items()})
            for name, record in content.items()
        }
    )


def _copy(value: Any) -> Any:
    return list(value) if isinstance(value, list) else value


def own_records(content: RecordDict) -> RecordDict:
    return RecordDict({k: v for k, v in content.items() if k.partition(".")[0] == PREFIX})


@contextmanager
def own_records_hidden(state: RecordDict) -> Iterator[None]:
    """An app may take an empty state for a sign that it runs for the first time."""
    own = {key: state.pop(key) for key in own_records(state)}
    try:
        yield
    finally:
        state.update(own)
