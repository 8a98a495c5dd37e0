"""What a learner can do besides training. A rule, an attack or a setting may need one of these."""

from enum import StrEnum


class Capability(StrEnum):
    """Something that a learner can do besides training, such as giving gradients.

    Each value is the phrase that follows "It needs" in the error for a learner that lacks it.
    """

    DATA = "control of the data and the training"
    GRADIENTS = "the loss and its gradients"
    LABELS = "to change the labels"
    HELD_OUT = "scores on chosen rows in every round"
    STRATEGY = "an app's own strategy"


Capabilities = frozenset[Capability]

TASK_CAPABILITIES = frozenset(Capability) - {Capability.STRATEGY}
LOOP_CAPABILITIES = frozenset({Capability.DATA, Capability.HELD_OUT})
APP_CAPABILITIES: Capabilities = frozenset()
UNCHANGED_APP_CAPABILITIES = frozenset({Capability.STRATEGY})
