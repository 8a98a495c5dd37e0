"""One typed, validated model of the settings. Importing it does not load torch."""

import json
import os
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.choices import (
    ALGORITHMS,
    ATTACKS,
    DEFENSES,
    IMAGES,
    MAX_AGENTS,
    MODELS,
    SYNTHETIC,
    TOPOLOGIES,
)
from flwr_fjdgd.settings.presets import recommended

Scalar = bool | int | float | str
Auto = Literal["auto"]

# The settings that decide what the agents' samples are.
DATA_SETTINGS = (
    *("dataset", "data-dir", "num-agents", "samples-per-agent", "test-fraction", "standardize"),
    *("drop-classes", "dirichlet-alpha", "heterogeneity", "label-column", "agent-column", "target"),
    *("ignore-columns", "category-columns", "text-encoding", "decimal", "dtype", "seed"),
    *("split-column", "missing-values", "bounds", "dates"),
)
# The settings of the built-in task. An app has its own data, model, training and rounds.
TASK_SETTINGS = {
    *DATA_SETTINGS,
    *("model", "bias", "hidden-units", "init", "batch-size", "local-epochs", "momentum", "device"),
    *("step-size", "regularization", "num-rounds", "fraction-train", "min-nodes", "blend"),
    *("early-stopping", "stopping-window", "stopping-patience"),
    *("ditto-strength", "slope-tie", "intercept-tie", "tune", "epsilon", "delta", "clip-norm"),
} - {"seed"}
CLASS_SETTINGS = {"algorithm": ALGORITHMS, "defense": DEFENSES, "attack": ATTACKS, "model": MODELS}


