"""The base class of screens, which judge messages, and those that belong to no defense."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats, Neighborhood
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.mixing.edge_counts import MessageStatus
from flwr_fjdgd.core.mixing.inbox import Inbox, is_valid_norm
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.errors import InputError


class Screen:
    """The base of defenses that scale each message's mixing weight by a trust from 0 to 1.

    The weight that a message loses goes to the receiver's own message.

    A screen keeps nothing in itself. Its state is an array or a tensor, or a named tuple of them,
    with an entry for each edge or for each agent.

    Examples
    --------
    Give the class as `defense`. This one rejects a message that is far from the agent's own:

    >>> from flwr_fjdgd import Screen, simulate
    >>> class Near(Screen):
    ...     def trust(self, inbox, state, round):
    ...         return inbox.distances(inbox.own) < 1, state
    >>> run = simulate(defense=Near, attack="constant", attackers=[4], num_rounds=20)
    >>> run.summary["suspects"]
    ['4']
    """

    name = "own"  # The key of the screen's state in a checkpoint.
    status = MessageStatus.REJECTED  # Given to the messages that the screen leaves out.
    tests_on_data = False  # Whether it scores received models on the agent's own data.
    _learner: Learner | None = None

    def start(self, edges: Neighborhood) -> Any:
        """Return the state before the first round."""
        return None

    def trust(self, inbox: Inbox, state: Any, round: int) -> tuple[Any, Any]:
        """Return each edge's trust, a number in [0, 1] or a boolean, and the next state."""
        raise NotImplementedError

    def losses(self, inbox: Inbox) -> Floats:
        """Return the loss of each edge's model on a few of its receiver's samples.

        The class must set `tests_on_data = True`. The loss is NaN where no message is in use, and
        in a round in which an app does not evaluate.
        """
        if not self.tests_on_data:
            raise InputError(f"{type(self).__name__} calls losses, so set tests_on_data = True.")
        assert self._learner
        heard, losses = inbox.heard, np.full(len(inbox.senders), np.nan)
        if found := self._learner.losses(inbox.table, inbox.rows[heard], inbox.receivers[heard]):
            losses[heard] = np.where(np.isnan(found.each), np.inf, found.each)
        return losses


class CutOffKnownAttackers(Screen):
    """Leave out the messages of known attackers, from round `from_round` on."""

    name, status = "cut-off", MessageStatus.UNEXPECTED

    def __init__(self, agents: Sequence[int], from_round: int) -> None:
        self.agents, self.from_round = agents, from_round

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        return ~np.isin(inbox.senders, self.agents) | (round < self.from_round), None


class RandomLoss(Screen):
    """Simulate message loss: drop each message with probability `rate`."""

    name, status = "random-loss", MessageStatus.MISSED

    def __init__(self, rate: float, seed: int) -> None:
        self.rate, self.seed = rate, seed

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        chances = generator(self.seed, "drop", inbox.exchange - 1, round).random(
            inbox.edges.all_edges
        )
        return chances[inbox.edges.numbers] >= self.rate, None


class RejectInvalid(Screen):
    """Leave out messages that are misshapen, not finite, or too large in norm."""

    name, status = "sound", MessageStatus.INVALID

    def __init__(self, max_norm: float = 0) -> None:
        self.max_norm = max_norm

    def trust(self, inbox: Inbox, state: None, round: int) -> tuple[Any, None]:
        return is_valid_norm(inbox.norms, self.max_norm)[inbox.rows], None
