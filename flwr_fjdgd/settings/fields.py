"""Every setting, described once: its type, default and meaning, its traits, and what reads it.

A new setting is a field here. `make reference` then writes the files that repeat the settings.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field

from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.choices import (
    ALGORITHMS,
    ATTACKS,
    DATASETS,
    DEFENSES,
    IMAGES,
    MAX_AGENTS,
    MODELS,
    SYNTHETIC,
    TOPOLOGIES,
    TRANSPORTS,
)
from flwr_fjdgd.settings.description import Group
from flwr_fjdgd.settings.description import Reader as R
from flwr_fjdgd.settings.description import Trait as T

Auto = Literal["auto"]


def _as_list(value: Any) -> Any:
    """Accept "a,b", a sequence, an array or a single value."""
    if isinstance(value, str):
        return split_list(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple | set | range) else [value]


def _as_pairs(value: Any) -> Any:
    """Accept "a:1,b:2" or a dict. The last colon counts, so a name may have one."""
    if isinstance(value, str):
        return [part.rpartition(":")[::2] if ":" in part else [part] for part in split_list(value)]
    return [(str(k), v) for k, v in value.items()] if isinstance(value, Mapping) else value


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
FractionsByName = Annotated[tuple[tuple[str, Fraction], ...], BeforeValidator(_as_pairs)]
GroupsByName = Annotated[tuple[tuple[str, str], ...], BeforeValidator(_as_pairs)]
Text = Annotated[str, BeforeValidator(_as_text)]


_algorithm = Group("The algorithm")
_graph = Group("The graph")
_data = Group("The data", T.TASK_ONLY, T.SHAPES_DATA, T.CONDITION, T.JOINT_MAY_DIFFER)
_model = Group("The model")
_threat = Group("Attacks and defenses")
_privacy = Group("Differential privacy", T.TASK_ONLY, T.CONDITION)
_transport = Group("Transport and faults")
_results = Group("Results", T.MAY_CHANGE)
_STAGED = T.CONDITION, T.ALL_METHODS, T.TRIAL_ONLY  # An attack or a fault, for an experiment.
_SAMPLES = T.TASK_ONLY, T.SHAPES_DATA, T.CONDITION, T.JOINT_MAY_DIFFER


class SettingFields(BaseModel):
    """The fields of `Settings`."""

    preset: Literal["none", "recommended"] = _algorithm(
        "none",
        "recommended fills in the graph, λ and the other settings that you leave out.",
        T.MAY_CHANGE,
        R.PRESET,
        since_format=3,
    )
    algorithm: Any = _algorithm(
        "fj-dgd-2", f"{', '.join(ALGORITHMS)} or module:Class.", T.TRIAL_ONLY, T.JOINT_MUST_AGREE
    )
    stubbornness: Literal["auto", "by-peers"] | Fractions = _algorithm(
        (0.25,),
        "λ: a number in [0, 1], one for each agent as 0.1,0.5,…, some as east:0.9, auto or "
        "by-peers.",
        T.TUNED,
        T.JOINT_MAY_DIFFER,
        R.STUBBORNNESS,
    )
    stubbornness_by_name: FractionsByName = _algorithm(
        (),
        "The λ that some agents keep, as east:0.9,west:0. The others get stubbornness.",
        T.MAY_CHANGE,
        R.STUBBORNNESS,
        since_format=4,
    )
    tie: Fraction = _algorithm(
        0.0,
        "ρ: how far the local model moves to the shared one each round.",
        T.JOINT_MUST_AGREE,
        R.PART,
        since_format=2,
    )
    follow: Fraction = _algorithm(
        0.0,
        "κ: how much of the shared model's move the local model makes too.",
        R.LOCAL_MODEL,
        since_format=4,
    )
    averaging: Fraction = _algorithm(
        0.0,
        "λ blends in the local model's mean over about this share of the rounds. 0: its last.",
        R.AVERAGE,
        since_format=4,
    )
    correction: Fraction = _algorithm(
        0.0,
        "β: how fast an agent estimates its own data's bias, to take it off its messages.",
        R.MIXING,
        since_format=3,
    )
    gossip_steps: Size = _algorithm(
        1, "Exchanges with the neighbors in a round.", T.JOINT_MUST_AGREE, R.MIXING, since_format=2
    )
    weighting: Literal["equal", "examples"] = _algorithm(
        "equal", "How much each agent counts in the consensus.", R.WEIGHTS, since_format=2
    )
    step_size: Auto | Positive = _algorithm(
        "auto",
        "α, the learning rate: a positive number, or auto for a safe one.",
        T.TASK_ONLY,
        T.JOINT_MAY_DIFFER,
        R.STEP,
        R.SGD,
    )
    regularization: Amount = _algorithm(
        0.01, "γ in the penalty γ‖x‖².", T.TASK_ONLY, T.TUNED, T.JOINT_MUST_AGREE, R.SGD
    )
    num_rounds: Count = _algorithm(
        1000, "Rounds of training.", T.TASK_ONLY, T.MAY_CHANGE, T.TUNED, T.JOINT_MUST_AGREE
    )
    fraction_train: Annotated[float, Field(gt=0, le=1)] = _algorithm(
        1.0, "Share of the agents that take part in a round.", T.TASK_ONLY, since_format=2
    )
    order: Literal["auto", "mix-first", "train-first"] = _algorithm(
        "auto",
        "mix-first is the paper's; auto takes train-first for networks and local epochs.",
        T.JOINT_MUST_AGREE,
        R.PART,
    )
    blend: Literal["weights", "logits", "probabilities"] = _algorithm(
        "weights", "What fj-dgd-2 blends from its two models.", T.TASK_ONLY, R.BLEND
    )
    early_stopping: bool = _algorithm(
        False, "Each agent stops at its best training accuracy.", T.TASK_ONLY
    )
    stopping_window: Size = _algorithm(
        20, "Rounds in early stopping's moving average.", T.TASK_ONLY, R.EARLY_STOPPING
    )
    stopping_patience: Count = _algorithm(
        20, "Rounds that early stopping waits for a new best.", T.TASK_ONLY, R.EARLY_STOPPING
    )
    keep_best: bool = _algorithm(
        False,
        "Each agent keeps its model of the evaluated round with its best metric.",
        T.ALL_METHODS,
        T.FAILS_TUNING,
        since_format=4,
    )
    finetune_rounds: Auto | Count = _algorithm(
        50,
        "Local rounds that end fedavg-finetune, or auto to choose them as by-peers does λ.",
        T.JOINT_MAY_DIFFER,
        R.PART,
    )
    ditto_strength: Amount = _algorithm(
        0.1,
        "μ, the pull of ditto's personal models to the server's.",
        T.JOINT_MUST_AGREE,
        R.PART,
        since_format=2,
    )
    slope_tie: Positive = _algorithm(
        100.0,
        "How firmly mixed-effects holds a site's slopes to the shared ones.",
        T.TASK_ONLY,
        T.TUNED,
        R.PART,
        since_format=2,
    )
    intercept_tie: Positive = _algorithm(
        4.0,
        "How firmly mixed-effects holds a site's intercept to the shared one.",
        T.TASK_ONLY,
        T.TUNED,
        R.PART,
        since_format=2,
    )
    tune: bool = _algorithm(
        False,
        "The sites choose the ties, γ and λ of mixed-effects together, and are judged.",
        T.TASK_ONLY,
        since_format=3,
    )
    seed: Annotated[int, Field(ge=0, lt=2**63)] = _algorithm(
        0, "Fixes every random draw.", T.SHAPES_DATA, T.TRIAL_ONLY, T.JOINT_MAY_DIFFER
    )

    num_agents: Annotated[int, Field(ge=1, le=MAX_AGENTS)] = _graph(
        10, "Agents, unless a table names them.", *_SAMPLES
    )
    topology: Any = _graph(
        "ring",
        f"{', '.join(TOPOLOGIES)} or a file. Several, with commas, take turns by round.",
        T.PATH,
        T.MAY_CHANGE,
        T.JOINT_MAY_DIFFER,
        R.GRAPH,
        choices=TOPOLOGIES,
    )
    topology_degree: Auto | Size = _graph(
        4,
        "Degree of circulant, erdos-renyi, small-world and expander, or auto.",
        T.JOINT_MAY_DIFFER,
        R.GRAPH,
        R.DEGREE,
    )
    topology_radius: Positive = _graph(
        0.25, "Radius of geometric, in the unit square.", T.JOINT_MAY_DIFFER, R.GRAPH, R.RADIUS
    )
    groups: Literal["none", "auto"] | GroupsByName = _graph(
        "none",
        "Agents mix only within their group: none, auto to find them, or as east:a,west:b.",
        R.MIXING,
        since_format=4,
    )

    dataset: Any = _data(
        "synthetic",
        f"{', '.join(SYNTHETIC + IMAGES)}, private or a table.",
        T.PATH,
        T.MAY_CHANGE,
        T.JOINT_MUST_AGREE,
        choices=DATASETS,
    )
    test_data: Any = _data(
        "", "From Python: test sets in the same form as dataset.", T.MAY_CHANGE, since_format=4
    )
    data_dir: Text = _data(
        "data", "Where image data sets are, or are downloaded to.", T.PATH, T.MAY_CHANGE, R.IMAGES
    )
    samples_per_agent: Count = _data(
        0, "Training plus test samples. 0: 500 if synthetic, else an even share.", R.DEALING
    )
    test_fraction: ProperFraction = _data(
        0.1, "Share of each agent's samples kept for testing.", R.DRAWN_SPLIT
    )
    standardize: Auto | bool = _data(
        "auto",
        "Scale features to mean 0 and deviation 1: true, false, or auto (unless synthetic).",
        R.PROFILE,
    )
    drop_classes: Count = _data(0, "Classes removed from each agent's samples.", R.DEALING)
    dirichlet_alpha: Amount = _data(
        0.0, "Concentration of a Dirichlet partition. 0: even.", R.DEALING
    )
    heterogeneity: Amount = _data(
        1.0, "θ of synthetic-2d: how much its agents' problems differ.", R.TILTS
    )
    label_column: Text = _data("label", "The column to predict.", R.OWN_DATA)
    agent_column: Text = _data(
        "agent", "The table's column that names the agent.", T.OWNER_MAY_SET, R.TABLE
    )
    split_column: Text = _data(
        "",
        "A column that says train or test, in place of a draw.",
        T.OWNER_MAY_SET,
        R.TABLE,
        since_format=2,
    )
    subject_column: Text = _data(
        "",
        "A column, such as the patient, whose rows stay together in every split and fold.",
        T.OWNER_MAY_SET,
        R.TABLE,
        since_format=4,
    )
    missing_values: Names = _data(
        (),
        "Further marks for an empty cell, such as -999.",
        T.OWNER_MAY_SET,
        R.TABLE,
        since_format=2,
    )
    ignore_columns: Names = _data((), "Columns that are not features.", T.OWNER_MAY_SET, R.OWN_DATA)
    category_columns: Names = _data(
        (),
        "Columns to one-hot encode though they hold numbers.",
        T.OWNER_MAY_SET,
        R.TABLE,
        R.PROFILE,
    )
    target: Literal["auto", "classes", "number", "count"] = _data(
        "auto", "Whether labels are classes, a number to regress on, or a count.", R.OWN_DATA
    )
    text_encoding: Text = _data(
        "auto",
        "Encoding of tables and graphs, such as cp1250.",
        T.OWNER_MAY_SET,
        T.MAY_CHANGE,
        R.TEXT,
    )
    decimal: Literal["auto", "point", "comma"] = _data(
        "auto", "The table's decimal mark.", T.OWNER_MAY_SET, T.MAY_CHANGE, R.TABLE
    )
    dates: Literal["auto", "day-first", "month-first", "text"] = _data(
        "auto",
        "How to read 03/04/2020. text makes categories of dates and times.",
        T.OWNER_MAY_SET,
        T.MAY_CHANGE,
        R.TABLE,
        R.PROFILE,
        since_format=3,
    )

    model: Any = _model("logistic", f"{', '.join(MODELS)} or module:factory.", T.TASK_ONLY)
    bias: Auto | bool = _model(
        "auto",
        "Give logistic an intercept: true, false, or auto (for tables).",
        T.TASK_ONLY,
        T.JOINT_MUST_AGREE,
        R.LINEAR,
    )
    hidden_units: Size = _model(
        64, "Width of the hidden layer of mlp and cnn.", T.TASK_ONLY, R.NETWORK
    )
    init: Literal["auto", "zeros", "shared", "independent"] = _model(
        "auto",
        "The start. auto: zeros for logistic, shared for networks.",
        T.TASK_ONLY,
        T.JOINT_MAY_DIFFER,
    )
    batch_size: Count = _model(0, "Samples in a minibatch. 0: all of them.", T.TASK_ONLY, R.STEP)
    local_epochs: Count = _model(
        0,
        "Passes over its data an agent makes a round. 0: one step, or in a plain loop one pass.",
        T.TASK_ONLY,
    )
    momentum: ProperFraction = _model(
        0.0, "Momentum within a round's local epochs.", T.TASK_ONLY, R.EPOCHS, R.SGD
    )
    optimizer: Any = _model(
        "",
        "A function from parameters to a torch optimizer, or module:name. Empty: SGD.",
        T.TASK_ONLY,
        since_format=4,
    )
    loss: Any = _model(
        "",
        "A function from outputs and labels to a loss, or module:name. Empty: the usual one.",
        T.TASK_ONLY,
        since_format=4,
    )
    metrics: Any = _model(
        "",
        "From Python: further scores by name, each a function of outputs and labels.",
        T.TASK_ONLY,
        T.CONDITION,
        T.FAILS_TUNING,
        since_format=4,
    )
    private_keys: Names = _model(
        (), "Tensors never sent to a neighbor: names or patterns.", T.ALL_METHODS
    )
    dtype: Literal["float32", "float64"] = _model(
        "float32", "The precision of models and data.", *_SAMPLES, T.JOINT_MUST_AGREE
    )
    device: Text = _model("cpu", "A torch device.", T.TASK_ONLY, T.MAY_CHANGE, T.FAILS_TUNING)

    attack: Any = _threat(
        "none", f"{', '.join(ATTACKS)} or module:Class.", *_STAGED, T.FAILS_TUNING, R.ATTACKERS
    )
    num_attackers: Count = _threat(0, "Attackers, drawn from the seed.", *_STAGED, R.ATTACKERS)
    attackers: Names = _threat((), "Attackers by name, in place of a draw.", *_STAGED, R.ATTACKERS)
    attack_from_round: Size = _threat(
        1,
        "Before this round, attackers send their true models.",
        *_STAGED,
        R.ATTACKERS,
        R.CRAFTING,
        since_format=2,
    )
    attack_eta: Amount = _threat(5.0, "η of the noise attack.", *_STAGED, R.ATTACKERS, R.PART)
    attack_kappa: Amount = _threat(5.0, "κ of the noise attack.", *_STAGED, R.ATTACKERS, R.PART)
    attack_strength: Amount = _threat(
        1.5,
        "z of alie, ε of ipm and dissensus, and constant's value.",
        *_STAGED,
        R.ATTACKERS,
        R.PART,
    )
    defense: Any = _threat(
        "none", f"{', '.join(DEFENSES)} or module:Class.", T.ALL_METHODS, R.MIXING
    )
    trim: Annotated[float, Field(ge=0, lt=0.5)] = _threat(
        0.2,
        "Share cut from each end by the trimmed means, and distrusted by multikrum.",
        T.ALL_METHODS,
        R.PART,
    )
    max_norm: Amount = _threat(
        0.0, "Messages with a greater norm are left out. 0: no limit.", T.ALL_METHODS, R.MESSAGES
    )
    known_attackers: Names = _threat((), "Agents to cut off, by name.", T.CUTS_OFF, R.MIXING)
    known_from_round: Size = _threat(
        1, "The round from which the known attackers are cut off.", T.CUTS_OFF, R.CUT_OFF
    )
    stubbornness_after: Literal["same"] | Fraction = _threat(
        "same",
        "λ from known-from-round on: a number in [0, 1], or same.",
        T.CUTS_OFF,
        T.FAILS_TUNING,
        R.STUBBORNNESS,
    )
    update_noise: Amount = _threat(
        0.0,
        "Variance of noise added to each update.",
        T.CONDITION,
        T.TRIAL_ONLY,
        T.FAILS_TUNING,
        R.UPDATES,
    )

    epsilon: Annotated[float, Field(ge=0, le=100)] = _privacy(
        0.0, "ε, the privacy budget of each row for the whole run. 0: no privacy.", since_format=3
    )
    delta: Annotated[float, Field(ge=1e-12, le=0.1)] = _privacy(
        1e-5, "δ, the chance that the guarantee of ε fails.", R.EPSILON, since_format=3
    )
    clip_norm: Positive = _privacy(
        1.0, "The bound on a sample's gradient, under epsilon.", R.EPSILON, since_format=3
    )
    bounds: Names = _privacy(
        (),
        "A table's columns with their ranges or categories, as in age=18:90,label=ill/well.",
        *_SAMPLES,
        since_format=3,
    )

    transport: Text = _transport(
        "relay",
        f"How messages travel under Flower. One of {', '.join(TRANSPORTS)}.",
        T.MAY_CHANGE,
        R.NODES,
    )
    hub: Names = _transport(
        (),
        "The wss:// URL of a hub, or several. A node's config may give its own.",
        T.MAY_CHANGE,
        R.PART,
        since_format=4,
    )
    compression: Literal["none", "int8", "sign"] = _transport(
        "none", "How messages to neighbors are shortened.", R.MIXING, since_format=2
    )
    stragglers: Literal["wait", "last-message"] = _transport(
        "wait",
        "What a node on links does about a slow neighbor.",
        T.MAY_CHANGE,
        R.NODES,
        since_format=2,
    )
    drop_rate: Fraction = _transport(0.0, "Chance that a message is lost.", *_STAGED, R.MIXING)
    neighbor_timeout: Positive = _transport(
        60.0,
        "Seconds before a silent node is left out.",
        T.MAY_CHANGE,
        T.ALL_METHODS,
        T.TRIAL_ONLY,
        R.NODES,
    )
    min_nodes: Count = _transport(
        0,
        "Nodes to wait for at the start. 0: those that are there.",
        T.TASK_ONLY,
        T.MAY_CHANGE,
        R.NODES,
    )
    min_live_fraction: Fraction = _transport(
        0.5, "The run fails when fewer of its nodes are left.", T.MAY_CHANGE, T.ALL_METHODS, R.NODES
    )

    eval_every: Count = _results(
        50, "Rounds between evaluations. 0: only at the end.", T.JOINT_MUST_AGREE, R.OWN_LOOP
    )
    trade_off: Fractions = _results(
        (0.0, 0.1, 0.25, 0.5, 0.75, 1.0),
        "Other λ at which a finished fj-dgd-2 run is scored.",
        T.TRIAL_ONLY,
        T.JOINT_MAY_DIFFER,
        R.CURVE,
    )
    metric: Text = _results(
        "",
        "Keys of an app's evaluate reply, or of metrics, to show. The first judges. Empty: the "
        "most telling.",
        T.ALL_METHODS,
        T.CONDITION,
        R.METRICS,
        since_format=3,
    )
    track: Literal["none", "tensorboard", "mlflow"] = _results(
        "none",
        "Where each agent's curves are sent as the run goes.",
        T.ALL_METHODS,
        T.TRIAL_ONLY,
        since_format=4,
    )
    checkpoint_every: Count = _results(
        100, "Rounds between checkpoints. 0: only on stopping.", T.JOINT_MAY_DIFFER, R.CHECKPOINTS
    )
    collect_models: bool = _results(True, "Ask the nodes for their final models.", R.NODES)
    resume: bool = _results(False, "Continue the run in out-dir.", T.JOINT_MAY_DIFFER)
    out_dir: Text = _results(
        "",
        "The run folder. Empty: a new one under runs/, or none for simulate and fit in Python.",
        T.PATH,
        T.JOINT_MAY_DIFFER,
        choices=[""],
    )
