"""The screens of `defense=auto`, which need not know the number of attackers.

`BoundedPull` limits what any neighbor can do in one round. The other screens gather evidence over
many rounds: an honest neighbor with different data looks odd at first, and would stay so if it were
cut off.
"""

import math
from typing import NamedTuple

import numpy as np

from flwr_fjdgd.core.defense.defenses import clipping_factors, points_against
from flwr_fjdgd.core.graphs.graph import Floats, Neighborhood
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.core.mixing.screens import Screen

# BoundedPull. An honest neighbor differs from the agent by about one step, so radii count in steps.
LOOSE_CLIP_RADIUS = 1.5  # In the agent's largest steps. It leaves honest mixing at full speed.
TIGHT_CLIP_RADIUS = 0.2  # The radius under harm: small enough for training to outweigh a push.
MIN_CLIP_RADIUS = 0.5  # In the agent's current steps, so that a moving agent still mixes.
ERROR_TOLERANCE = 0.6  # In sampling margins (0.09 on 96 samples). A smaller rise may be chance.
TIGHTENING_GAIN = 5.0  # Per unit of excess error. A rise of 0.2 tightens fully in one test.
LOOSENING_GAIN = 0.5  # A tenth of the tightening, so that an attacker gains little by pausing.

# Suspicion is a cumulative sum (CUSUM) for each edge, to which one test adds at most 1 or 2.
FULL_TRUST_SUSPICION = 1.0  # Up to here trust is 1, which forgives an odd round.
ZERO_TRUST_SUSPICION = 2.0  # Trust falls linearly to 0 here.
MAX_SUSPICION = 3.0  # The cap lets a neighbor that behaves again recover in a few rounds.

# StaysApart
DISTANCE_LIMIT = 0.4  # As a share of the agent's norm. Honest neighbors settle nearer than this.
DISTANCE_WARMUP = 2.0  # Divided by √round and added to the limit: agents start far apart.
MIN_DISTANCE_LIMIT = 2.0  # In the agent's largest steps, for a model whose norm is still near 0.
DISTANCE_GAIN = 0.3  # Suspicion per round at most, so that cutting an edge takes 7 rounds.
MIN_NORM_RATIO = 0.1  # A model this much shorter than the agent's has learned nothing.

# FailsOnOwnData. Losses are scaled so that the agent's own model has 0 and a model of zeros 1.
LOSS_LIMIT = 0.5  # An honest neighbor's model soon gets halfway, even from other classes.
LOSS_WARMUP = 2.0  # Divided by the round and added to the limit: new classes take time to learn.

# A test costs a forward pass on the agent's samples, so tests are rationed.
TESTS_PER_ROUND = 3  # For an agent, on average, whatever its degree.
FREQUENT_TEST_ROUNDS = 50  # Models change fastest in these first rounds.
LATE_TEST_INTERVAL = 4  # After the first rounds, tests are this many times rarer.

# PersistentPull. Pulls count in multiples of the median neighbor's.
SKETCH_WIDTH = 251  # A prime, so that the rows of no usual layer line up.
PULL_SMOOTHING = 0.4  # The weight of the latest pull in the moving average, in which noise cancels.
FULL_TRUST_PULL = 1.5  # Honest pulls scatter about this far around the median.
ZERO_TRUST_PULL = 2.5  # Trust falls linearly to 0 here.
MIN_NEIGHBORS = 4  # With fewer neighbors, the median may be an attacker's.


class BoundedPull(Screen):
    """Clip each neighbor's pull to a multiple of the agent's largest step, which harm lowers.

    Harm is measured on the agent's own samples: the shared model's error rises well above its
    lowest so far, or above the local model's. That exposes a small steady attack, which otherwise
    looks like a neighbor with different data.
    """

    class State(NamedTuple):
        tightness: Floats  # Each agent's clipping, from 0 (loose) to 1 (tight).
        least_error: Floats

    name = "bounded-pull"

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def start(self, edges: Neighborhood) -> State:
        return self.State(np.zeros(len(edges.agents)), np.full(len(edges.agents), np.inf))

    def trust(self, inbox: Inbox, state: State, round: int) -> tuple[Floats, State]:
        assert inbox.center is not None
        if (weight := _test_weight(inbox, round)) and (errors := self.learner.errors(inbox.center)):
            least = np.fmin.reduce([state.least_error, errors.shared, errors.local])
            harm = np.nan_to_num(errors.shared - least - ERROR_TOLERANCE * errors.noise)
            change = weight * harm * np.where(harm > 0, TIGHTENING_GAIN, LOOSENING_GAIN)
            state = self.State(np.clip(state.tightness + change, 0, 1), least)
        pull = (
            LOOSE_CLIP_RADIUS
            * (TIGHT_CLIP_RADIUS / LOOSE_CLIP_RADIUS) ** state.tightness[inbox.receivers]
        )
        current = inbox.from_center[~inbox.edges.is_neighbor][inbox.receivers]
        radius = np.maximum(pull * inbox.expected_step, MIN_CLIP_RADIUS * current)
        # Honest neighbors stay farther apart where few paths join them.
        return clipping_factors(inbox.from_center, radius / inbox.edges.conductance), state


