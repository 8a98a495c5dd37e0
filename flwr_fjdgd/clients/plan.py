"""Everything that is decided before the first round, and the same on every node."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.network import Floats, Indices, Network
from flwr_fjdgd.names import find_agents


@dataclass(frozen=True)
class Plan:
    settings: Settings
    names: list[str]
    network: Network
    attackers: list[int]

    @cached_property
    def stubbornness(self) -> Floats:
        """Each agent's λ. It starts at 0 where agents choose their own."""
        settings = self.settings
        if settings.is_stubborn and settings.stubbornness != "auto":
            return np.full(len(self.names), settings.stubbornness)
        return np.full(len(self.names), float(settings.algorithm == "local"))

    @cached_property
    def known_attackers(self) -> list[int]:
        return find_agents(self.settings.known_attackers, self.names, "known-attackers")

    @cached_property
    def graph_digest(self) -> str:
        stages = [edges.tolist() for edges in self.network.stages]
        return hashlib.sha256(json.dumps([self.names, stages]).encode()).hexdigest()

    def honest_among(self, agents: Indices) -> Indices:
        return agents[~np.isin(agents, self.attackers)]

    def changed(self, **settings: object) -> Self:
        return replace(self, settings=self.settings.replace(**settings))

    def for_honest_agents(self) -> Self:
        """Honest code never learns who attacks, how, or how many they are."""
        return replace(self.changed(attack="none", num_attackers=0, attackers=()), attackers=[])

    def for_attackers(self) -> Self:
        """Attackers train with plain DGD, where the run has them talk to neighbors at all."""
        settings = self.settings
        keeps_algorithm = settings.is_baseline or settings.algorithm == "local"
        return self.changed(
            algorithm=settings.algorithm if keeps_algorithm else "dgd",
            defense="none",
            early_stopping=False,
            known_attackers=(),
            stubbornness_after="same",
        )

    def to_json(self) -> str:
        stages = [edges.ravel().tolist() for edges in self.network.stages]
        return json.dumps([self.settings.flat(), self.names, stages, self.attackers])

    @classmethod
    def from_json(cls, text: str) -> Self:
        settings, names, stages, attackers = json.loads(text)
        network = Network(len(names), [np.array(edges, np.int64) for edges in stages])
        return cls(Settings.from_elsewhere(settings), names, network, attackers)
