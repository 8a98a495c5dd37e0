"""The client that takes a block of agents through a round."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Mask
from flwr_fjdgd.core.graphs.participation import Absence
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.learning.statistics import columns_of
from flwr_fjdgd.core.messages.compression import Encoder
from flwr_fjdgd.core.mixing.aggregators import LEAST_FOR_RANKING
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.core.mixing.mixer import Mixer
from flwr_fjdgd.core.state import select
from flwr_fjdgd.core.updates.channels import Channels, MessageRows
from flwr_fjdgd.core.updates.correction import Correction
from flwr_fjdgd.core.updates.grouping import SKETCHED_ROUNDS, UpdateSketch
from flwr_fjdgd.core.updates.reviews import PersonalizedModels, Review
from flwr_fjdgd.core.updates.rules import Rule, first_field
from flwr_fjdgd.core.updates.stubbornness import Stubbornness
from flwr_fjdgd.errors import InputError


class Pipeline(NamedTuple):
    """A client's initial models, and the components that run its round, in order of use."""

    start: Tensor
    rule: Rule
    channels: Channels
    sketch: UpdateSketch | None
    correction: Correction
    encoder: Encoder
    mixer: Mixer
    stubbornness: Tensor
    chooser: Stubbornness
    reviews: Sequence[Review]  # Only the last review may stop agents.
    settings: Any  # For users' attacks to read. No part of the pipeline reads them.


