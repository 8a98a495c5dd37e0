"""The settings as one validated model. Importing it does not load torch."""

import os
import re
from collections.abc import Mapping
from typing import Any, Self, get_args

from pydantic import ConfigDict, ValidationError, field_validator, model_validator

from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.names import split_list
from flwr_fjdgd.settings.choices import (
    ALGORITHMS,
    ATTACKS,
    DATASETS,
    DEFENSES,
    IMAGES,
    MODELS,
    SYNTHETIC,
    TOPOLOGIES,
    TRANSPORTS,
)
from flwr_fjdgd.settings.fields import SettingFields, _as_text
from flwr_fjdgd.settings.presets import recommended

Scalar = bool | int | float | str
CLASS_SETTINGS = {"algorithm": ALGORITHMS, "defense": DEFENSES, "attack": ATTACKS, "model": MODELS}
PYTHON_SETTINGS = ("optimizer", "loss", "metrics", "test_data")  # Nodes of Flower take none.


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


class Settings(SettingFields):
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
        _check_name_or_path(value, DATASETS)
        return value

    @field_validator(*CLASS_SETTINGS)
    @classmethod
    def _check_reference(cls, value: Any, info: Any) -> Any:
        known = CLASS_SETTINGS[info.field_name]
        value = value.strip() if isinstance(value, str) else value
        if isinstance(value, list | tuple | set | dict):
            raise ValueError("give one name or one class. A defense may subclass both of its bases")
        if not (callable(value) or value in known or ":" in str(value)):
            raise ValueError(
                f"it is neither known nor module:name. {suggestion(str(value), known)}"
            )
        return value

    @field_validator("test_data")
    @classmethod
    def _check_test_data(cls, value: Any) -> Any:
        if value is None or isinstance(value, str | os.PathLike):
            return os.fspath(value or "")
        return InMemory.of(value)

    @field_validator("optimizer", "loss")
    @classmethod
    def _check_function(cls, value: Any) -> Any:
        if value and not (callable(value) or (isinstance(value, str) and ":" in value)):
            raise ValueError(
                "give a function, such as lambda parameters: torch.optim.AdamW(parameters) or "
                "torch.nn.CrossEntropyLoss()"
            )
        return value or ""

    @field_validator("metrics")
    @classmethod
    def _check_metrics(cls, value: Any) -> Any:
        if not value or isinstance(value, str):  # Stored settings have only the names.
            return value or ""
        if not isinstance(value, Mapping) or not all(map(callable, value.values())):
            raise ValueError('give functions by name, as in {"auc": f}')
        if not all(re.fullmatch(r"\w[^,]*", str(name)) and name != "loss" for name in value):
            raise ValueError("begin each name with a letter, and use no comma and not 'loss'")
        return {str(name): function for name, function in value.items()}

    @field_validator("transport")
    @classmethod
    def _check_transport(cls, value: str) -> str:
        if value not in TRANSPORTS:
            raise ValueError(f"it is not known. {suggestion(value, TRANSPORTS)}")
        return value

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.stubbornness == ():
            raise ValueError("stubbornness is empty. Give a number in [0, 1].")
        if any("," in text for pair in self.stubbornness_by_name for text in pair[:1]) or (
            isinstance(self.groups, tuple) and any("," in "".join(pair) for pair in self.groups)
        ):
            raise ValueError("A name in stubbornness or groups has a comma. Rename that agent.")
        for pairs in (self.stubbornness_by_name, self.groups):
            if isinstance(pairs, tuple) and len(dict(pairs)) < len(pairs):
                raise ValueError("stubbornness or groups names an agent twice. Name each once.")
        if self.drop_classes and self.dirichlet_alpha:
            raise ValueError("drop-classes and dirichlet-alpha are two partitions. Set only one.")
        if self.target == "count" and (self.bounds or not self.is_table):
            raise ValueError("target=count is for a table without bounds. Set target=number.")
        return self

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Return validated settings with the preset applied, or raise a one-line `InputError`."""
        fields = as_fields(values)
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
            for name in ("dataset", "topology", *CLASS_SETTINGS, *PYTHON_SETTINGS)
            if not isinstance(value := getattr(self, name), str)
        }

    @property
    def asks_for_loop(self) -> bool:
        return bool(self.optimizer or self.loss)

    def watched(self) -> Self:
        """Return the settings with an evaluation in each round, if the default would give none."""
        usual = type(self).model_fields["eval_every"].default
        return self.replace(eval_every=1) if self.num_rounds <= self.eval_every == usual else self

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
            if not is_linear or self.local_epochs or self.correction or self.asks_for_loop
            else "mix-first",
        }
        return self.replace(**{k: v for k, v in defaults.items() if getattr(self, k) == "auto"})


# What other libraries call some of the settings.
OTHER_NAMES = {
    "lr": "step_size",
    "learning_rate": "step_size",
    "weight_decay": "regularization",
    "epochs": "local_epochs",
    "criterion": "loss",
    "loss_fn": "loss",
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


def as_fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings as `by_field` does, with a λ by name under its own key.

    The agents that it leaves out then get the default's λ, or the preset's.
    """
    fields = by_field(values)
    if is_by_name(fields.get("stubbornness")):
        fields["stubbornness_by_name"] = fields.pop("stubbornness")
    return fields


def is_by_name(value: object) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, str) and ":" in value)


def those_given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings among a function's arguments, but for None, which means "left out"."""
    return {k: v for k, v in arguments.items() if k in Settings.model_fields and v is not None}


def key_name(field: str) -> str:
    return field.replace("_", "-")


def _check_name_or_path(value: str, known: tuple[str, ...]) -> None:
    # A path may exist only on another machine, so its reader checks it.
    if value not in known and not set(value) & set("./\\") and not os.path.exists(value):
        raise ValueError(f"it is neither a known name nor a file. {suggestion(value, known)}")


def _scalar(value: Any) -> Scalar:
    if isinstance(value, Scalar):
        return value
    if isinstance(value, tuple | list | dict):
        parts = [":".join(map(str, p)) if isinstance(p, tuple) else _scalar(p) for p in value]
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
