"""The client that trains a block of agents and mixes in what their neighbors send."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.clients.ledger import Ledger
from flwr_fjdgd.clients.plan import Plan
from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.defenses import DEFENSES, Defense
from flwr_fjdgd.core.early_stopping import EarlyStopping
from flwr_fjdgd.core.layout import Layout
from flwr_fjdgd.core.mixing import HUGE_NORM, Inbox, Mail, full_mix, is_sound, norms
from flwr_fjdgd.core.network import Indices, Neighborhood
from flwr_fjdgd.core.randomness import generator, normal_like
from flwr_fjdgd.core.rules import RULES, State, select, train_first
from flwr_fjdgd.core.stateful import Stateful
from flwr_fjdgd.core.stubbornness import choose_stubbornness
from flwr_fjdgd.tasks.evaluation import Personalized
from flwr_fjdgd.tasks.task import Task


class Learner(Protocol):
    """What a client needs from a task, be it a built-in one or an app's train function."""

    layout: Layout
    agents: Indices

    def start(self, settings: Settings) -> Tensor: ...

    def steps(
        self, variables: Sequence[Tensor], step_size: float, round: int
    ) -> Sequence[Tensor]: ...


class FJDGDClient(Stateful):
    """Runs a block of agents: `send`, then `receive`, once a round.

    `simulate`, the built-in Flower app and `fjdgd_mod` build their clients themselves.

    Attributes
    ----------
    agents : numpy.ndarray
        The agents' places in the network. Tensors have a row for each.
    settings : Settings
        The run's settings, with underscores in their names.
    round : int
        The round last begun, counted from 1.
    """

    saved = ("round", "state", "step", "stubbornness", "ledger", "defense", "stopping")

    def __init__(self, plan: Plan, learner: Learner) -> None:
        self.settings = settings = plan.settings
        self.learner = learner
        self.agents = learner.agents
        self.edges = Neighborhood(plan.network, self.agents)
        self.rule = RULES["atc" if settings.is_baseline else settings.algorithm]
        self.round = 0
        self.diverged = False
        self.ledger = Ledger(self.edges)
        self._width = learner.layout.public_size
        self._cut_off = np.isin(self.edges.senders, plan.known_attackers)

        start = learner.start(settings)
        self.state = self.rule.start(start)
        if settings.algorithm == "fj-dgd-naive":
            self.state = self.state._replace(local=self.task.trainer.optima(start))
        self._nothing = start.new_empty(len(start), 0)
        self.step = self._no_step = State(self._nothing, self._nothing)
        self.stubbornness = start.new_tensor(plan.stubbornness[self.agents, None])
        self.defense: Defense | None = None
        if settings.defense != "none":
            # Independent starts lie around zero, and no nearer to each other than that.
            center = torch.zeros_like(start) if settings.init == "independent" else start
            self.defense = DEFENSES[settings.defense](
                self.edges, center[:, : self._width], settings.trim
            )
        self.stopping: EarlyStopping | None = None
        if settings.early_stopping:
            window, patience = settings.stopping_window, settings.stopping_patience
            self.stopping = EarlyStopping(self.state, window, patience)
        can_lose_messages = settings.drop_rate or settings.max_norm or settings.known_attackers
        is_whole = len(self.agents) == plan.network.size and len(plan.network.stages) == 1
        is_plain = is_whole and not can_lose_messages and not self.defense
        self._full_mix = full_mix(self.edges, start) if is_plain else None

    @property
    def task(self) -> Task:
        """The built-in task, for the few settings that need to look at the data."""
        assert isinstance(self.learner, Task)
        return self.learner

    @property
    def models(self) -> Tensor:
        """The personalized models, [agents, parameters]."""
        return self.personalized().weights

    def personalized(self, stubbornness: Tensor | None = None) -> Personalized:
        if stubbornness is None:
            if self._chooses_stubbornness and not self._chooses_every_round:
                self.stubbornness = choose_stubbornness(self._held_out_scores, self.stubbornness)
            stubbornness = self.stubbornness
        return Personalized(self.rule.model(self.state, stubbornness), self.state, stubbornness)

    def send(self, round: int) -> Tensor:
        """Work out the round's steps, and return what each agent tells its neighbors."""
        self.round = round
        variables = [getattr(self.state, name) for name in self.rule.trains]
        if self.stopping and self.stopping.stopped.all():
            steps: Sequence[Tensor] = variables  # Of the right shape, and about to be zeroed.
        else:
            steps = self.learner.steps(variables, float(self.settings.step_size), round)
        if self.stopping:
            steps = [step.masked_fill(self.stopping.stopped[:, None], 0) for step in steps]
        named = dict(zip(self.rule.trains, steps, strict=True))
        self.step = State(named.get("shared", self._nothing), named.get("local", self._nothing))
        return self.message()

    def message(self) -> Tensor:
        """Return this round's true messages."""
        rows = self.rule.message(*self._operands())
        return rows if rows.shape[1] <= self._width else rows[:, : self._width]

    def receive(self, mail: Sequence[Mail]) -> None:
        """Screen and mix the messages from outside the block, and finish the round."""
        own = self.message()
        self.finish_round(self._mix(own, mail) if own.shape[1] else own)

    def finish_round(self, mixed: Tensor) -> None:
        state, step = self._operands()
        self.step = self._no_step
        if self.stopping and self.stopping.stopped.all():
            return
        if mixed.shape[1] < state.shared.shape[1]:  # Private tensors mix with nobody.
            private = self.rule.message(state, step)[:, self._width :]
            mixed = torch.cat([mixed, private], dim=1)
        before = self.state
        if self._is_relieved:
            after = float(self.settings.stubbornness_after)
            self.stubbornness = torch.full_like(self.stubbornness, after)
        elif self._chooses_stubbornness and self._chooses_every_round:

            def scores(stubbornness: Tensor) -> Tensor:
                self.state = self.rule.update(state, step, mixed, stubbornness)
                return self._held_out_scores(stubbornness)

            self.stubbornness = choose_stubbornness(scores, self.stubbornness)

        self.state = self._with_noise(self.rule.update(state, step, mixed, self.stubbornness))
        self._undo_overflow(before)
        if self.stopping:
            merit = self.task.local_scores(self.personalized(), "train")[:, 0]
            self.state = self.stopping.review(self.state, merit.to(mixed.device))

    def _operands(self) -> tuple[State, State]:
        if self.settings.order == "train-first" and self.rule.mixes_first:
            return train_first(self.state, self.step)
        return self.state, self.step

    def _mix(self, own: Tensor, mail: Sequence[Mail]) -> Tensor:
        if self._full_mix:  # With nothing to screen, a small round is several times faster.
            self.ledger.expected += 1
            return self._full_mix(own)
        settings, inbox = self.settings, Inbox.collect(self.edges, own, mail, self.round)
        expected = inbox.weights > 0
        if settings.known_attackers and self.round >= settings.known_from_round:
            inbox.leave_out(self._cut_off)
            expected &= ~self._cut_off
        if settings.drop_rate:
            chances = generator(settings.seed, "drop", round=self.round).random(
                self.edges.all_edges
            )
            inbox.leave_out(chances[self.edges.numbers] < settings.drop_rate)
        self.ledger.expect(expected, inbox.heard, self.round)
        if not (sound := is_sound(inbox.norms, settings.max_norm)).all():
            self.ledger.invalid += inbox.leave_out(~sound[inbox.rows])
        if self.defense is None:
            return inbox.mix()
        mixed, rejected = self.defense.mix(inbox, self.round)
        self.ledger.rejected += rejected
        return mixed

    def _with_noise(self, state: State) -> State:
        seed, deviation = self.settings.seed, self.settings.update_noise**0.5
        for name in self.rule.trains if deviation else ():
            rows = getattr(state, name)
            noise = normal_like(rows, seed, f"{name}-noise", self.agents, self.round)
            state = state._replace(**{name: rows + deviation * noise})
        return state

    def _undo_overflow(self, before: State) -> None:
        """An agent whose update blows up keeps the model it had."""
        trained = [getattr(self.state, name) for name in self.rule.trains]
        if all(torch.linalg.vector_norm(rows).item() < HUGE_NORM for rows in trained):
            return
        sound = np.all([is_sound(norms(rows)) for rows in trained], axis=0)
        self.diverged |= not sound.all()
        self.state = select(torch.as_tensor(sound, device=trained[0].device), self.state, before)

    @property
    def _is_relieved(self) -> bool:
        """Whether the known attackers are cut off and λ has dropped to its later value."""
        settings = self.settings
        has_later_value = settings.stubbornness_after != "same" and settings.is_stubborn
        return has_later_value and self.round >= settings.known_from_round

    @property
    def _chooses_stubbornness(self) -> bool:
        settings = self.settings
        return settings.stubbornness == "auto" and settings.is_stubborn and not self._is_relieved

    @property
    def _chooses_every_round(self) -> bool:
        """FJ-DGD-2 trains blind to λ, so its choice can wait until a model is wanted."""
        return self.settings.algorithm != "fj-dgd-2" or self.settings.early_stopping

    def _held_out_scores(self, stubbornness: Tensor) -> Tensor:
        return self.task.local_scores(self.personalized(stubbornness), "held-out")
