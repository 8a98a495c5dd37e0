"""The update rules, each over a block of agents: a tensor [agents, parameters].

A round has two halves. Agents work out their `step` α∇f and send a `message`; then they
`update` from `mixed`, the weighted mean W·message of what they and their neighbors sent.

The FJ rules are from Ballotta, Bastianello, Ferrari and Johansson, "Personalized and Resilient
Distributed Learning Through Opinion Dynamics", IEEE TCNS, 2026.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """A rule's variables. One that the rule does not use has no columns."""

    shared: Tensor
    local: Tensor  # Never leaves the agent.


def select(agents: Tensor, chosen: State, others: State) -> State:
    """Take the marked agents' rows from one state, and the rest from another."""
    return State(
        *(torch.where(agents[:, None], *pair) for pair in zip(chosen, others, strict=True))
    )


def blend(local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
    """Λ·local + (I − Λ)·shared."""
    return torch.lerp(shared, local, stubbornness)


def friedkin_johnsen(mixed: Tensor, prejudice: Tensor, stubbornness: Tensor) -> Tensor:
    """The plain opinion model: x⁺ = (I − Λ)Wx + Λx₀."""
    return blend(prejudice, mixed, stubbornness)


def train_first(state: State, step: State) -> tuple[State, State]:
    """Take the shared step before sending, which turns Wz − α∇f(z) into W(z − α∇f(z)).

    The paper's order diverges when a step is as strong as a whole epoch. This one does not.
    """
    no_step = torch.zeros_like(step.shared[:, :1])
    return state._replace(shared=state.shared - step.shared), step._replace(shared=no_step)


class Rule:
    """By default a rule trains, sends and predicts with its shared variable."""

    trains: tuple[str, ...] = ("shared",)
    mixes_first = True  # Whether `train_first` can change its order.

    def start(self, x0: Tensor) -> State:
        return State(shared=x0, local=x0 if "local" in self.trains else x0[:, :0])

    def message(self, state: State, step: State) -> Tensor:
        return state.shared

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        raise NotImplementedError

    def model(self, state: State, stubbornness: Tensor) -> Tensor:
        return state.shared


class Local(Rule):
    """x⁺ = x − α∇f(x). Nothing is sent."""

    trains = ("local",)
    mixes_first = False

    def start(self, x0: Tensor) -> State:
        return State(shared=x0[:, :0], local=x0)

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        return State(shared=state.shared, local=state.local - step.local)

    def model(self, state: State, stubbornness: Tensor) -> Tensor:
        return state.local


class DGD(Rule):
    """x⁺ = Wx − α∇f(x)."""

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        return State(shared=mixed - step.shared, local=state.local)


class ATC(Rule):
    """Adapt, then combine: x⁺ = W(x − α∇f(x))."""

    mixes_first = False

    def message(self, state: State, step: State) -> Tensor:
        return state.shared - step.shared

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        return State(shared=mixed, local=state.local)


class ExactDiffusion(Rule):
    """ψ⁺ = x − α∇f(x),  x⁺ = ½(I + W)(ψ⁺ + x − ψ). The local variable is ψ."""

    mixes_first = False

    def start(self, x0: Tensor) -> State:
        return State(shared=x0, local=x0)

    def message(self, state: State, step: State) -> Tensor:
        return (state.shared - step.shared) + (state.shared - state.local)

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        return State(
            shared=(self.message(state, step) + mixed) / 2,
            local=state.shared - step.shared,
        )


class NaiveFJDGD(Rule):
    """x⁺ = Λx* + (I − Λ)(Wx − α∇f(x)). The local variable must be set to the local optima x*."""

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        shared = friedkin_johnsen(mixed - step.shared, state.local, stubbornness)
        return State(shared=shared, local=state.local)


class FJDGD1(Rule):
    """y⁺ = y − α∇f(y),  x⁺ = Λy⁺ + (I − Λ)(Wx − α∇f(x))."""

    trains = ("shared", "local")

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        local = state.local - step.local
        return State(shared=friedkin_johnsen(mixed - step.shared, local, stubbornness), local=local)


class FJDGD2(Rule):
    """y⁺ = y − α∇f(y),  z⁺ = Wz − α∇f(z),  x = Λy + (I − Λ)z."""

    trains = ("shared", "local")

    def update(self, state: State, step: State, mixed: Tensor, stubbornness: Tensor) -> State:
        return State(shared=mixed - step.shared, local=state.local - step.local)

    def model(self, state: State, stubbornness: Tensor) -> Tensor:
        return blend(state.local, state.shared, stubbornness)


RULES: dict[str, Rule] = {
    "fj-dgd-2": FJDGD2(),
    "fj-dgd-1": FJDGD1(),
    "fj-dgd-naive": NaiveFJDGD(),
    "dgd": DGD(),
    "atc": ATC(),
    "exact-diffusion": ExactDiffusion(),
    "local": Local(),
}
