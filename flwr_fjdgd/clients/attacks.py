"""The built-in attacks."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flwr_fjdgd.clients.adversarial import AdversarialClient, View

JUST_INSIDE = 0.99


class Noise(AdversarialClient):
    """The paper's: add noise of variance min(η|x|, κ)."""

    def craft(self, models: Tensor) -> Tensor:
        variance = (self.settings.attack_eta * models.abs()).clamp(max=self.settings.attack_kappa)
        return models + variance.sqrt() * self.noise(models)


class SignFlip(AdversarialClient):
    def craft(self, models: Tensor) -> Tensor:
        return -models


class LabelFlip(AdversarialClient):
    """Train on the classes in reverse order, or on the negated target."""

    def poison(self, labels: Tensor, classes: int) -> Tensor:
        return classes - 1 - labels if classes else -labels


class NonFinite(AdversarialClient):
    """Send NaN, infinity and 1e30 in turn."""

    def craft(self, models: Tensor) -> Tensor:
        return torch.full_like(models, (torch.nan, torch.inf, 1e30)[self.round % 3])


class ALittleIsEnough(AdversarialClient):
    """Hide within the honest spread (Baruch, Baruch and Goldberg)."""

    def aim(self, view: View) -> Tensor:
        return view.mean - self.settings.attack_strength * view.deviation


class InnerProductManipulation(AdversarialClient):
    """Point against the honest mean (Xie, Koyejo and Gupta)."""

    def aim(self, view: View) -> Tensor:
        return -self.settings.attack_strength * view.mean


class Dissensus(AdversarialClient):
    """More than cancel the pull of the honest neighbors (He, Karimireddy and Jaggi)."""

    def aim(self, view: View) -> Tensor:
        return view.model - self.settings.attack_strength * view.pull / view.weight.clamp(min=1e-12)


class Adaptive(LabelFlip):
    """Push the honest models toward wrong labels, from just inside each target's threshold."""

    def aim(self, view: View) -> Tensor:
        width = view.mean.shape[1]
        honest = self.models.clone()
        honest[:, :width] = view.mean.mean(dim=0)
        (step,) = self.learner.steps([honest], self.round)
        harmful = -normalize(step[:, :width].mean(dim=0), dim=0)
        return view.center + JUST_INSIDE * view.radius * harmful


ATTACKS: dict[str, type[AdversarialClient]] = {
    "none": AdversarialClient,
    "noise": Noise,
    "sign-flip": SignFlip,
    "label-flip": LabelFlip,
    "alie": ALittleIsEnough,
    "ipm": InnerProductManipulation,
    "dissensus": Dissensus,
    "non-finite": NonFinite,
    "adaptive": Adaptive,
}
