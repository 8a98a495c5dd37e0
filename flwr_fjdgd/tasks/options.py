"""The options of a task. Unless noted, each field is the setting of the same name."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class DataOptions:
    dataset: str
    data_dir: str
    num_agents: int
    samples_per_agent: int
    test_fraction: float
    standardize: bool
    drop_classes: int
    dirichlet_alpha: float
    heterogeneity: float
    dtype: str
    seed: int
    target: str
    label_column: str
    ignore_columns: tuple[str, ...]


@dataclass(frozen=True)
class ModelOptions:
    model: Any
    bias: bool
    hidden_units: int
    regularization: float
    private_keys: tuple[str, ...]
    blend: str  # Always "weights" if the rule does not blend a local and a shared model.
    dtype: str
    device: str
    target: str = "auto"
    is_private: bool = False  # Whether the model is trained with differential privacy.


@dataclass(frozen=True)
class TrainingOptions:
    init: str
    batch_size: int
    local_epochs: int
    momentum: float
    seed: int
    holds_out: bool  # Whether agents set samples aside to choose λ on.


@dataclass(frozen=True)
class LoopOptions:
    optimizer: Any = None  # Functions, or None for the usual ones.
    loss: Any = None
    batch_size: int = 0
    momentum: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class PrivacyOptions:
    epsilon: float
    delta: float
    clip_norm: float
    num_rounds: int