def _as_list(value: Any) -> Any:
    """Accept "a,b", a sequence, an array or a single value."""
    if isinstance(value, str):
        return split_list(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple | set | range) else [value]


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Count = Annotated[int, Field(ge=0, le=10**9)]
Size = Annotated[int, Field(ge=1, le=10**9)]
Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
ProperFraction = Annotated[float, Field(ge=0, lt=1)]
Fractions = Annotated[tuple[Fraction, ...], BeforeValidator(_as_list)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Text = Annotated[str, BeforeValidator(_as_text)]


class InMemory:
    """A wrapper for a DataFrame or samples given from Python as the `dataset`.

    Stored settings record only which of the two it was.
    """

    TABLE, SAMPLES = "<DataFrame>", "<samples>"

    def __init__(self, content: Any) -> None:
        self.content = content

    @classmethod
    def of(cls, value: Any) -> "InMemory":
        if value is None or isinstance(value, Scalar):
            raise ValueError("give a name, a table's path, a DataFrame or samples")
        return value if isinstance(value, cls) else cls(value)

    def __str__(self) -> str:
        return self.TABLE if hasattr(self.content, "iloc") else self.SAMPLES


def _group(title: str) -> Callable[[Any, str], Any]:
    """Return a function `(default, description) -> Field` for the settings listed under `title`."""
    return lambda default, description: Field(default, title=title, description=description)


_algorithm = _group("The algorithm")
_graph = _group("The graph")
_data = _group("The data")
_model = _group("The model")
_threat = _group("Attacks and defenses")
_privacy = _group("Differential privacy")
_transport = _group("Transport and faults")
_results = _group("Results")


class Settings(BaseModel):
    """Every setting of a run, with its type, default and meaning.

    An attack reads the run's settings as `self.settings`. Each setting is a read-only attribute,
    with underscores for hyphens.

    Examples
    --------
    >>> from flwr_fjdgd import Settings
    >>> Settings(num_rounds=5).num_rounds, Settings().attack_strength
    (5, 1.5)
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
    )

    preset: Literal["none", "recommended"] = _algorithm(
        "none", "recommended fills in the graph, λ and the other settings that you leave out."
    )
    algorithm: Any = _algorithm("fj-dgd-2", f"{', '.join(ALGORITHMS)} or module:Class.")
    stubbornness: Literal["auto", "by-peers"] | Fractions = _algorithm(
        (0.25,), "λ: a number in [0, 1], one for each agent as 0.1,0.5,…, auto or by-peers."
    )
    tie: Fraction = _algorithm(
        0.0, "ρ: how far the local model moves to the shared one each round."
    )
    correction: Fraction = _algorithm(
        0.0,
        "β: how fast an agent estimates its own data's bias, to take it off its messages.",
    )
    gossip_steps: Size = _algorithm(1, "Exchanges with the neighbors in a round.")
    weighting: Literal["equal", "examples"] = _algorithm(
        "equal", "How much each agent counts in the consensus."
    )
    step_size: Auto | Positive = _algorithm(
        "auto", "α, the learning rate: a positive number, or auto for a safe one."
    )
    regularization: Amount = _algorithm(0.01, "γ in the penalty γ‖x‖².")
    num_rounds: Count = _algorithm(1000, "Rounds of training.")
    fraction_train: Annotated[float, Field(gt=0, le=1)] = _algorithm(
        1.0, "Share of the agents that take part in a round."
    )
    order: Literal["auto", "mix-first", "train-first"] = _algorithm(
        "auto", "mix-first is the paper's; auto takes train-first for networks and local epochs."
    )
    blend: Literal["weights", "logits", "probabilities"] = _algorithm(
        "weights", "What fj-dgd-2 blends from its two models."
    )
    early_stopping: bool = _algorithm(False, "Each agent stops at its best training accuracy.")
    stopping_window: Size = _algorithm(20, "Rounds in early stopping's moving average.")
    stopping_patience: Count = _algorithm(20, "Rounds that early stopping waits for a new best.")
    finetune_rounds: Count = _algorithm(50, "Local rounds that end fedavg-finetune.")
    ditto_strength: Amount = _algorithm(
        0.1, "μ, the pull of ditto's personal models to the server's."
    )
    slope_tie: Positive = _algorithm(
        100.0, "How firmly mixed-effects holds a site's slopes to the shared ones."
    )
    intercept_tie: Positive = _algorithm(
        4.0, "How firmly mixed-effects holds a site's intercept to the shared one."
    )
    tune: bool = _algorithm(
        False, "The sites choose the ties, γ and λ of mixed-effects together, and are judged."
    )
    seed: Annotated[int, Field(ge=0, lt=2**63)] = _algorithm(0, "Fixes every random draw.")

    num_agents: Annotated[int, Field(ge=1, le=MAX_AGENTS)] = _graph(
        10, "Agents, unless a table names them."
    )
    topology: Any = _graph(
        "ring", f"{', '.join(TOPOLOGIES)} or a file. Several, with commas, take turns by round."
    )
    topology_degree: Auto | Size = _graph(
        4, "Degree of circulant, erdos-renyi, small-world and expander, or auto."
    )
    topology_radius: Positive = _graph(0.25, "Radius of geometric, in the unit square.")

    dataset: Any = _data("synthetic", f"{', '.join(SYNTHETIC + IMAGES)}, private or a table.")
    data_dir: Text = _data("data", "Where image data sets are, or are downloaded to.")
    samples_per_agent: Count = _data(
        0, "Training plus test samples. 0: 500 if synthetic, else an even share."
    )
    test_fraction: ProperFraction = _data(0.1, "Share of each agent's samples kept for testing.")
    standardize: Auto | bool = _data(
        "auto", "Scale features to mean 0 and deviation 1: true, false, or auto (unless synthetic)."
    )
    drop_classes: Count = _data(0, "Classes removed from each agent's samples.")
    dirichlet_alpha: Amount = _data(0.0, "Concentration of a Dirichlet partition. 0: even.")
    heterogeneity: Amount = _data(1.0, "θ of synthetic-2d: how much its agents' problems differ.")
    label_column: Text = _data("label", "The column to predict.")
    agent_column: Text = _data("agent", "The table's column that names the agent.")
    split_column: Text = _data("", "A column that says train or test, in place of a draw.")
    missing_values: Names = _data((), "Further marks for an empty cell, such as -999.")
    ignore_columns: Names = _data((), "Columns that are not features.")
    category_columns: Names = _data((), "Columns to one-hot encode though they hold numbers.")
    target: Literal["auto", "classes", "number", "count"] = _data(
        "auto", "Whether labels are classes, a number to regress on, or a count."
    )
    text_encoding: Text = _data("auto", "Encoding of tables and graphs, such as cp1250.")
    decimal: Literal["auto", "point", "comma"] = _data("auto", "The table's decimal mark.")
    dates: Literal["auto", "day-first", "month-first", "text"] = _data(
        "auto", "How to read 03/04/2020. text makes categories of dates and times."
    )

    model: Any = _model("logistic", f"{', '.join(MODELS)} or module:factory.")
    bias: Auto | bool = _model(
        "auto", "Give logistic an intercept: true, false, or auto (for tables)."
    )
    hidden_units: Size = _model(64, "Width of the hidden layer of mlp and cnn.")
    init: Literal["auto", "zeros", "shared", "independent"] = _model(
        "auto", "The start. auto: zeros for logistic, shared for networks."
    )
    batch_size: Count = _model(0, "Samples in a minibatch. 0: all of them.")
    local_epochs: Count = _model(0, "Passes over its data an agent makes a round. 0: one step.")
    momentum: ProperFraction = _model(0.0, "Momentum within a round's local epochs.")
    private_keys: Names = _model((), "Tensors never sent to a neighbor: names or patterns.")
    dtype: Literal["float32", "float64"] = _model("float32", "The precision of models and data.")
    device: Text = _model("cpu", "A torch device.")

    attack: Any = _threat("none", f"{', '.join(ATTACKS)} or module:Class.")
    num_attackers: Count = _threat(0, "Attackers, drawn from the seed.")
    attackers: Names = _threat((), "Attackers by name, in place of a draw.")
    attack_from_round: Size = _threat(1, "Before this round, attackers send their true models.")
    attack_eta: Amount = _threat(5.0, "η of the noise attack.")
    attack_kappa: Amount = _threat(5.0, "κ of the noise attack.")
    attack_strength: Amount = _threat(
        1.5, "z of alie, ε of ipm and dissensus, and constant's value."
    )
    defense: Any = _threat("none", f"{', '.join(DEFENSES)} or module:Class.")
    trim: Annotated[float, Field(ge=0, lt=0.5)] = _threat(
        0.2, "Share cut from each end by the trimmed means, and distrusted by multikrum."
    )
    max_norm: Amount = _threat(0.0, "Messages with a greater norm are left out. 0: no limit.")
    known_attackers: Names = _threat((), "Agents to cut off, by name.")
    known_from_round: Size = _threat(1, "The round from which the known attackers are cut off.")
    stubbornness_after: Literal["same"] | Fraction = _threat(
        "same", "λ from known-from-round on: a number in [0, 1], or same."
    )
    update_noise: Amount = _threat(0.0, "Variance of noise added to each update.")

    epsilon: Annotated[float, Field(ge=0, le=100)] = _privacy(
        0.0, "ε, the privacy budget of each row for the whole run. 0: no privacy."
    )
    delta: Annotated[float, Field(ge=1e-12, le=0.1)] = _privacy(
        1e-5, "δ, the chance that the guarantee of ε fails."
    )
    clip_norm: Positive = _privacy(1.0, "The bound on a sample's gradient, under epsilon.")
    bounds: Names = _privacy(
        (), "A table's columns with their ranges or categories, as in age=18:90,label=ill/well."
    )

    transport: Literal["relay", "direct"] = _transport("relay", "How messages travel under Flower.")
    compression: Literal["none", "int8", "sign"] = _transport(
        "none", "How messages to neighbors are shortened."
    )
    stragglers: Literal["wait", "last-message"] = _transport(
        "wait", "What a node on direct links does about a slow neighbor."
    )
    drop_rate: Fraction = _transport(0.0, "Chance that a message is lost.")
    neighbor_timeout: Positive = _transport(60.0, "Seconds before a silent node is left out.")
    min_nodes: Count = _transport(0, "Nodes to wait for at the start. 0: those that are there.")
    min_live_fraction: Fraction = _transport(0.5, "The run fails when fewer of its nodes are left.")

    eval_every: Count = _results(50, "Rounds between evaluations. 0: only at the end.")
    trade_off: Fractions = _results(
        (0.0, 0.1, 0.25, 0.5, 0.75, 1.0), "Other λ at which a finished fj-dgd-2 run is scored."
    )
    metric: Text = _results(
        "", "The key of an app's evaluate reply to judge by. Empty: its accuracy, or else its loss."
    )
    checkpoint_every: Count = _results(100, "Rounds between checkpoints. 0: only on stopping.")
    collect_models: bool = _results(True, "Ask the nodes for their final models.")
    resume: bool = _results(False, "Continue the run in out-dir.")
    out_dir: Text = _results(
        "", "The run folder. Empty: a new one under runs/, or none for simulate and fit in Python."
    )

    @field_validator("topology")
    @classmethod
    def _check_topology(cls, value: Any) -> Any:
        stages = value if isinstance(value, list | tuple) else [value]
        if not stages or not all(
            isinstance(stage, str | os.PathLike) or hasattr(stage, "edges") for stage in stages
        ):
            raise ValueError("give a name, a file or a networkx graph")
        if isinstance(value, str):
            for name in [value] if os.path.exists(value) else split_list(value) or [value]:
                _check_name_or_path(name, TOPOLOGIES)
        return _as_text(value)

    @field_validator("dataset")
    @classmethod
    def _check_dataset(cls, value: Any) -> Any:
        if not isinstance(value, str | os.PathLike):
            return InMemory.of(value)
        value = os.fspath(value).strip()
        _check_name_or_path(value, (*SYNTHETIC, *IMAGES, "private"))
        return value

    @field_validator(*CLASS_SETTINGS)
    @classmethod
    def _check_reference(cls, value: Any, info: Any) -> Any:
        known = CLASS_SETTINGS[info.field_name]
        value = value.strip() if isinstance(value, str) else value
        if not (callable(value) or value in known or ":" in str(value)):
            raise ValueError(
                f"it is neither known nor module:name. {suggestion(str(value), known)}"
            )
        return value

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.stubbornness == ():
            raise ValueError("stubbornness is empty. Give a number in [0, 1].")
        if self.drop_classes and self.dirichlet_alpha:
            raise ValueError("drop-classes and dirichlet-alpha are two partitions. Set only one.")
        if self.target == "count" and (self.bounds or not self.is_table):
            raise ValueError("target=count is for a table without bounds. Set target=number.")
        return self

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Return validated settings with the preset applied, or raise a one-line `InputError`."""
        fields = by_field(values)
        if str(fields.get("preset")).strip() == "recommended":
            fields = recommended(fields) | fields
        try:
            settings = cls(**fields)
        except ValidationError as error:
            raise InputError(_explain(error, fields)) from None
        if settings.tune and "algorithm" not in fields:
            return settings.replace(algorithm="mixed-effects")
        return settings

    @classmethod
    def from_elsewhere(cls, flat: Mapping[str, Any]) -> Self:
        """Parse a run's stored settings without requiring its graph and table to exist here."""
        sources = {key: flat[key] for key in ("dataset", "topology") if key in flat}
        stand_ins = {"dataset": "private"} if "dataset" in flat else {}
        others = {key: value for key, value in flat.items() if key not in sources}
        return cls.parse(others | stand_ins).replace(**sources)

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def flat(self) -> dict[str, Scalar]:
        """Return the settings as scalars under hyphenated keys, for a run config or TOML."""
        return {key_name(name): _scalar(value) for name, value in self}

    def objects(self) -> dict[str, Any]:
        """Return the values that are Python objects, such as graphs, which `flat` only labels."""
        return {
            name: value.content if isinstance(value, InMemory) else value
            for name in ("dataset", "topology", *CLASS_SETTINGS)
            if not isinstance(value := getattr(self, name), str)
        }

    @property
    def is_table(self) -> bool:
        return str(self.dataset) not in (*SYNTHETIC, *IMAGES, InMemory.SAMPLES)

    def with_defaults(self) -> Self:
        """Return a copy in which each `auto` that depends only on other settings is resolved."""
        is_linear = self.model == "logistic"
        defaults = {
            "standardize": str(self.dataset) not in (*SYNTHETIC, InMemory.SAMPLES),
            "bias": self.is_table or str(self.dataset) == InMemory.SAMPLES,
            "init": "zeros" if is_linear else "shared",
            "order": "train-first"
            if not is_linear or self.local_epochs or self.correction
            else "mix-first",
        }
        return self.replace(**{k: v for k, v in defaults.items() if getattr(self, k) == "auto"})


# What other libraries call some of the settings.
OTHER_NAMES = {
    "lr": "step_size",
    "learning_rate": "step_size",
    "weight_decay": "regularization",
    "epochs": "local_epochs",
}


def field_name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def by_field(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings with underscores in their keys, and refuse a key that is unknown."""
    for key in values:
        if (name := field_name(key)) not in Settings.model_fields:
            spelled = field_name if "_" in key or name in OTHER_NAMES else key_name
            hint = suggestion(
                spelled(OTHER_NAMES.get(name, name)), map(spelled, Settings.model_fields)
            )
            raise InputError(f"Unknown setting {key!r}. {hint}")
    return {field_name(key): value for key, value in values.items()}


def those_given(**arguments: Any) -> dict[str, Any]:
    """Return the keyword arguments that are not None, which stands for "left out"."""
    return {name: value for name, value in arguments.items() if value is not None}


def setting_groups() -> dict[str, list[tuple[str, str, str]]]:
    """Return each group's settings as (key, default as TOML writes it, meaning)."""
    groups: dict[str, list[tuple[str, str, str]]] = {}
    for key, default in Settings().flat().items():
        field = Settings.model_fields[field_name(key)]
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        ending = f" One of {', '.join(choices)}." if choices else ""
        row = key, json.dumps(default), f"{field.description}{ending}"
        groups.setdefault(str(field.title), []).append(row)
    return groups


def without_defaults(
    config: Mapping[str, Any], chosen: Collection[str] = (), has_preset: bool = False
) -> dict[str, Any]:
    """Return a run config without its default values if a preset applies, and else unchanged.

    A Flower app lists every setting, so those at their defaults count as left out, for the preset
    to fill in. The keys in `chosen` are always kept.
    """
    if not has_preset and config.get("preset") != "recommended":
        return dict(config)
    defaults = Settings().flat()
    return {k: v for k, v in config.items() if k in chosen or v != defaults.get(key_name(k))}


def key_name(field: str) -> str:
    return field.replace("_", "-")


def _check_name_or_path(value: str, known: tuple[str, ...]) -> None:
    # A path may exist only on another machine, so its reader checks it.
    if value not in known and not set(value) & set("./\\") and not os.path.exists(value):
        raise ValueError(f"it is neither a known name nor a file. {suggestion(value, known)}")


def _scalar(value: Any) -> Scalar:
    if isinstance(value, Scalar):
        return value
    if isinstance(value, tuple | list):
        parts = [_scalar(part) for part in value]
        return parts[0] if len(parts) == 1 else ",".join(map(str, parts))
    if hasattr(value, "edges"):
        return "<graph>"
    if callable(value):
        return f"{value.__module__}:{getattr(value, '__qualname__', type(value).__name__)}"
    return str(value)


def _explain(error: ValidationError, given: Mapping[str, Any]) -> str:
    problems = error.errors()
    if not problems[0]["loc"]:
        return problems[0]["msg"].removeprefix("Value error, ")
    name = str(problems[0]["loc"][0])
    field = Settings.model_fields[name]
    # A union gives one error for each member. The last is about the value, not about "auto".
    problem = [problem for problem in problems if problem["loc"][:1] == (name,)][-1]
    opening = f"Bad setting {key_name(name)}={repr(given[name])[:80]}"
    if problem["type"] == "value_error":
        return f"{opening}: {problem['msg'].removeprefix('Value error, ')}"
    if problem["type"] == "literal_error":
        return f"{opening}. {suggestion(str(given[name]), get_args(field.annotation))}"
    return f"{opening}: it {problem['msg'].removeprefix('Input ')}. {field.description}"
