"""The update rules, each over a block of agents: a tensor [agents, parameters].

The FJ rules are from Ballotta, Bastianello, Ferrari and Johansson, "Personalized and Resilient
Distributed Learning Through Opinion Dynamics", IEEE TCNS, 2026.
"""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from flwr_fjdgd.core.learning.capabilities import Capabilities, Capability
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.state import select

Message = Mapping[str, Tensor]  # For each channel, [agents, width].


class Rule:
    """The base of update rules. A round is `send`, then `update`.

    A rule keeps nothing in itself. Its state is a tensor or a named tuple of tensors, each with
    a row for each agent, and its methods return new tensors rather than change those given.

    Attributes
    ----------
    channels : tuple of str
        The tensors in a message. The first is the model, which attacks replace.
    widths : dict of str to int
        The columns of those channels that are not as wide as the model.
    needs_stubbornness : bool
        Set it to get λ as `stubbornness`, a tensor [agents, 1]. Otherwise that is 0.
    needs_gradients : bool
        Set it if a step must be one gradient α∇f. Local epochs are then refused.
    needs_symmetric_weights : bool
        Set it to have defenses refused, and lost messages reported.
    needs_every_message : bool
        Set it to have every setting refused that leaves a message or an update out.

    Examples
    --------
    Give the class as `algorithm`. This one is adapt-then-combine:

    >>> from flwr_fjdgd import Rule, simulate
    >>> class TrainThenMix(Rule):
    ...     def send(self, state, learner, round):
    ...         return {"model": learner.train(state, round)}, state
    ...
    ...     def update(self, state, mixed, stubbornness):
    ...         return mixed["model"]
    >>> own, atc = (simulate(algorithm=rule, num_rounds=5) for rule in (TrainThenMix, "atc"))
    >>> own.models["weight"].allclose(atc.models["weight"])
    True
    """

    channels: tuple[str, ...] = ("model",)
    widths: ClassVar[Mapping[str, int]] = {}
    needs_stubbornness = False
    needs_gradients = False
    needs_symmetric_weights = False
    needs_every_message = False

    # Only the built-in rules set the attributes below.
    capabilities: Capabilities = frozenset()  # What it needs of the learner besides training.
    needs_optima = False
    needs_server = False
    needs_consensus = False  # The mix must be the exact mean over all agents.
    blends_afterwards = False  # Training does not depend on λ, so one run gives every λ.
    sends_trained_model = False  # So that `correction` can take the agent's drift off it.
    is_dgd_at_zero = False  # At λ = 0 its local model has no effect, and need not be trained.
    trains_at_end = False  # Whether `finish` trains.
    chooses_rounds = False  # Whether an agent's λ stands for its rounds in `finish`.
    predicts_with_local = False  # Its model is the local one, whatever λ is.
    keeps_head = False  # The model's last layer stays private.
    has_known_rate = False  # Whether the paper's convergence rate ζ applies.
    trained: tuple[str, ...] = ()  # The fields of the state that take steps. Empty: the first.
    variables = 1  # The number of models that an agent trains at once.

    def start(self, x0: Tensor, learner: Learner) -> Any:
        """Return the state before the first round, from the first models `x0`."""
        return x0

    def send(self, state: Any, learner: Learner, round: int) -> tuple[Message, Any]:
        """Train, and return a tensor for each channel and the next state. Rounds count from 1."""
        raise NotImplementedError

    def update(self, state: Any, mixed: Message, stubbornness: Tensor) -> Any:
        """Return the next state, given each channel's weighted mean W·message in `mixed`."""
        raise NotImplementedError

    def model(self, state: Any, stubbornness: Tensor) -> Tensor:
        """Return the models to predict with. By default they are the state, or its first field."""
        return first_field(state)

    def aggregate(self, models: Tensor, examples: Tensor) -> Tensor:
        """For a rule that `needs_server`: return the server's model, from those that it got."""
        raise NotImplementedError

    def finish(self, models: Tensor, learner: Learner, round: int) -> Iterator[Tensor]:
        """Yield the final models of a run, after any last step such as fine-tuning.

        A rule that `chooses_rounds` yields them once for each of `PEER_CANDIDATES`.
        """
        yield models

    def step_limit(self, smallest_eigenvalue: float) -> float:
        """Return the bound on αL (step size times smoothness), from λ_min(W). Default: DGD's."""
        return 1 + smallest_eigenvalue