class FJDGDClient:
    """Runs a block of agents: `send`, `mix` and `update`, once a round.

    `simulate`, the built-in Flower app and `fjdgd_mod` build their clients themselves.

    Attributes
    ----------
    agents : numpy.ndarray
        The agents' numbers in the graph. Tensors have a row for each.
    settings : Settings
        The run's settings, with underscores in their names.
    round : int
        The round last begun, counted from 1.

    Examples
    --------
    An attack is a subclass, and reads these attributes:

    >>> from flwr_fjdgd import AdversarialClient, simulate
    >>> class Look(AdversarialClient):
    ...     def craft(self, models):
    ...         print(self.agents, self.round, self.settings.num_rounds, tuple(self.models.shape))
    ...         return models
    >>> run = simulate(attack=Look, attackers=[4], num_rounds=1)
    [4] 1 1 (1, 15)
    """

    def __init__(self, pipeline: Pipeline, learner: Learner) -> None:
        self.pipeline = pipeline
        self.learner = learner
        self.settings = pipeline.settings
        self.agents = learner.agents
        self.round = 0
        self.state = pipeline.rule.start(pipeline.start, learner)
        self.stubbornness = pipeline.chooser.as_allowed(pipeline.stubbornness)
        self._pending: Any = None  # The rule's state between `send` and `update`.
        self._message: MessageRows | None = None  # Kept after a round only if agents can be absent.
        for review in pipeline.reviews:
            review.start(self.state)

    @property
    def models(self) -> Tensor:
        """The personalized models, [agents, parameters]."""
        return self.personalized().weights

    def personalized(self, stubbornness: Tensor | None = None) -> PersonalizedModels:
        """Return the personalized models for `stubbornness`, by default the agents' own λ."""
        return self._personalize(self.state, stubbornness)

    def shown(self, state: Any) -> Any:
        """Return the rule's `state` as the personalized models are built from it."""
        return self.pipeline.reviews[-1].shown(state)

    def stopped_agents(self) -> Mask | None:
        return self.pipeline.reviews[-1].stopped

    def start_from(self, messages: Tensor) -> None:
        """Reinitialize the models to the mean of other agents' valid `messages`.

        A client with a defense takes the median instead, or with too few messages for a median, the
        message with the smallest norm.
        """
        pipeline, layout = self.pipeline, self.learner.layout
        mixer, width = pipeline.mixer, pipeline.channels.model_width
        models, is_defended = messages[:, :width], mixer.state.center is not None
        if not is_defended:
            model = models.mean(dim=0)
        elif len(models) >= LEAST_FOR_RANKING:
            model = models.median(dim=0).values
        else:
            model = models[models.norm(dim=1).argmin()]
        start, model = pipeline.start.clone(), model.to(pipeline.start)
        is_variance = columns_of(self.learner.statistics.variances, layout, width).to(model.device)
        start[:, :width] = torch.where(is_variance & (model <= 0), start[:, :width], model)
        self.state = pipeline.rule.start(start, self.learner)
        pipeline.encoder.restart(pipeline.channels.as_row(start))
        if is_defended:
            mixer.state = mixer.state._replace(center=pipeline.channels.as_message(start))
        for review in pipeline.reviews:
            review.start(self.state)

    def send(self, round: int, absence: Absence | None = None) -> Tensor:
        """Train for one round, and return each agent's message to its neighbors."""
        rule, learner, self.round = self.pipeline.rule, self.learner, round
        resting = self._resting(absence)
        learner.active = None if resting is None else ~resting
        message, self._pending = rule.send(self.state, learner, round)
        learner.active = None
        if type(self._pending) is not type(self.state):
            raise InputError(
                f"{type(rule).__name__}.send must return a state of the type that start gave."
            )
        self._show_models()
        untrained = first_field(self.state)[:, : self.pipeline.channels.model_width]
        rows = self.pipeline.channels.join(message, self.stubbornness, learner)
        if (sketch := self.pipeline.sketch) and round <= SKETCHED_ROUNDS:
            step = getattr(self._pending, "step", None)  # Under mix-first it is not yet taken.
            width = untrained.shape[1]
            sketch.add(rows.public[:, :width] - untrained if step is None else -step[:, :width])
        corrected = self.pipeline.correction.subtract(rows.public, untrained, resting)
        self._post(rows if corrected is rows.public else rows._replace(public=corrected), absence)
        return self.message()

    def message(self) -> Tensor:
        """Return the block's messages in this exchange, before any attack or compression."""
        assert self._message
        return self._message.public

    def mix(
        self, own: Tensor, mail: Sequence[Messages], exchange: int, absence: Absence | None
    ) -> Tensor:
        """Screen and mix the block's `own` decoded messages with the `mail` from outside it."""
        if not self.pipeline.channels.width:
            return own
        on_stale = self.pipeline.correction.discount
        mixed = self.pipeline.mixer.mix(own, mail, self.round, exchange, absence, on_stale)
        return self.pipeline.encoder.restored(mixed, own, self.message())

    def pass_on(self, mixed: Tensor, absence: Absence | None) -> None:
        """Store `mixed` as the next exchange's messages, in a round with several gossip steps."""
        assert self._message
        self._post(self._message._replace(public=mixed), absence)

    def update(self, mixed: Tensor, absence: Absence | None) -> None:
        """Finish the round: update the rule's state from `mixed`, the last exchange's result.

        Each `Review`, such as early stopping, may then amend the new state.
        """
        assert self._message
        pipeline, before, pending = self.pipeline, self.state, self._pending
        rule, message = pipeline.rule, pipeline.channels.split(mixed, self._message.private)
        self._pending, self._message = None, self._message if absence else None
        pipeline.correction.learn(mixed, self._resting(absence))
        if (stopped := self.stopped_agents()) is not None and stopped.all():
            return

        def models_at(stubbornness: Tensor) -> PersonalizedModels:
            return self._personalize(rule.update(pending, message, stubbornness), stubbornness)

        # A server reaches absent agents too.
        absent = absence.now[self.agents] if absence and not rule.needs_server else None
        chosen = pipeline.chooser.for_update(self.stubbornness, models_at, self.round)
        self.stubbornness = select(absent, self.stubbornness, chosen)
        state = select(absent, before, rule.update(pending, message, self.stubbornness))
        for review in pipeline.reviews:
            state = review.amend(before, state, self._personalize, self.round)
        self.state = select(absent, before, state)

    def get_state(self) -> dict[str, Any]:
        """Return the state for checkpoints and Flower's context. Its keys are a stored format."""
        edges = self.pipeline.mixer.edges
        return {
            "rule": self.state,
            "stubbornness": self.stubbornness,
            "skips-local": self.learner.skips_local,
            "sketch": self.pipeline.sketch and self.pipeline.sketch.state,
            "correction": self.pipeline.correction.state,
            "encoder": self.pipeline.encoder.state,
            "mixer": self.pipeline.mixer.state,
            "edges": edges.pairs if edges.has_changed else None,
            "reviews": {review.name: review.state for review in self.pipeline.reviews},
            "pending": self._pending,
            "message": self._message,
        }

    def state_like(self, stored: set[str]) -> dict[str, Any]:
        """Return a template for loading a checkpoint that has the fields `stored`."""
        blank = MessageRows(self.stubbornness, dict.fromkeys(self.pipeline.channels.widths))
        optional = {"pending": self.state, "message": blank}
        return self.get_state() | {k: v if k in stored else None for k, v in optional.items()}

    def set_state(self, state: Mapping[str, Any], round: int) -> None:
        self.round, self.state = round, state["rule"]
        self.stubbornness = self.pipeline.chooser.as_allowed(state["stubbornness"])
        skips = state["skips-local"]
        self.learner.skips_local = None if skips is None else np.asarray(skips.tolist())
        self._pending, self._message = state["pending"], state["message"]
        self.pipeline.encoder.state = state["encoder"]
        pairs = None if state["edges"] is None else np.asarray(state["edges"].tolist())
        self.pipeline.mixer.restore(state["mixer"], pairs)
        if self.pipeline.sketch:
            self.pipeline.sketch.state = state["sketch"]
        # An agent's drift from everyone's mean is not its drift from its new group's.
        is_regrouped = round == SKETCHED_ROUNDS and self.settings.groups == "auto"
        if not (is_regrouped and self.pipeline.mixer.edges.differ_from(pairs)):
            self.pipeline.correction.state = state["correction"]
        self._show_models()
        for review in self.pipeline.reviews:
            review.state = state["reviews"][review.name]

    def _resting(self, absence: Absence | None) -> Mask | None:
        """Return a mask of the absent or stopped agents, or None if there can be none."""
        stopped = self.stopped_agents()
        if not absence:
            return stopped
        return absence.now[self.agents] | (False if stopped is None else stopped)

    def _show_models(self) -> None:
        """Give the learner the freshly trained models, for screens that test on its data."""
        if self._pending is not None and self.pipeline.mixer.state.center is not None:
            self.learner.own_models = first_field(self._pending)
            self.learner.local_models = getattr(self._pending, "local", None)

    def _post(self, message: MessageRows, absence: Absence | None) -> None:
        """Store this exchange's messages. An absent agent keeps its previous one."""
        if absence and self._message:
            public = select(absence.now[self.agents], self._message.public, message.public)
            message = message._replace(public=public)
        self._message = message

    def _personalize(self, state: Any, stubbornness: Tensor | None = None) -> PersonalizedModels:
        if stubbornness is None:
            stubbornness = self.pipeline.chooser.for_model(
                self.stubbornness, lambda each: self._personalize(state, each), self.round
            )
        shown = self.shown(state)
        return PersonalizedModels(
            self.pipeline.rule.model(shown, stubbornness), shown, stubbornness
        )
