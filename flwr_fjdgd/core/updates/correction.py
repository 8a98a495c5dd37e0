"""Corrected mixing: exact diffusion around whole rounds of training, damped.

On a sparse graph each agent's training drags its shared model z toward its own data (client drift),
and one exchange does not undo that. So each agent estimates its drift c and subtracts it. With T
for a round of training, β for the correction's rate and ℓ for a leak:

    s = T(z) − c,   z⁺ = Ws,   c⁺ = (1 − ℓ)c + β(s − z⁺),   from c = 0

Before it is used, c is clipped to a fraction of the agent's own step. Only s is sent. With
symmetric weights and no clipping the c sum to zero, so the mean moves as under FedAvg.
Its relatives are LED (Alghunaim), Scaffnew (Mishchenko et al.) and SCAFFOLD (Karimireddy et al.).
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.graphs.graph import Mask
from flwr_fjdgd.core.mixing.inbox import Inbox
from flwr_fjdgd.core.state import select

DRIFT_LEAK = 0.02  # ℓ. A lost message unbalances the c, and is forgotten at this rate.
# A true drift is no longer than the agent's own step. More than this share of that step is noise
# or an attacker's push, which c would otherwise add up.
MAX_DRIFT_SHARE = 0.8
MAX_PULL_FACTOR = 2.0  # The largest factor on present neighbors' pulls, to cover absent ones.


class Correction:
    """The base of client-drift corrections to outgoing messages. This base changes nothing."""

    state: Tensor | None = None

    def subtract(self, messages: Tensor, untrained: Tensor, absent: Mask | None) -> Tensor:
        """Return the corrected `messages`. `untrained` holds the models from before training."""
        return messages

    def discount(self, inbox: Inbox, is_stale: Mask) -> None:
        """Adjust for an exchange whose `is_stale` edges repeat absent neighbors' last messages."""

    def learn(self, mixed: Tensor, absent: Mask | None) -> None:
        """Update the drift estimate from the round's last mix."""


class DriftCorrection(Correction):
    """Estimate each agent's drift c toward its own data, and subtract c from messages."""

    state: Tensor  # c. Between `subtract` and `learn` it lacks only its last term, −βz⁺.

    def __init__(self, rate: float, is_trained: Tensor, agents: int) -> None:
        """Start each agent's drift estimate at zero. `rate` is the estimate's learning rate.

        `is_trained` is 1 for each column of a message that gradients train, and else 0.
        """
        self.rate, self._untrained = rate, (is_trained == 0).nonzero()[:, 0]
        self.state = is_trained.new_zeros(1).expand(agents, len(is_trained))

    def subtract(self, messages: Tensor, untrained: Tensor, absent: Mask | None) -> Tensor:
        steps = messages.clone()
        steps[:, : untrained.shape[1]] -= untrained
        longest = MAX_DRIFT_SHARE * self._where_trained(steps).norm(dim=1, keepdim=True)
        share = (longest / self.state.norm(dim=1, keepdim=True)).nan_to_num(0).clamp(max=1)
        drift = torch.mul(self.state, share, out=steps)
        sent = messages - drift
        self._where_trained(drift.mul_(1 - DRIFT_LEAK).add_(sent, alpha=self.rate))
        self.state = select(absent, self.state, drift)
        return sent

    def discount(self, inbox: Inbox, is_stale: Mask) -> None:
        """Keep stale messages out of the drift c, so that c learns from present neighbors alone.

        A stale message lags by everyone's progress, which is not drift. Its effect on the mix is
        canceled in c before `learn` runs.
        """
        edges = inbox.edges
        weights = inbox.weights * (inbox.heard & edges.is_neighbor)
        weights = weights if inbox.trust is None else weights * inbox.trust
        if not (weights * is_stale).any():
            return
        whole, present = edges.total(weights), edges.total(weights * ~is_stale)
        scale = np.minimum(whole / np.maximum(present, 1e-300), MAX_PULL_FACTOR)
        excess = (
            inbox.mix_by(weights * np.where(is_stale, 1, 1 - scale[inbox.receivers])) - inbox.own
        )
        excess = pad(excess, (0, self.state.shape[1] - excess.shape[1]))
        self.state = self._where_trained(self.state.add(excess, alpha=self.rate))

    def learn(self, mixed: Tensor, absent: Mask | None) -> None:
        drift = self._where_trained(self.state.add(mixed, alpha=-self.rate)).nan_to_num_(0, 0, 0)
        self.state = select(absent, self.state, drift)

    def _where_trained(self, rows: Tensor) -> Tensor:
        """Zero the columns that gradients do not train, in place."""
        return rows.index_fill_(1, self._untrained, 0)
