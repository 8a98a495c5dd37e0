"""Losses on outputs [..., outputs, samples] and targets [..., samples].

Samples come last because the reductions over a few outputs then run on whole vectors.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from flwr_fjdgd.core.updates.rules import blend


class Objective:
    """A loss function, with its gradient, its curvature and its prediction rule."""

    curvature: float  # An upper bound on the loss's second derivative in the outputs.

    def curvature_at(self, targets: Tensor) -> Tensor:
        """Return the loss's curvature, or a bound on it, where the model predicts `targets`."""
        return torch.full_like(targets, self.curvature, dtype=torch.float64)

    def curvature_bound(self, greatest_targets: Tensor) -> Tensor:
        """Return a bound on the loss's curvature while fitting targets up to `greatest_targets`."""
        return self.curvature_at(greatest_targets)

    def encode(self, targets: Tensor, dtype: torch.dtype) -> Tensor:
        """Return targets in the form that `residual` is fastest with."""
        return targets.to(dtype)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    def residual(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return ∂loss/∂outputs. It may overwrite the outputs."""
        raise NotImplementedError

    def predict(self, outputs: Tensor) -> Tensor:
        raise NotImplementedError

    def score(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return each sample's score: 1 if its class is right, or minus its squared error."""
        return (self.predict(outputs) == targets).to(outputs.dtype)

    def blend_probabilities(self, local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
        """Blend the `local` and `shared` models' outputs, with the weights λ and 1 − λ.

        A classifier blends the class probabilities, and returns the result as logits.
        """
        return blend(local, shared, stubbornness)


class Softmax(Objective):
    curvature = 1 / 2

    def encode(self, targets: Tensor, dtype: torch.dtype) -> Tensor:
        return targets

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -outputs.log_softmax(dim=-2).gather(-2, _index(outputs, targets)).squeeze(-2)

    def residual(self, outputs: Tensor, targets: Tensor) -> Tensor:
        index = _index(outputs, targets)
        # In place and in base 2, this takes half the time of torch's softmax.
        outputs.sub_(outputs.amax(dim=-2, keepdim=True)).mul_(1 / math.log(2)).exp2_()
        outputs.div_(outputs.sum(dim=-2, keepdim=True))
        return outputs.scatter_add_(-2, index, outputs.new_full(index.shape, -1))

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.max(dim=-2).indices

    def blend_probabilities(self, local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
        return _log_blend(local.log_softmax(dim=-2), shared.log_softmax(dim=-2), stubbornness)


class Logistic(Objective):
    """Binary cross-entropy on a single logit, that of class 1."""

    curvature = 1 / 4

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return softplus(outputs.squeeze(-2) * (1 - 2 * targets))

    def residual(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.sigmoid_().sub_(targets.unsqueeze(-2))

    def predict(self, outputs: Tensor) -> Tensor:
        return (outputs.squeeze(-2) > 0).long()

    def blend_probabilities(self, local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
        positive = _log_blend(logsigmoid(local), logsigmoid(shared), stubbornness)
        return positive - _log_blend(logsigmoid(-local), logsigmoid(-shared), stubbornness)


class Squared(Objective):
    """Half the squared error."""

    curvature = 1.0

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (self.predict(outputs) - targets).square() / 2

    def residual(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.sub_(targets.unsqueeze(-2))

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.squeeze(-2)

    def score(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -2 * self.loss(outputs, targets)


class Poisson(Objective):
    """Half the Poisson deviance. An output is the logarithm of the expected count."""

    HEADROOM = 2.0  # The curvature is the prediction, which may exceed the greatest count.

    def curvature_at(self, targets: Tensor) -> Tensor:
        return targets.double()

    def curvature_bound(self, greatest_targets: Tensor) -> Tensor:
        return self.HEADROOM * greatest_targets.double().clamp(min=1)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        logs = outputs.squeeze(-2)
        return logs.exp() - targets * (1 + logs) + targets.xlogy(targets)

    def residual(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return outputs.exp_().sub_(targets.unsqueeze(-2))

    def predict(self, outputs: Tensor) -> Tensor:
        return outputs.squeeze(-2).exp()

    def score(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -(self.predict(outputs) - targets).square()

    def blend_probabilities(self, local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
        """Return the logarithm of the expected count under the mixture of the two models."""
        return _log_blend(local, shared, stubbornness)


def objective_for(classes: int, outputs: int, target: str) -> Objective:
    if not classes:
        return Poisson() if target == "count" else Squared()
    return Logistic() if outputs == 1 else Softmax()


def _index(outputs: Tensor, targets: Tensor) -> Tensor:
    return targets.unsqueeze(-2).expand(*outputs.shape[:-2], 1, -1)


def _log_blend(local: Tensor, shared: Tensor, stubbornness: Tensor) -> Tensor:
    return torch.logaddexp(local + stubbornness.log(), shared + (-stubbornness).log1p())
