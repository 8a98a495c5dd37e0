"""The settings as typed keywords. `make reference` writes this file from fields.py."""

from collections.abc import Iterable
from typing import Literal, TypedDict

from flwr_fjdgd.settings.types import (
    Algorithm,
    Attack,
    Data,
    Defense,
    Groups,
    Loss,
    Metrics,
    Model,
    Names,
    Optimizer,
    PathLike,
    Stubbornness,
    StubbornnessByName,
    Topology,
)


class StrategyKeywords(TypedDict, total=False):
    """Further settings of `FJDGD` and `LegacyFJDGD`."""

    stubbornness_by_name: StubbornnessByName
    """The λ that some agents keep, as east:0.9,west:0. The others get stubbornness."""
    tie: float
    """ρ: how far the local model moves to the shared one each round."""
    follow: float
    """κ: how much of the shared model's move the local model makes too."""
    averaging: float
    """λ blends in the local model's mean over about this share of the rounds. 0: its last."""
    correction: float
    """β: how fast an agent estimates its own data's bias, to take it off its messages."""
    gossip_steps: int
    """Exchanges with the neighbors in a round."""
    weighting: Literal["equal", "examples"]
    """How much each agent counts in the consensus."""
    order: Literal["auto", "mix-first", "train-first"]
    """mix-first is the paper's; auto takes train-first for networks and local epochs."""
    keep_best: bool
    """Each agent keeps its model of the evaluated round with its best metric."""
    finetune_rounds: Literal["auto"] | int
    """Local rounds that end fedavg-finetune, or auto to choose them as by-peers does λ."""
    ditto_strength: float
    """μ, the pull of ditto's personal models to the server's."""
    topology_degree: Literal["auto"] | int
    """Degree of circulant, erdos-renyi, small-world and expander, or auto."""
    topology_radius: float
    """Radius of geometric, in the unit square."""
    groups: Groups
    """Agents mix only within their group: none, auto to find them, or as east:a,west:b."""
    private_keys: Names
    """Tensors never sent to a neighbor: names or patterns."""
    attackers: Names
    """Attackers by name, in place of a draw."""
    attack_from_round: int
    """Before this round, attackers send their true models."""
    attack_eta: float
    """η of the noise attack."""
    attack_kappa: float
    """κ of the noise attack."""
    attack_strength: float
    """z of alie, ε of ipm and dissensus, and constant's value."""
    trim: float
    """Share cut from each end by the trimmed means, and distrusted by multikrum."""
    max_norm: float
    """Messages with a greater norm are left out. 0: no limit."""
    known_attackers: Names
    """Agents to cut off, by name."""
    known_from_round: int
    """The round from which the known attackers are cut off."""
    stubbornness_after: Literal["same"] | float
    """λ from known-from-round on: a number in [0, 1], or same."""
    update_noise: float
    """Variance of noise added to each update."""
    transport: Literal["relay", "direct", "hub", "auto"]
    """How messages travel under Flower. One of relay, direct, hub, auto."""
    hub: Names
    """The wss:// URL of a hub, or several. A node's config may give its own."""
    compression: Literal["none", "int8", "sign"]
    """How messages to neighbors are shortened."""
    stragglers: Literal["wait", "last-message"]
    """What a node on links does about a slow neighbor."""
    drop_rate: float
    """Chance that a message is lost."""
    neighbor_timeout: float
    """Seconds before a silent node is left out."""
    min_live_fraction: float
    """The run fails when fewer of its nodes are left."""
    eval_every: int
    """Rounds between evaluations. 0: only at the end."""
    trade_off: float | Iterable[float]
    """Other λ at which a finished fj-dgd-2 run is scored."""
    metric: str
    """Keys of an app's evaluate reply, or of metrics, to show. The first judges. Empty: the most
    telling."""
    track: Literal["none", "tensorboard", "mlflow"]
    """Where each agent's curves are sent as the run goes."""
    checkpoint_every: int
    """Rounds between checkpoints. 0: only on stopping."""
    collect_models: bool
    """Ask the nodes for their final models."""
    resume: bool
    """Continue the run in out-dir."""


