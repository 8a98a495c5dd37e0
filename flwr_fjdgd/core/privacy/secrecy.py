"""The sources of randomness for the noise and the batches of private training."""

import os

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from flwr_fjdgd.core.randomness import generator


class Draws:
    """One agent's seeded random draws in one round of a simulation.

    They hide nothing from whoever knows the seed, and serve only to measure what privacy costs.
    """

    def __init__(self, seed: int, agent: int, round: int) -> None:
        self._stream = generator(seed, "privacy", agent, round)

    def uniform(self, count: int) -> NDArray[np.float64]:
        return self._stream.random(count)

    def normal(self, count: int) -> Tensor:
        return torch.from_numpy(self._stream.standard_normal(count, np.float32))

    def seed(self) -> int:
        return int(self.uniform(1)[0] * 2**53)


class SecretDraws(Draws):
    """A deployed node's random draws, from the operating system's secure generator."""

    def __init__(self, seed: int, agent: int, round: int) -> None:
        pass

    def uniform(self, count: int) -> NDArray[np.float64]:
        return ((np.frombuffer(os.urandom(8 * count), np.uint64) >> 12) + 0.5) / 2**52

    def normal(self, count: int) -> Tensor:
        return torch.special.ndtri(torch.from_numpy(self.uniform(count)))