def first_field(state: Any) -> Tensor:
    """Return the first tensor of a state, which may be nested."""
    if isinstance(state, Tensor):
        return state
    return first_field(next(iter(state.values() if isinstance(state, dict) else state)))


def blend(local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
    """Return Λ·local + (I − Λ)·shared, where Λ holds each agent's stubbornness λ."""
    return torch.lerp(shared, local, stubbornness)


class Local(Rule):
    """Training alone, with no messages: x⁺ = x − α∇f(x)."""

    class State(NamedTuple):
        local: Tensor

    channels = ()
    has_known_rate = True

    def step_limit(self, smallest_eigenvalue: float) -> float:
        return 2

    def start(self, x0: Tensor, learner: Learner) -> State:
        return self.State(x0)

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        return {}, self.State(learner.train_alone(state.local, round))

    def update(self, state: State, mixed: Message, stubbornness: Tensor) -> State:
        return state


class State(NamedTuple):
    """The state of DGD and the FJ-DGD rules: the shared model, any local model and pending step."""

    shared: Tensor
    local: Tensor | None = None  # Never leaves the agent.
    step: Tensor | None = None  # The shared variable's step, kept until after the mix.


class DGD(Rule):
    """Decentralized gradient descent: x⁺ = Wx − α∇f(x), or if train-first, x⁺ = W(x − α∇f(x)).

    Mix-first is the paper's order. It diverges when a step is as strong as a whole epoch.
    """

    has_known_rate = sends_trained_model = True

    def __init__(self, order: str = "mix-first") -> None:
        self.mixes_first = order != "train-first"

    def step_limit(self, smallest_eigenvalue: float) -> float:
        return 1 + smallest_eigenvalue if self.mixes_first else 2

    def start(self, x0: Tensor, learner: Learner) -> State:
        return State(x0)

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        (step,) = learner.steps([state.shared], round)
        return self.share(state.shared, step, state.local)

    def update(self, state: State, mixed: Message, stubbornness: Tensor) -> State:
        shared = mixed["model"] if state.step is None else mixed["model"] - state.step
        return State(shared, state.local)

    def share(self, shared: Tensor, step: Tensor, local: Tensor | None) -> tuple[Message, State]:
        """Return the message that carries the `shared` model, and the state to keep until `update`.

        Train-first subtracts the training `step` before sending. Mix-first keeps it in the state.
        """
        if self.mixes_first:
            return {"model": shared}, State(shared, local, step)
        return {"model": shared - step}, State(shared, local)


class ATC(DGD):
    """Adapt, then combine: x⁺ = W(x − α∇f(x))."""

    def __init__(self) -> None:
        super().__init__("train-first")


class FJDGD2(DGD):
    """FJ-DGD-2: train a local model y alone and a shared model z by DGD, and blend the two.

    y⁺ = y − α∇f(y),  z⁺ = Wz − α∇f(z),  x = Λy + (I − Λ)z.

    With a tie ρ, y takes its step from (1 − ρ)y + ρz.
    """

    needs_stubbornness = blends_afterwards = is_dgd_at_zero = True
    trained: tuple[str, ...] = ("shared", "local")

    def __init__(self, order: str = "mix-first", tie: float = 0.0) -> None:
        super().__init__(order)
        self.tie = tie
        self.variables = 1 if tie == 1 else 2

    def start(self, x0: Tensor, learner: Learner) -> State:
        return State(shared=x0, local=x0)

    def send(self, state: Any, learner: Learner, round: int) -> tuple[Message, State]:
        local = torch.lerp(state.local, state.shared, self.tie) if self.tie else state.local
        skips = learner.skips_local  # Such an agent's y is z after its own round of training.
        count = 1 if skips is not None and skips.all() else self.variables
        steps = learner.steps([state.shared, local][:count], round)
        local = local - steps[-1]
        local = local if skips is None else select(skips, state.shared - steps[0], local)
        return self.share(state.shared, steps[0], local)

    def model(self, state: Any, stubbornness: Tensor) -> Tensor:
        return blend(state.local, state.shared, stubbornness)


class FJDGD1(FJDGD2):
    """FJ-DGD-1: blend a local model y into the DGD iterate x in every round.

    y⁺ = y − α∇f(y),  x⁺ = Λy⁺ + (I − Λ)(Wx − α∇f(x)).
    """

    blends_afterwards = False

    def update(self, state: Any, mixed: Message, stubbornness: Tensor) -> State:
        descended = super().update(state, mixed, stubbornness).shared
        return State(blend(state.local, descended, stubbornness), state.local)

    def model(self, state: Any, stubbornness: Tensor) -> Tensor:
        return first_field(state)


class NaiveFJDGD(FJDGD1):
    """FJ-DGD with the local optima x* solved first: x⁺ = Λx* + (I − Λ)(Wx − α∇f(x))."""

    capabilities = frozenset({Capability.GRADIENTS})
    needs_optima = True
    trained = ("shared",)

    def __init__(self, order: str = "mix-first") -> None:
        super().__init__(order)

    def start(self, x0: Tensor, learner: Learner) -> State:
        return State(shared=x0, local=learner.optima(x0))

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        return DGD.send(self, state, learner, round)


class ExactDiffusion(Rule):
    """Exact diffusion, which removes DGD's bias: ψ⁺ = x − α∇f(x),  x⁺ = ½(I + W)(ψ⁺ + x − ψ)."""

    class State(NamedTuple):
        shared: Tensor
        adapted: Tensor  # ψ

    needs_symmetric_weights = has_known_rate = True

    def step_limit(self, smallest_eigenvalue: float) -> float:
        return 2

    def start(self, x0: Tensor, learner: Learner) -> State:
        return self.State(x0, x0)

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        adapted = learner.train(state.shared, round)
        corrected = adapted + (state.shared - state.adapted)
        return {"model": corrected}, self.State(corrected, adapted)

    def update(self, state: State, mixed: Message, stubbornness: Tensor) -> State:
        return self.State((state.shared + mixed["model"]) / 2, state.adapted)


class GradientTracking(Rule):
    """Gradient tracking: x⁺ = Wx − αs,  s⁺ = Ws + ∇f(x⁺) − ∇f(x),  from s = ∇f(x₀).

    The trackers s sum to the gradients' sum, so the agents end at the global optimum. One message
    that is left out breaks that sum for good.
    """

    class State(NamedTuple):
        shared: Tensor
        tracker: Tensor  # αs
        step: Tensor  # α∇f(x), of the last round begun.

    channels = ("model", "tracker")
    needs_gradients = needs_symmetric_weights = needs_every_message = True

    def step_limit(self, smallest_eigenvalue: float) -> float:
        return (1 + smallest_eigenvalue) ** 2 / 2  # Exact for quadratic losses.

    def start(self, x0: Tensor, learner: Learner) -> State:
        return self.State(x0, torch.zeros_like(x0), torch.zeros_like(x0))

    def send(self, state: State, learner: Learner, round: int) -> tuple[Message, State]:
        (step,) = learner.steps([state.shared], round)
        tracker = state.tracker + step - state.step
        return {"model": state.shared, "tracker": tracker}, self.State(state.shared, tracker, step)

    def update(self, state: State, mixed: Message, stubbornness: Tensor) -> State:
        return self.State(mixed["model"] - state.tracker, mixed["tracker"], state.step)