class SimulateKeywords(StrategyKeywords, total=False):
    """Further settings of `simulate`."""

    regularization: float
    """γ in the penalty γ‖x‖²."""
    fraction_train: float
    """Share of the agents that take part in a round."""
    blend: Literal["weights", "logits", "probabilities"]
    """What fj-dgd-2 blends from its two models."""
    early_stopping: bool
    """Each agent stops at its best training accuracy."""
    stopping_window: int
    """Rounds in early stopping's moving average."""
    stopping_patience: int
    """Rounds that early stopping waits for a new best."""
    slope_tie: float
    """How firmly mixed-effects holds a site's slopes to the shared ones."""
    intercept_tie: float
    """How firmly mixed-effects holds a site's intercept to the shared one."""
    tune: bool
    """The sites choose the ties, γ and λ of mixed-effects together, and are judged."""
    data_dir: PathLike
    """Where image data sets are, or are downloaded to."""
    samples_per_agent: int
    """Training plus test samples. 0: 500 if synthetic, else an even share."""
    test_fraction: float
    """Share of each agent's samples kept for testing."""
    standardize: Literal["auto"] | bool
    """Scale features to mean 0 and deviation 1: true, false, or auto (unless synthetic)."""
    drop_classes: int
    """Classes removed from each agent's samples."""
    dirichlet_alpha: float
    """Concentration of a Dirichlet partition. 0: even."""
    heterogeneity: float
    """θ of synthetic-2d: how much its agents' problems differ."""
    label_column: str
    """The column to predict."""
    agent_column: str
    """The table's column that names the agent."""
    split_column: str
    """A column that says train or test, in place of a draw."""
    subject_column: str
    """A column, such as the patient, whose rows stay together in every split and fold."""
    missing_values: Names
    """Further marks for an empty cell, such as -999."""
    ignore_columns: Names
    """Columns that are not features."""
    category_columns: Names
    """Columns to one-hot encode though they hold numbers."""
    target: Literal["auto", "classes", "number", "count"]
    """Whether labels are classes, a number to regress on, or a count."""
    text_encoding: str
    """Encoding of tables and graphs, such as cp1250."""
    decimal: Literal["auto", "point", "comma"]
    """The table's decimal mark."""
    dates: Literal["auto", "day-first", "month-first", "text"]
    """How to read 03/04/2020. text makes categories of dates and times."""
    bias: Literal["auto"] | bool
    """Give logistic an intercept: true, false, or auto (for tables)."""
    hidden_units: int
    """Width of the hidden layer of mlp and cnn."""
    init: Literal["auto", "zeros", "shared", "independent"]
    """The start. auto: zeros for logistic, shared for networks."""
    momentum: float
    """Momentum within a round's local epochs."""
    dtype: Literal["float32", "float64"]
    """The precision of models and data."""
    device: str
    """A torch device."""
    epsilon: float
    """ε, the privacy budget of each row for the whole run. 0: no privacy."""
    delta: float
    """δ, the chance that the guarantee of ε fails."""
    clip_norm: float
    """The bound on a sample's gradient, under epsilon."""
    bounds: Names
    """A table's columns with their ranges or categories, as in age=18:90,label=ill/well."""
    min_nodes: int
    """Nodes to wait for at the start. 0: those that are there."""


