"""What private training keeps secret: its random draws, and how its work on clean data went."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.notes import diverted_warnings, log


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


@contextmanager
def sealed() -> Iterator[None]:
    """Log the warnings and the error of some work, and go on as if there had been none.

    Whether work on clean data fails may depend on a single row.
    """

    def keep(text: str, category: type[Warning], file: str) -> bool:
        log.warning("%s", text)
        return True

    try:
        with diverted_warnings(keep):
            yield
    except Exception:
        log.error("%s", traceback.format_exc())
