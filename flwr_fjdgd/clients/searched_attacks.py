"""Attacks that try their messages on the defense in use before they send them."""

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor
from torch.nn.functional import normalize

from flwr_fjdgd.clients.adversarial import AdversarialClient, View
from flwr_fjdgd.clients.attacks import LabelFlip, toward_own_labels, with_classes_rotated

STRENGTHS = (0.05, 0.25, 1.0, 4.0, 16.0)
SEARCH_EVERY = 10  # Rounds.


class Searched(AdversarialClient):
    """The base of attacks that search for their strength (Gaucher, Dieuleveut and Hendrikx).

    Each honest agent is sent its own message plus ζ times `direction`. The strength ζ is the
    candidate that moves the honest agents' aggregates farthest in a simulated exchange.
    """

    saved = ("strength",)
    strength = 0.0

    def direction(self, view: View) -> Tensor:
        raise NotImplementedError

    def aim(self, view: View) -> Tensor:
        direction = self.direction(view)
        if self.round % SEARCH_EVERY == 1 or not self.strength:
            unharmed = view.model + view.pull
            harms = [
                (view.trial(view.model + each * direction).mixed - unharmed).norm()
                for each in STRENGTHS
            ]
            self.strength = STRENGTHS[int(torch.stack(harms).argmax())]
        return view.model + self.strength * direction


class SearchedDeviation(Searched):
    def direction(self, view: View) -> Tensor:
        return view.deviation


class SearchedMean(Searched):
    def direction(self, view: View) -> Tensor:
        return -view.mean


class SearchedDissensus(Searched):
    def direction(self, view: View) -> Tensor:
        return -view.pull


class SpectralHeterogeneity(Searched):
    """Push the honest agents apart along their graph's Fiedler vector, where mixing is slowest."""

    _fiedler: Tensor | None = None

    def direction(self, view: View) -> Tensor:
        if self._fiedler is None:
            vectors = np.linalg.eigh(csgraph.laplacian(csr_array(view.graph)).toarray())[1]
            # On a graph in pieces the first vector need not be the constant one.
            centered = vectors[:, :2] - vectors[:, :2].mean(axis=0)
            vector = centered[:, np.linalg.norm(centered, axis=0).argmax()]
            self._fiedler = normalize(view.model.new_tensor(vector), dim=0)
        return self._fiedler.outer(self._fiedler @ view.model)


class Stealth(LabelFlip):
    """Push honest models toward wrong labels, as hard as each target's defense lets through.

    The push is a multiple of the target's largest step. The attack simulates the defense to tune
    that multiple, so it backs off before it is rejected, and returns when trust recovers.
    """

    saved = ("strengths", "longest_step")
    strengths: Tensor | None = None
    longest_step: Tensor | None = None

    def direction(self, view: View) -> Tensor:
        return toward_own_labels(self, view)

    def aim(self, view: View) -> Tensor:
        step = (view.model - view.center).norm(dim=1, keepdim=True)
        self.longest_step = step if self.longest_step is None else step.maximum(self.longest_step)
        strengths = torch.ones_like(step) if self.strengths is None else self.strengths
        push = self.longest_step * normalize(self.direction(view), dim=-1)
        if self.round % 4 == 0:
            less, same, more = (
                factor * view.trial(view.center + factor * strengths * push, repeats=2).trust
                for factor in (0.8, 1.0, 1.25)
            )
            factor = torch.where(
                less >= 0.98 * same, 0.8, torch.where(more > 1.05 * same, 1.25, 1.0)
            )
            strengths = (strengths * factor).clamp(0.05, 50)
        self.strengths = strengths
        return view.center + strengths * push


class StealthRotation(Stealth):
    """A `Stealth` attack toward the target's own model with its classes rotated."""

    poison = AdversarialClient.poison

    def direction(self, view: View) -> Tensor:
        return with_classes_rotated(self, view.model) - view.model


class StealthOneClass(Stealth):
    """A `Stealth` attack toward predicting the first class for every sample.

    An agent that lacks that class cannot see the harm in a test among its own classes.
    """

    def poison(self, labels: Tensor, classes: int) -> Tensor:
        return torch.zeros_like(labels)
