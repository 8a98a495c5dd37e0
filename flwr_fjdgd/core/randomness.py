"""Random draws that do not depend on where or in which order agents run."""

import zlib
from collections.abc import Iterable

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