class StaysApart(Screen):
    """Distrust a neighbor that stays far from the agent, relative to the norm of its model."""

    name = "stays-apart"

    def start(self, edges: Neighborhood) -> Floats:
        return np.zeros(len(edges.senders))

    def trust(self, inbox: Inbox, state: Floats, round: int) -> tuple[Floats, Floats]:
        share = DISTANCE_LIMIT + DISTANCE_WARMUP / math.sqrt(round)
        # A floor on the radius, for a model near zero.
        near = MIN_DISTANCE_LIMIT * inbox.expected_step / inbox.edges.conductance
        radius = np.maximum(share * inbox.norms[inbox.receivers], near) + 1e-30
        excess = np.where(inbox.has_come, inbox.from_center, 0) / radius - 1
        # Zeros and a flipped sign hold the agent's model near zero, where every message is near.
        vanishes = inbox.norms[inbox.rows] < MIN_NORM_RATIO * inbox.norms[inbox.receivers]
        excess[vanishes | points_against(inbox)] = 1
        suspicion = _accumulated(state, DISTANCE_GAIN * np.minimum(excess, 1), inbox)
        return _trust(suspicion), suspicion


class FailsOnOwnData(Screen):
    """Distrust a neighbor whose model keeps a high loss on the agent's own samples."""

    name = "fails-on-own-data"
    tests_on_data = True

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def start(self, edges: Neighborhood) -> Floats:
        return np.zeros(len(edges.senders))

    def trust(self, inbox: Inbox, state: Floats, round: int) -> tuple[Floats, Floats]:
        weight, has_come, at = _test_weight(inbox, round), inbox.has_come, inbox.receivers
        if weight and (
            found := self.learner.losses(inbox.table, inbox.rows[has_come], at[has_come])
        ):
            losses = np.zeros(len(at))
            losses[has_come] = np.nan_to_num(found.each, nan=1e30, posinf=1e30)
            own = losses[~inbox.edges.is_neighbor]
            # The gap from the agent's loss to a zero model's, with floors: a small gap is noise.
            loss_range = (
                np.maximum.reduce([found.blank - own, found.blank / 3, found.noise]) + 1e-12
            )
            excess = (losses - own[at]) / loss_range[at] - LOSS_LIMIT - LOSS_WARMUP / round
            state = _accumulated(state, weight * np.minimum(excess, 1), inbox)
        return _trust(state), state


class PersistentPull(Screen):
    """Distrust a neighbor that keeps pulling the agent one way, much harder than the others do.

    It is used with corrected mixing, under which an honest neighbor's pulls average out. To avoid
    storing a model for each edge, a pull is kept as a sketch: its columns summed at a stride.
    """

    name = "persistent-pull"

    def start(self, edges: Neighborhood) -> Floats:
        return np.zeros((len(edges.senders), SKETCH_WIDTH))

    def trust(self, inbox: Inbox, state: Floats, round: int) -> tuple[Floats, Floats]:
        edges, table = inbox.edges, inbox.table
        has_come, whole = (
            inbox.has_come & edges.is_neighbor,
            table.shape[1] // SKETCH_WIDTH * SKETCH_WIDTH,
        )
        folded = table[:, :whole].unflatten(1, (-1 if whole else 0, SKETCH_WIDTH)).sum(dim=1)
        folded[:, : table.shape[1] - whole] += table[:, whole:]
        sketches = np.nan_to_num(folded.double().numpy(force=True), posinf=0, neginf=0)
        pulls = np.where(has_come[:, None], sketches[inbox.rows] - sketches[inbox.receivers], state)
        state = state + PULL_SMOOTHING * (pulls - state)
        lengths = np.linalg.norm(state, axis=1)
        ratios = lengths / (edges.median(lengths, has_come)[inbox.receivers] + 1e-30)
        trust = np.clip((ZERO_TRUST_PULL - ratios) / (ZERO_TRUST_PULL - FULL_TRUST_PULL), 0, 1)
        has_enough = edges.total(has_come) >= MIN_NEIGHBORS
        return np.where(has_enough[inbox.receivers], trust, 1.0), state


def _test_weight(inbox: Inbox, round: int) -> int:
    """Return how much a test of models on the agents' own samples counts in this exchange.

    That is 0 if no test is due, 1 if tests run every round, and 2 if they are rarer.
    """
    every = math.ceil(inbox.edges.all_edges / inbox.edges.network_size / TESTS_PER_ROUND)
    every *= 1 if round <= FREQUENT_TEST_ROUNDS else LATE_TEST_INTERVAL
    return min(every, 2) if inbox.is_last and round % every == 0 else 0


def _accumulated(suspicion: Floats, increment: Floats, inbox: Inbox) -> Floats:
    """Return each edge's suspicion score plus `increment`, clipped to [0, `MAX_SUSPICION`].

    An edge with no valid message keeps its score.
    """
    return np.where(inbox.has_come, np.clip(suspicion + increment, 0, MAX_SUSPICION), suspicion)


def _trust(suspicion: Floats) -> Floats:
    """Map suspicion to trust, which falls linearly from 1 to 0 between two thresholds."""
    return np.clip(
        (ZERO_TRUST_SUSPICION - suspicion) / (ZERO_TRUST_SUSPICION - FULL_TRUST_SUSPICION), 0, 1
    )
