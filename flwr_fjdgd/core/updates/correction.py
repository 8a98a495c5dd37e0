"""Corrected mixing: exact diffusion around whole rounds of training, damped.

On a sparse graph each agent's training drags its shared model toward its own data, and one exchange
does not undo that. So each agent learns its drag c and takes it off. With T for training:

    s = T(z) − c,   z⁺ = Ws,   c⁺ = (1 − ℓ)c + β(s − z⁺),   from c = 0

Before it is used, c is shortened to the agent's own step. Only s is sent. With symmetric weights
the c otherwise sum to zero, so the mean moves as under FedAvg.
Its relatives are LED (Alghunaim), Scaffnew (Mishchenko et al.) and SCAFFOLD (Karimireddy et al.).
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.graphs.network import Mask
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.core.state import select

LEAK = 0.02  # ℓ. A lost message unbalances the c, and is forgotten at this rate.
# A true drag is no longer than the agent's own step. More than this share of that step is noise
# or an attacker's push, which c would otherwise add up.
LONGEST = 0.8
MOST_STANDING_IN = 2.0  # A present neighbor's pull counts for absent ones, up to so many times.


class Correction:
    """The stage between a rule's message and the encoder. This one leaves the message as it is."""

    state: Tensor | None = None

    def subtract(self, messages: Tensor, untrained: Tensor, absent: Mask | None) -> Tensor:
        """Return what to send in place of a round's messages, which were `untrained` before it."""
        return messages

    def discount(self, inbox: Inbox, is_stale: Mask) -> None:
        """Take in an exchange in which these edges carry an absent neighbor's last message."""

    def learn(self, mixed: Tensor, absent: Mask | None) -> None:
        """Take in the round's last mix."""


class DragCorrection(Correction):
    state: Tensor  # c. Between `subtract` and `learn` it lacks only its last term, −βz⁺.

    def __init__(self, rate: float, is_trained: Tensor, agents: int) -> None:
        """`is_trained` is 1 for each column of a message that gradients train, and else 0."""
        self.rate, self._untrained = rate, (is_trained == 0).nonzero()[:, 0]
        self.state = is_trained.new_zeros(1).expand(agents, len(is_trained))

    def subtract(self, messages: Tensor, untrained: Tensor, absent: Mask | None) -> Tensor:
        steps = messages.clone()
        steps[:, : untrained.shape[1]] -= untrained
        longest = LONGEST * self._where_trained(steps).norm(dim=1, keepdim=True)
        share = (longest / self.state.norm(dim=1, keepdim=True)).nan_to_num(0).clamp(max=1)
        drag = torch.mul(self.state, share, out=steps)
        sent = messages - drag
        self._where_trained(drag.mul_(1 - LEAK).add_(sent, alpha=self.rate))
        self.state = select(absent, self.state, drag)
        return sent

    def discount(self, inbox: Inbox, is_stale: Mask) -> None:
        """An old message lags by everyone's progress, which is no drag. So c learns from the
        present neighbors alone, and the rest of this mix is taken out of it in advance."""
        edges = inbox.edges
        weights = inbox.weights * (inbox.heard & edges.is_neighbor)
        weights = weights if inbox.trust is None else weights * inbox.trust
        if not (weights * is_stale).any():
            return
        whole, present = edges.total(weights), edges.total(weights * ~is_stale)
        scale = np.minimum(whole / np.maximum(present, 1e-300), MOST_STANDING_IN)
        excess = (
            inbox.mix_by(weights * np.where(is_stale, 1, 1 - scale[inbox.receivers])) - inbox.own
        )
        excess = pad(excess, (0, self.state.shape[1] - excess.shape[1]))
        self.state = self._where_trained(self.state.add(excess, alpha=self.rate))

    def learn(self, mixed: Tensor, absent: Mask | None) -> None:
        drag = self._where_trained(self.state.add(mixed, alpha=-self.rate)).nan_to_num_(0, 0, 0)
        self.state = select(absent, self.state, drag)

    def _where_trained(self, rows: Tensor) -> Tensor:
        """Zero the other columns, in place."""
        return rows.index_fill_(1, self._untrained, 0)
