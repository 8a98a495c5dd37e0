"""Noticing an app whose nodes return updates or gradients, which must not be mixed as models."""

from collections.abc import Sequence

import numpy as np
from flwr.app import ArrayRecord, Message

from flwr_fjdgd.apps.arrays import read_arrays
from flwr_fjdgd.apps.dialects import model_key
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.trials.methods import ModelRequest

WATCHED_ROUNDS = 2  # In round 1, a model that starts at zero is the same as its update.
ALIGNED_COSINE = 0.9


class UpdateWatch:
    """Detects nodes that return updates instead of models, from how the server's model moves.

    A server moves its model toward returned models, but in the direction of returned updates.
    """

    def __init__(self) -> None:
        self._given: Floats | None = None
        self._total: Floats | float = 0.0
        self._count = 0

    def note(
        self, round: int, model_requests: Sequence[ModelRequest], replies: Sequence[Message]
    ) -> None:
        if round > WATCHED_ROUNDS:
            return
        self._given = _numbers(model_requests[0].model)
        for reply in replies:
            key = reply.has_content() and model_key(reply.content, model_requests[0].reply_key)
            numbers = _numbers(reply.content.array_records[key]) if key else None
            if numbers is not None and numbers.shape == self._given.shape:
                self._total, self._count = self._total + numbers, self._count + 1

    def are_returned(self, model: ArrayRecord) -> bool:
        """Return whether the last round's replies were updates, given their aggregate `model`."""
        given, mean, count = self._given, self._total / max(self._count, 1), self._count
        self._given, self._total, self._count = None, 0.0, 0
        if given is None or not count or (after := _numbers(model)).shape != given.shape:
            return False
        move = after - given
        return (
            abs(_cosine(move, mean)) > ALIGNED_COSINE
            and _cosine(move, mean - given) < ALIGNED_COSINE / 2
        )


def _numbers(model: ArrayRecord) -> Floats:
    try:
        floats = [each.ravel() for each in read_arrays(model).values() if each.dtype.kind == "f"]
    except InputError:
        floats = []
    return np.nan_to_num(np.concatenate([np.zeros(0), *floats]), posinf=0, neginf=0)


def _cosine(one: Floats, other: Floats | float) -> float:
    return float(np.sum(one * other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))