class CompareKeywords(SimulateKeywords, total=False):
    """The settings of `compare`."""

    preset: Literal["none", "recommended"]
    """recommended fills in the graph, λ and the other settings that you leave out."""
    algorithm: Algorithm
    """fj-dgd-2, fj-dgd-1, fj-dgd-naive, dgd, atc, exact-diffusion, gradient-tracking,
    mixed-effects, local, fedavg, fedavg-finetune, fedper, ditto, fedmedian, fedtrimmedavg,
    multikrum, app or module:Class."""
    stubbornness: Stubbornness
    """λ: a number in [0, 1], one for each agent as 0.1,0.5,…, some as east:0.9, auto or
    by-peers."""
    step_size: Literal["auto"] | float
    """α, the learning rate: a positive number, or auto for a safe one."""
    num_rounds: int
    """Rounds of training."""
    seed: int
    """Fixes every random draw."""
    num_agents: int
    """Agents, unless a table names them."""
    topology: Topology
    """ring, circulant, geometric, complete, star, grid, erdos-renyi, small-world, expander or a
    file. Several, with commas, take turns by round."""
    dataset: Data
    """synthetic, synthetic-2d, mnist, fashion-mnist, cifar10, private or a table."""
    test_data: Data
    """From Python: test sets in the same form as dataset."""
    model: Model
    """logistic, mlp, cnn or module:factory."""
    batch_size: int
    """Samples in a minibatch. 0: all of them."""
    local_epochs: int
    """Passes over its data an agent makes a round. 0: one step, or in a plain loop one pass."""
    optimizer: Optimizer
    """A function from parameters to a torch optimizer, or module:name. Empty: SGD."""
    loss: Loss
    """A function from outputs and labels to a loss, or module:name. Empty: the usual one."""
    metrics: Metrics
    """From Python: further scores by name, each a function of outputs and labels."""
    attack: Attack
    """none, noise, sign-flip, label-flip, alie, ipm, dissensus, non-finite, adaptive, zeros,
    constant, scaling, permute-classes, mimic, backdoor, searched-alie, searched-ipm,
    searched-dissensus, spectral, stealth, stealth-rotation, stealth-one-class or module:Class."""
    num_attackers: int
    """Attackers, drawn from the seed."""
    defense: Defense
    """none, auto, bounded-confidence, clipping, trimmed-mean, median, cs-plus, nna, balance or
    module:Class."""
    out_dir: PathLike
    """The run folder. Empty: a new one under runs/, or none for simulate and fit in Python."""


class FitKeywords(TypedDict, total=False):
    """Further settings of `fit`."""

    seed: int
    """Fixes every random draw."""
    num_agents: int
    """Agents, unless a table names them."""
    topology: Topology
    """ring, circulant, geometric, complete, star, grid, erdos-renyi, small-world, expander or a
    file. Several, with commas, take turns by round."""
    topology_degree: Literal["auto"] | int
    """Degree of circulant, erdos-renyi, small-world and expander, or auto."""
    topology_radius: float
    """Radius of geometric, in the unit square."""
    test_data: Data
    """From Python: test sets in the same form as dataset."""
    data_dir: PathLike
    """Where image data sets are, or are downloaded to."""
    samples_per_agent: int
    """Training plus test samples. 0: 500 if synthetic, else an even share."""
    test_fraction: float
    """Share of each agent's samples kept for testing."""
    standardize: Literal["auto"] | bool
    """Scale features to mean 0 and deviation 1: true, false, or auto (unless synthetic)."""
    drop_classes: int
    """Classes removed from each agent's samples."""
    dirichlet_alpha: float
    """Concentration of a Dirichlet partition. 0: even."""
    heterogeneity: float
    """θ of synthetic-2d: how much its agents' problems differ."""
    split_column: str
    """A column that says train or test, in place of a draw."""
    subject_column: str
    """A column, such as the patient, whose rows stay together in every split and fold."""
    missing_values: Names
    """Further marks for an empty cell, such as -999."""
    category_columns: Names
    """Columns to one-hot encode though they hold numbers."""
    target: Literal["auto", "classes", "number", "count"]
    """Whether labels are classes, a number to regress on, or a count."""
    text_encoding: str
    """Encoding of tables and graphs, such as cp1250."""
    decimal: Literal["auto", "point", "comma"]
    """The table's decimal mark."""
    dates: Literal["auto", "day-first", "month-first", "text"]
    """How to read 03/04/2020. text makes categories of dates and times."""
    bounds: Names
    """A table's columns with their ranges or categories, as in age=18:90,label=ill/well."""
