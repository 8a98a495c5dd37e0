"""Random draws that do not depend on where or in which order agents run."""

import random
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


def generator(seed: int, purpose: str, agent: int | str = 0, round: int = 0) -> np.random.Generator:
    """Return the random number generator for one seed, purpose, agent and round."""
    agent_key = zlib.crc32(agent.encode()) if isinstance(agent, str) else agent
    return np.random.default_rng([zlib.crc32(purpose.encode()), agent_key, round, seed])


def normal_like(rows: Tensor, seed: int, purpose: str, agents: Iterable[int], round: int) -> Tensor:
    """Draw N(0, 1) noise shaped like `rows`, each row from its own agent's generator."""
    noise = np.empty(rows.shape, np.float32)
    for row, agent in zip(noise, agents, strict=True):
        generator(seed, purpose, agent, round).standard_normal(out=row, dtype=np.float32)
    return torch.from_numpy(noise).to(rows)


def seed_everything(seed: int, purpose: str, agent: int = 0, round: int = 0) -> None:
    """Seed the global generators that users' code draws from: Python's, NumPy's and torch's."""
    number = int(generator(seed, f"app-{purpose}", agent, round).integers(2**32))
    random.seed(number)
    np.random.seed(number)
    torch.default_generator.manual_seed(number)
    if "torch.cuda" in sys.modules and torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(number)


@contextmanager
def seeded(seed: int, purpose: str, agent: int = 0, round: int = 0) -> Iterator[None]:
    """Seed the global generators within the context, and restore their states afterward."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    seed_everything(seed, purpose, agent, round)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
