"""What the server and a node say to each other.

A Flower message to a node holds an `Envelope` with commands, which the node carries out in order.
Its `Reply` holds a result for each command that has one. Arrays travel in records beside them.
"""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, Field

from flwr_fjdgd.apps.records import PREFIX, Metrics, Payload, RecordKeys, Spec
from flwr_fjdgd.core.learning.metrics import Metric
from flwr_fjdgd.links.identity import Contact
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.passage import HubTerms
from flwr_fjdgd.links.pausing import PauseTerms
from flwr_fjdgd.links.probing import Probe
from flwr_fjdgd.links.stopping import StopVerifier

# The keys of the records beside an envelope or a reply.
MESSAGES, TABLES, MODELS = f"{PREFIX}.messages", f"{PREFIX}.tables", f"{PREFIX}.models"
UNBLENDED_MODELS = f"{PREFIX}.unblended"  # An app's shared and local model, beside their blend.
# An app's initial arrays, and their extreme entries, which are not mixed.
START, EXTREMES = f"{PREFIX}.start", f"{PREFIX}.extremes"
# The arrays that training returned, and (followed by a number) another agent's model to score.
TRAINED, OTHERS_MODEL = f"{PREFIX}.trained", f"{PREFIX}.guest."
# On links: an app's requests for the rounds of one command, and then its replies.
ROUNDS = f"{PREFIX}.rounds"
# The keys of records in a node's context.
SETUP, STATE, IDENTITY = f"{PREFIX}.setup", f"{PREFIX}.state", f"{PREFIX}.identity"
COPIES = f"{PREFIX}.copies"


class Setup(RecordKeys):
    """The description of a run that the server sends to a node.

    In a greeting, the first contact, it holds the settings. Later it holds the resolved `Plan`.
    """

    key: Annotated[str, Field(pattern="^[0-9a-f]+$")]  # Names the run's folder on a deployed node.
    folder: str = ""  # Where simulated nodes keep their checkpoints.
    settings: dict[str, Any] = {}
    plan: str = ""
    agents: list[int] = []
    peers: list[Peer] = []
    stop: StopVerifier | None = None
    hub: HubTerms | None = None
    encoding: dict[str, Any] | None = None
    spec: Spec | None = None  # The arrays that an app's nodes agree on.
    can_resume: bool = True  # Whether a later `flwr run` may need the checkpoints.
    seeds_calls: bool = False  # In a simulation, the run's seed fixes the app's own draws.


class Greet(BaseModel):
    """Say who you are. The result is a `Greeting`."""

    kind: Literal["greet"] = "greet"


class Check(BaseModel):
    """Try the ways to your neighbors, which are trying theirs to you. The result is `Probes`."""

    kind: Literal["check"] = "check"
    peers: list[Peer]  # One for each way to each neighbor.
    hub: HubTerms | None = None


class Survey(BaseModel):
    """List your checkpoints, and describe a built-in task. The result is a `Description`."""

    kind: Literal["survey"] = "survey"


class Step(BaseModel):
    """Reply with your agents' messages for the server to relay. The result is `Trained`.

    The first exchange of a round begins with training.
    """

    kind: Literal["step"] = "step"
    round: int
    exchange: int = 1
    skips_training: bool = False
    returns_arrays: bool = False  # Reply with the trained arrays too, if models may leave the node.


class Train(BaseModel):
    """Do whole rounds up to `until`, without the server. The result is `Trained`.

    If they are paused or lose their hub, the envelope's further commands are dropped.
    """

    kind: Literal["train"] = "train"
    until: int
    pause: PauseTerms | None = None


class SetStubbornness(BaseModel):
    """Take your agents' λ from a list with one for each agent. An empty list changes nothing."""

    kind: Literal["set-stubbornness"] = "set-stubbornness"
    values: list[float]


class SkipLocal(BaseModel):
    """Stop or go on training your agents' local models, by a list with one for each agent."""

    kind: Literal["skip-local"] = "skip-local"
    skips: list[bool]


class Sketch(BaseModel):
    """Give the sketch of each of your agents' first updates. The result is `Sketches`."""

    kind: Literal["sketch"] = "sketch"


class Evaluate(BaseModel):
    """Pass this message on to the app's evaluate function, with the personalized model."""

    kind: Literal["evaluate"] = "evaluate"


class FineTune(BaseModel):
    """Do the training that the rule ends with, through the app's train function."""

    kind: Literal["fine-tune"] = "fine-tune"


class Score(BaseModel):
    """Score your model on your data at each λ, where None is your own. Then score any enclosed.

    An app's result is `Scores`. A built-in task scores all candidates, and replies with a table.
    """

    kind: Literal["score"] = "score"
    stubbornness: list[float | None] = []
    lends_state: bool = False  # The enclosed models get the records that your training wrote.


class Show(BaseModel):
    """Reply with your model at this λ. Only a simulated node does."""

    kind: Literal["show"] = "show"
    stubbornness: float


class Collect(BaseModel):
    """Reply with your tables of results, and with your models if they may leave the node."""

    kind: Literal["collect"] = "collect"


