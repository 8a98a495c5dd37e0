"""Finding groups of agents whose data is alike, from the directions in which they train."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.randomness import generator

SKETCH_WIDTH = 256
SKETCHED_ROUNDS = 8
ALIKE = 0.5  # The least mean cosine between the sketches of a group's agents.
ALIKE_AS_A_PAIR = 0.75  # Two agents pass the lower bar by chance too often.


class UpdateSketch:
    """Each agent's first updates of its shared model, summed and projected on random signs."""

    def __init__(self, is_trained: Tensor, agents: int) -> None:
        """`is_trained` is 1 for each column of the model that gradients train, and else 0."""
        self._is_trained = is_trained
        self.state = is_trained.new_zeros(agents, SKETCH_WIDTH)

    def add(self, updates: Tensor) -> None:
        """Add a round's updates. Each column goes to one entry of the sketch, with a fixed sign."""
        signs = generator(0, "sketch").integers(2, size=updates.shape[1], dtype=np.int8) * 2 - 1
        signed = updates.nan_to_num(0, 0, 0).mul_(
            torch.from_numpy(signs).to(updates) * self._is_trained
        )
        whole = pad(signed, (0, -signed.shape[1] % SKETCH_WIDTH))
        self.state = self.state + whole.unflatten(1, (-1, SKETCH_WIDTH)).sum(dim=1)


def find_groups(sketches: Floats) -> list[str]:
    """Return each agent's group, by average linkage on the sketches less their common direction.

    Agents that are like no other stay together. A single one joins the nearest group.
    """
    from scipy.cluster.hierarchy import fcluster, linkage  # Slow to load.

    if len(sketches) < 4:
        return ["a"] * len(sketches)
    directions = _unit(np.nan_to_num(sketches.astype(float)))
    is_known = directions.any(axis=1, keepdims=True)
    own = _unit(is_known * (directions - directions.sum(axis=0) / max(1, is_known.sum())))
    cosines = own @ own.T
    distances = (1 - cosines[np.triu_indices(len(own), 1)]).clip(0)
    labels = fcluster(linkage(distances, "average"), 1 - ALIKE, "distance")
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        if len(members) == 1 or (len(members) == 2 and cosines[*members] < ALIKE_AS_A_PAIR):
            labels[members] = 0
    if (labels == 0).sum() == 1:
        labels[labels == 0] = labels[labels > 0][cosines[labels == 0][0, labels > 0].argmax()]
    names = {label: _letters(at) for at, label in enumerate(dict.fromkeys(labels.tolist()))}
    return [names[label] for label in labels.tolist()]


def _unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def _letters(number: int) -> str:
    """Return a, b, … z, aa, ab, … for 0, 1, …."""
    return (_letters(number // 26 - 1) if number >= 26 else "") + chr(ord("a") + number % 26)
