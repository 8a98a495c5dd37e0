"""What a setting says of itself: its traits, and what must be there to read it."""

from collections.abc import Sequence
from enum import StrEnum, auto
from typing import Any

from pydantic import Field


class Trait(StrEnum):
    """A property of a setting, by which other code finds it with `settings_with`."""

    TASK_ONLY = auto()  # An app has its own data, model and training, so it refuses the setting.
    SHAPES_DATA = auto()  # It decides what the agents' samples are.
    OWNER_MAY_SET = auto()  # A node's config may give it for that node's own table.
    PATH = auto()  # Any value that is not one of its choices is a file or a folder.
    MAY_CHANGE = auto()  # A resumed run may have another value. A path's content is compared.
    CUTS_OFF = auto()  # It may change until the round known-from-round.
    CONDITION = auto()  # A comparison ranks methods only under the same value.
    ALL_METHODS = auto()  # If an app's own FJDGD sets it, every compared method gets it.
    TRIAL_ONLY = auto()  # It sets up an experiment, and has no place in the lines to paste.
    JOINT_MAY_DIFFER = auto()  # Runs that are trained as one may differ in it.
    JOINT_MUST_AGREE = auto()  # They must agree on it. With neither, it must be at its default.
    TUNED = auto()  # tune=true chooses it.
    FAILS_TUNING = auto()  # tune=true refuses it.


class Reader(StrEnum):
    """Something that a run must have for a setting to take effect.

    Each value ends the sentence "It is read only …". `readers_of` finds those that a run has.
    """

    PART = "by another algorithm, defense, attack or transport"
    METRICS = "in the run of a Flower app, and with metrics, optimizer or loss"
    SGD = "without optimizer, which has its own"
    NODES = "on Flower's nodes"
    OWN_LOOP = "where this package evaluates by round, and not under tune=true or an app's own loop"
    CHECKPOINTS = "by a run that keeps checkpoints, which takes out-dir"
    MIXING = "by an algorithm that mixes models over the graph"
    MESSAGES = "by an algorithm of this package that sends models"
    UPDATES = "by an algorithm of this package"
    WEIGHTS = "by an algorithm that mixes over the graph, other than mixed-effects"
    GRAPH = "by an algorithm that mixes models over the graph, and by step-size=auto"
    PRESET = "by an algorithm that mixes models over the graph, and by fedavg-finetune"
    DEGREE = "by the graphs circulant, erdos-renyi, small-world and expander"
    RADIUS = "by topology=geometric"
    STUBBORNNESS = "by an algorithm that has a λ, such as fj-dgd-2"
    BLEND = "by an algorithm that blends two models after training, such as fj-dgd-2"
    LOCAL_MODEL = "by fj-dgd-2, unless tie=1 leaves it no local model of its own"
    AVERAGE = "by fj-dgd-2 without early stopping"
    CURVE = "where training does not depend on λ, as in fj-dgd-2 without early stopping"
    STEP = "by an algorithm that takes gradient steps"
    EPOCHS = "where a round has several steps, which takes local-epochs"
    EARLY_STOPPING = "with early-stopping=true"
    LINEAR = "by model=logistic"
    NETWORK = "by model=mlp and model=cnn"
    IMAGES = "for a built-in image data set"
    TILTS = "for dataset=synthetic-2d"
    OWN_DATA = "for a table, or for samples from Python"
    TABLE = "for a table"
    TEXT = "for a table or a graph file"
    PROFILE = "without bounds, which declares the columns itself"
    DEALING = "where samples are dealt out to agents, and not where a table names their agents"
    DRAWN_SPLIT = "without split-column and test-data"
    ATTACKERS = "if somebody attacks, which takes both attack and num-attackers or attackers"
    CRAFTING = "by an attack that changes messages"
    CUT_OFF = "with known-attackers or stubbornness-after"
    EPSILON = "with epsilon"


class Group:
    """A heading in the list of settings. Calling it describes a setting under that heading."""

    def __init__(self, title: str, *common: Trait) -> None:
        self.title, self.common = title, common

    def __call__(
        self,
        default: Any,
        description: str,
        *marks: Trait | Reader,
        since_format: int = 1,
        choices: Sequence[str] = (),
    ) -> Any:
        """Return the field of a setting.

        `marks` are its traits, and the readers that must all be there for it to take effect.
        `since_format` is the first format of run folders that has it. `choices` are the values of
        a `PATH` that are names.
        """
        facts: dict[str, Any] = {
            "traits": [mark for mark in (*self.common, *marks) if isinstance(mark, Trait)],
            "readers": [mark for mark in marks if isinstance(mark, Reader)],
            "since_format": since_format,
            "choices": list(choices),
        }
        return Field(default, title=self.title, description=description, json_schema_extra=facts)