class Save(BaseModel):
    """Write a checkpoint, and an app's model. An app's result is `SavedModelPath`."""

    kind: Literal["save"] = "save"
    is_final: bool = False  # The run ends: late nodes are asked too, and link keys are destroyed.


Command = (
    Greet | Survey | Step | Train | SetStubbornness | Evaluate | FineTune | Score | Show | Collect
) | (Save | SkipLocal | Sketch | Check)


class Greeting(BaseModel):
    kind: Literal["greeting"] = "greeting"
    name: str | None = None
    partitions: int = 0
    is_numbered: bool = False
    is_simulated: bool = False
    agents: list[str] = []  # Those in the node's table.
    profile: dict[str, Any] | None = None  # A summary of the table's columns.
    contact: Contact | None = None
    stubbornness: Annotated[float, Field(ge=0, le=1)] | None = None  # That of the node's config.
    nodes_at_once: int = 0  # How many nodes a simulation can run at once.


class Probes(BaseModel):
    kind: Literal["probes"] = "probes"
    probes: list[Probe] = []


class Description(BaseModel):
    kind: Literal["description"] = "description"
    smoothness: tuple[float, float] | None = None
    facts: dict[str, Any] | None = None
    examples: list[float] = []
    checkpoints: list[int] = []


class Trained(BaseModel):
    kind: Literal["trained"] = "trained"
    is_paused: bool = False
    lost_hub: str = ""  # Why it has given up on its hub, after saving.
    sent_bytes: int = 0  # The bytes sent to other nodes, past the server.
    reused_messages: int = 0  # How often a slow neighbor's last message stood in for a new one.
    # Of a built-in task.
    is_done: bool = False  # It needs no more rounds.
    progress: tuple[int, int] | None = None  # Work done and total work, if not counted in rounds.
    evaluation_seconds: float = 0.0
    # Of an app.
    examples: list[float] = []
    spec: Spec | None = None  # The model's arrays, after its first training.
    has_learned_state: bool = False  # Training has left arrays in the app's `context.state`.


class Scores(Payload):
    kind: Literal["scores"] = "scores"
    # For each model: the evaluate function's numbers, and its error if it failed.
    outcomes: list[tuple[Metrics, str]] = []


class Sketches(BaseModel):
    kind: Literal["sketches"] = "sketches"
    by_agent: dict[int, list[float]] = {}


class SavedModelPath(BaseModel):
    kind: Literal["saved"] = "saved"
    model_path: str = ""


Result = Greeting | Probes | Description | Trained | Scores | Sketches | SavedModelPath
C = TypeVar("C", bound=BaseModel)
R = TypeVar("R", bound=BaseModel)


class Relayed(BaseModel):
    """A description of the neighbors' messages that the server has enclosed."""

    finishes: tuple[int, int]  # Their round and exchange, or (0, 0) to start a newcomer from.
    senders: list[int] = []
    absent: list[int] = []  # Neighbors that have not taken part yet.
    stale: list[int] = []  # Neighbors that skipped this round. Set only under `correction`.


class Envelope(Payload):
    """The server's commands to one node, with what the node needs to be ready for them."""

    commands: list[Annotated[Command, Field(discriminator="kind")]]
    setup: Setup | None = None  # Sent until the node is known to have it.
    restore: int | None = None  # With no state in its context: load a checkpoint up to this round.
    reached: int = 0  # The last round that the node reported. Its state must be no older.
    joins_after: int | None = None  # With no state at all: join after this round, from neighbors.
    seed_neighbors: list[int] = []  # Past the server: the agents whose messages it starts from.
    relayed: Relayed | None = None
    copy_tags: dict[int, int] = {}  # The tags of the server's copies of compressed messages.
    metric: Metric | None = None  # What a defense judges an app's models by.

    def find(self, kind: type[C]) -> C | None:
        return next((command for command in self.commands if isinstance(command, kind)), None)

    @property
    def trains(self) -> bool:
        return bool(self.find(Step) or self.find(Train))

    @property
    def is_final(self) -> bool:
        return any(isinstance(command, Save) and command.is_final for command in self.commands)

    @property
    def changes_state(self) -> bool:
        """Whether the envelope changes the node's state, which must then be stored again."""
        chosen = self.find(SetStubbornness)
        is_set = self.find(Collect) or self.find(SkipLocal) or (chosen and chosen.values)
        return bool(self.relayed or self.trains or is_set)


class Reply(Payload):
    """A node's answer to an `Envelope`."""

    results: list[Annotated[Result, Field(discriminator="kind")]] = []
    round: int = 0  # The round that its state is of.
    has_state: bool = False
    copy_tags: dict[int, int] = {}  # The tags of its copies of compressed messages.
    notes: list[str] = []
    problem: str = ""  # Why the node could not train. The other nodes go on.
    trace: str = ""  # The problem's traceback, in a simulation.
    failure: str = ""  # Why the run cannot go on.
    is_bad_input: bool = False  # Whether the failure is an InputError rather than a RunError.

    @property
    def is_greeting(self) -> bool:
        return any(isinstance(result, Greeting) for result in self.results)

    def result(self, kind: type[R]) -> R:
        """Return the result of this kind, or a blank one if the node did not get that far."""
        return next((result for result in self.results if isinstance(result, kind)), None) or kind()
