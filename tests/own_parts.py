"""A rule and two defenses as a user would write them, and the same in plain NumPy."""

from typing import ClassVar, NamedTuple

import numpy as np
import torch

from flwr_fjdgd import Aggregator, Rule, Screen
from tests.problem import STEP


class Momentum(Rule):
    """Three channels, one of them narrow, and a field that starts as None."""

    class State(NamedTuple):
        x: torch.Tensor
        velocity: torch.Tensor | None

    channels = ("model", "velocity", "speed")
    widths: ClassVar = {"speed": 1}
    needs_stubbornness = True

    def start(self, x0, learner):
        return self.State(x0, None)

    def send(self, state, learner, round):
        velocity = state.x - learner.train(state.x, round)
        if state.velocity is not None:
            velocity = velocity + state.velocity / 2
        speed = velocity.norm(dim=1, keepdim=True)
        return {"model": state.x, "velocity": velocity, "speed": speed}, state

    def update(self, state, mixed, stubbornness):
        x = torch.lerp(mixed["model"], state.x, stubbornness)
        return self.State(x - mixed["velocity"] / (1 + mixed["speed"]), mixed["velocity"])


def momentum_by_formula(problem, rounds):
    x, velocity, W, lam = np.zeros((6, 3)), 0, problem.W, problem.stubbornness
    for _ in range(rounds):
        own = STEP * problem.gradient(x) + velocity / 2
        velocity, speed = W @ own, W @ np.linalg.norm(own, axis=1, keepdims=True)
        x = lam * x + (1 - lam) * (W @ x) - velocity / (1 + speed)
    return x


class Grudge(Screen):
    """Trust falls with all the distance that an edge has ever shown."""

    def start(self, edges):
        return np.zeros(len(edges.senders))

    def trust(self, inbox, state, round):
        state = state + np.where(inbox.heard, inbox.distances(inbox.own), 0)
        return 1 / (1 + state), state


def grudge_by_formula(problem, rounds):
    x, grudges = np.zeros((6, 3)), np.zeros((6, 6))
    for _ in range(rounds):
        grudges += np.linalg.norm(x[:, None] - x, axis=2)
        W = problem.W / (1 + grudges)
        x = x + W @ x - W.sum(axis=1, keepdims=True) * x - STEP * problem.gradient(x)
    return x


class Midrange(Aggregator):
    def mix(self, inbox):
        each = map(inbox.messages, range(len(inbox.own)))
        return torch.stack([(rows.amax(dim=0) + rows.amin(dim=0)) / 2 for rows in each])
