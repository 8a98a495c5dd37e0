"""A run's summary, typed. In summary.json each field is a key, with hyphens for underscores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

from torch import Tensor

from flwr_fjdgd.clients.task_node import UNBLENDED
from flwr_fjdgd.results.folder import FORMAT
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.settings.model import Scalar, key_name

Spread = dict[str, float] | None  # A score's mean, std, min and max over the honest agents.
Row = dict[str, Any]


class EdgeSummary(TypedDict):
    """The summary's fields on the messages that were rejected, invalid or missed."""

    suspects: list[str]
    invalid_messages: int
    distrust: list[Row]
    missed: list[Row]


@dataclass(repr=False, eq=False)
class Summary:
    """What is known of a finished run. The manual's page of results explains each key."""

    config: dict[str, Scalar]
    unread_settings: Sequence[str]
    agents: list[str]
    attackers: list[str]
    edges: list[list[str]]
    stubbornness: list[float]
    rounds: int
    seconds_per_round: float | None
    spreads: dict[str, Spread]  # Each is a key of its own, such as local-test-accuracy.
    by_agent: dict[str, dict[str, float]]
    test_examples: dict[str, float]
    scores: Row | None
    backdoor_success: Spread
    global_samples: Row | None
    trade_off: list[Row]
    stopped: list[str]
    suspects: list[str]
    invalid_messages: int
    distrust: list[Row]
    missed: list[Row]
    lost_agents: list[str]
    bytes_per_round: int
    busiest_node_bytes: int
    classes: list[str]
    sample_shape: list[int]
    encoding: Row | None
    model_agents: list[str]
    notes: list[str]
    # Each of the rest is a key only once it is set. These are of some built-in tasks.
    privacy: dict[str, float] | None = field(init=False)
    overall: list[Row] = field(init=False)
    gains: list[Row] = field(init=False)
    shared_model: list[float] = field(init=False)
    scaling: Row = field(init=False)
    plain_loop: Row = field(init=False)
    best_rounds: dict[str, int] = field(init=False)
    # With groups, with groups that were not used, and with finetune-rounds=auto. Each is by agent.
    groups: dict[str, str] = field(init=False)
    possible_groups: dict[str, str] = field(init=False)
    finetune_rounds: dict[str, int] = field(init=False)
    # Of a run on Flower.
    carried_bytes: int = field(init=False)
    reused_messages: int = field(init=False)
    links: list[Row] = field(init=False)
    # Of an app's run.
    array_keys: list[str] = field(init=False)
    metric: Row = field(init=False)
    metrics: list[Row] = field(init=False)
    numbers: Row = field(init=False)
    missing: Row = field(init=False)
    site_names: dict[str, str] = field(init=False)
    test_sets: str = field(init=False)
    has_private_arrays: bool = field(init=False)
    steered_by: Row = field(init=False)
    metrics_by_examples: dict[str, float] = field(init=False)
    global_scored_on: int = field(init=False)
    unscored_agents: list[str] = field(init=False)
    untrained_agents: list[str] = field(init=False)
    app: Row = field(init=False)

    def add_notes(self, notes: Iterable[str]) -> None:
        """Put `notes` before the others, and drop any repeats."""
        self.notes = list(dict.fromkeys([*notes, *self.notes]))

    def to_json(self) -> dict[str, Any]:
        content: dict[str, Any] = {"format": FORMAT}
        for name, value in vars(self).items():
            content |= value if value is self.spreads else {key_name(name): value}
        return content


class Results(NamedTuple):
    """A finished run, while its summary may still be added to."""

    summary: Summary
    metrics: list[Row]
    models: dict[str, Tensor]

    def to_run(self) -> Run:
        models = {k: v for k, v in self.models.items() if not k.startswith(UNBLENDED)}
        parts = {k.removeprefix(UNBLENDED): v for k, v in self.models.items() if k not in models}
        return Run(self.summary.to_json(), self.metrics, models, parts)
