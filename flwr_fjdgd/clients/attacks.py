"""The built-in attacks."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from flwr_fjdgd.clients.adversarial import AdversarialClient, View

JUST_INSIDE = 0.99
SCALING_FACTOR = 10


class Noise(AdversarialClient):
    """Add Gaussian noise of variance min(η|x|, κ) to each parameter x, as in the FJ-DGD paper."""

    reads = ("attack_eta", "attack_kappa")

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


class Zeros(AdversarialClient):
    def craft(self, models: Tensor) -> Tensor:
        return torch.zeros_like(models)


class Constant(AdversarialClient):
    """Send a model whose every entry is the attack's strength."""

    reads = ("attack_strength",)

    def craft(self, models: Tensor) -> Tensor:
        return torch.full_like(models, self.settings.attack_strength)


class Scaling(AdversarialClient):
    def craft(self, models: Tensor) -> Tensor:
        return SCALING_FACTOR * models


class PermuteClasses(AdversarialClient):
    """Send a model whose output classes are shifted cyclically by one."""

    def craft(self, models: Tensor) -> Tensor:
        return with_classes_rotated(self, models)


class Backdoor(AdversarialClient):
    """Train on samples that carry a trigger and the first class's label."""

    plants_backdoor = True


class Mimic(AdversarialClient):
    """Make all attackers copy one honest agent, to overweight it (Karimireddy, He and Jaggi)."""

    def aim(self, view: View) -> Tensor:
        return view.model[:1].expand_as(view.model)


class NonFinite(AdversarialClient):
    """Send NaN, infinity and 1e30 in turn."""

    def craft(self, models: Tensor) -> Tensor:
        return torch.full_like(models, (torch.nan, torch.inf, 1e30)[self.round % 3])


class ALittleIsEnough(AdversarialClient):
    """Hide within the honest spread: send the mean less a multiple of the standard deviation.

    The attack is from Baruch, Baruch and Goldberg.
    """

    reads = ("attack_strength",)

    def aim(self, view: View) -> Tensor:
        return view.mean - self.settings.attack_strength * view.deviation


class InnerProductManipulation(AdversarialClient):
    """Send a negative multiple of the honest mean (Xie, Koyejo and Gupta)."""

    reads = ("attack_strength",)

    def aim(self, view: View) -> Tensor:
        return -self.settings.attack_strength * view.mean


class Dissensus(AdversarialClient):
    """Cancel or reverse the pull of each target's honest neighbors (He, Karimireddy and Jaggi)."""

    reads = ("attack_strength",)

    def aim(self, view: View) -> Tensor:
        return view.model - self.settings.attack_strength * view.pull / view.weight.clamp(min=1e-12)


class Adaptive(LabelFlip):
    """Push honest models toward wrong labels, from just inside each defense's acceptance radius."""

    def aim(self, view: View) -> Tensor:
        harmful = normalize(toward_own_labels(self, view), dim=0)
        return view.center + JUST_INSIDE * view.radius * harmful


def toward_own_labels(attack: AdversarialClient, view: View) -> Tensor:
    """Return the direction in which training on the poisoned labels moves the honest mean."""
    width, honest = view.mean.shape[1], attack.models.clone()
    honest[:, :width] = view.mean.mean(dim=0)
    (step,) = attack.learner.steps([honest], attack.round)
    return -step[:, :width].mean(dim=0)


def with_classes_rotated(attack: AdversarialClient, models: Tensor) -> Tensor:
    """Return the models with their output classes shifted cyclically by one.

    This rolls the rows of the last matrix and of the tensors after it. A single output is negated.
    """
    layout, rotated = attack.learner.layout, models.clone()
    keys = layout.public_keys
    parts = dict(zip(keys, rotated.split([layout.sizes[key] for key in keys], dim=1), strict=True))
    last = max((at for at, key in enumerate(keys) if len(layout.shapes[key]) > 1), default=0)
    for key in keys[last:]:
        rows = parts[key].unflatten(1, ((layout.shapes[key] or (1,))[0], -1))
        rows.copy_(rows.roll(1, dims=1) if rows.shape[1] > 1 else -rows)
    return rotated
