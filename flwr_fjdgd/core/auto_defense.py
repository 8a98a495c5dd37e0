"""The screens of `defense=auto`, which need no knowledge of how many attack.

`BoundedPull` limits what any neighbor can do in one round. The others gather evidence over many,
since an honest neighbor with other data looks odd at first, and cutting it off would keep it odd.
"""

import math
from typing import NamedTuple

import numpy as np

from flwr_fjdgd.core.defenses import points_against, shortening
from flwr_fjdgd.core.inbox import Inbox
from flwr_fjdgd.core.learner import Learner
from flwr_fjdgd.core.network import Floats, Neighborhood
from flwr_fjdgd.core.screens import Screen

# What an edge may carry, in the agent's own longest steps: at most, and when it is being harmed.
MOST_PULL, LEAST_PULL = 1.5, 0.2
CURRENT_PULL = 0.5  # The least again, in the steps that the agent takes now.
HARM = 0.6  # In what chance alone can make of an error rate: 0.09, on 96 samples.
TIGHTENING, LOOSENING = 5.0, 0.5
MOST_EVIDENCE, DOUBT, NO_TRUST = 3.0, 1.0, 2.0
APART, APART_AT_FIRST, APART_RATE = 0.4, 2.0, 0.3  # The first two are shares of a model's length.
NEAR = 2.0  # In the agent's longest steps: never too far, however short the model.
VANISHING = 0.1  # A model this much shorter than the agent's has learned nothing.
USELESS, USELESS_AT_FIRST = 0.5, 2.0  # 0 is as good as the agent's own model, and 1 as none.
TESTS_A_ROUND = 3  # By an agent, on average,
EAGER_ROUNDS, LATER_INTERVAL = 50, 4  # and after so many rounds, so many times fewer.
SKETCH = 251  # A prime, so that the rows of no usual layer line up.
PULL_RATE = 0.4  # Of the moving average of a neighbor's pull.
TRUSTED_PULL, REFUSED_PULL = 1.5, 2.5  # Trust fades between these, in the neighbors' median.
LEAST_FOR_PULLS = 4  # Among fewer neighbors the median may be an attacker's.


class BoundedPull(Screen):
    """Shorten a message to what an honest edge carries, and further while the agent is harmed.

    A small steady push cannot be told from other data, but its harm shows: on the agent's own
    samples the shared model errs much more than it once did, or than the local one does.
    """

    class State(NamedTuple):
        tightness: Floats  # For each agent, from 0 to 1.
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
            harm = np.nan_to_num(errors.shared - least - HARM * errors.noise)
            change = weight * harm * np.where(harm > 0, TIGHTENING, LOOSENING)
            state = self.State(np.clip(state.tightness + change, 0, 1), least)
        pull = MOST_PULL * (LEAST_PULL / MOST_PULL) ** state.tightness[inbox.receivers]
        current = inbox.from_center[~inbox.edges.is_neighbor][inbox.receivers]
        carried = np.maximum(pull * inbox.ruler, CURRENT_PULL * current)
        # Honest ends stand farther apart where few paths join them.
        return shortening(inbox.from_center, carried / inbox.edges.conductance), state


class StaysApart(Screen):
    """Honest neighbors close in as they mix. Doubt one that stays far, for the model's length."""

    name = "stays-apart"

    def start(self, edges: Neighborhood) -> Floats:
        return np.zeros(len(edges.senders))

    def trust(self, inbox: Inbox, state: Floats, round: int) -> tuple[Floats, Floats]:
        share = APART + APART_AT_FIRST / math.sqrt(round)
        near = NEAR * inbox.ruler / inbox.edges.conductance  # For a model near zero.
        radius = np.maximum(share * inbox.norms[inbox.receivers], near) + 1e-30
        excess = np.where(inbox.has_come, inbox.from_center, 0) / radius - 1
        # Zeros and a flipped sign hold the agent's model near zero, where every message is near.
        vanishes = inbox.norms[inbox.rows] < VANISHING * inbox.norms[inbox.receivers]
        excess[vanishes | points_against(inbox)] = 1
        evidence = _gathered(state, APART_RATE * np.minimum(excess, 1), inbox)
        return _trust(evidence), evidence


class FailsOnOwnData(Screen):
    """Doubt a neighbor whose model stays nearly useless on the agent's own samples."""

    name = "fails-on-own-data"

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
            # The way from the agent's own loss to a blank model's. If it is short, it says nothing.
            way = np.maximum.reduce([found.blank - own, found.blank / 3, found.noise]) + 1e-12
            excess = (losses - own[at]) / way[at] - USELESS - USELESS_AT_FIRST / round
            state = _gathered(state, weight * np.minimum(excess, 1), inbox)
        return _trust(state), state


class PersistentPull(Screen):
    """Doubt a neighbor that keeps pulling the agent one way, much harder than the others do.

    It goes with corrected mixing, under which an honest neighbor's pulls average out. A pull is
    remembered as a sketch, its columns summed at a stride, to spare a model for each edge.
    """

    name = "persistent-pull"

    def start(self, edges: Neighborhood) -> Floats:
        return np.zeros((len(edges.senders), SKETCH))

    def trust(self, inbox: Inbox, state: Floats, round: int) -> tuple[Floats, Floats]:
        edges, table = inbox.edges, inbox.table
        has_come, whole = inbox.has_come & edges.is_neighbor, table.shape[1] // SKETCH * SKETCH
        folded = table[:, :whole].unflatten(1, (-1 if whole else 0, SKETCH)).sum(dim=1)
        folded[:, : table.shape[1] - whole] += table[:, whole:]
        sketches = np.nan_to_num(folded.double().numpy(force=True), posinf=0, neginf=0)
        pulls = np.where(has_come[:, None], sketches[inbox.rows] - sketches[inbox.receivers], state)
        state = state + PULL_RATE * (pulls - state)
        lengths = np.linalg.norm(state, axis=1)
        ratios = lengths / (edges.median(lengths, has_come)[inbox.receivers] + 1e-30)
        trust = np.clip((REFUSED_PULL - ratios) / (REFUSED_PULL - TRUSTED_PULL), 0, 1)
        has_enough = edges.total(has_come) >= LEAST_FOR_PULLS
        return np.where(has_enough[inbox.receivers], trust, 1.0), state


def _test_weight(inbox: Inbox, round: int) -> int:
    """Return how much a test counts in this exchange, or 0 if none is due."""
    every = math.ceil(inbox.edges.all_edges / inbox.edges.network_size / TESTS_A_ROUND)
    every *= 1 if round <= EAGER_ROUNDS else LATER_INTERVAL
    return min(every, 2) if inbox.is_last and round % every == 0 else 0


def _gathered(evidence: Floats, news: Floats, inbox: Inbox) -> Floats:
    """It is bounded, so a neighbor that behaves again is soon trusted again."""
    return np.where(inbox.has_come, np.clip(evidence + news, 0, MOST_EVIDENCE), evidence)


def _trust(evidence: Floats) -> Floats:
    return np.clip((NO_TRUST - evidence) / (NO_TRUST - DOUBT), 0, 1)
