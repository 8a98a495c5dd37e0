"""The losses of many sites' linear models, as one sparse product that allows unequal sizes."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.sites.site_curvature import (
    Designs,
    TiedCurvature,
    designs_of,
    largest_eigenvalues,
)

# Size limits, since tuning factorizes a features × features matrix dozens of times.
MOST_FEATURES, MOST_NUMBERS = 2_000, 200_000_000


class SiteRows(NamedTuple):
    """Encoded table rows, each with the index of its site."""

    features: Tensor
    targets: Tensor
    sites: Tensor

    def take(self, chosen: Tensor) -> "SiteRows":
        return SiteRows(*(each[chosen] for each in self))


def check_size(sites: int, features: int) -> None:
    """Refuse a table that is too wide for a mixed-effects model."""
    if features > MOST_FEATURES and sites * features**2 > MOST_NUMBERS:
        raise InputError(
            f"{features:,} features are too many for a mixed-effects model of {sites:,} sites. "
            f"Ignore columns until at most {MOST_FEATURES:,} are left, counting each category, or "
            "train with `fjdgd run --set dataset=TABLE --set algorithm=fj-dgd-2`."
        )


class SiteLosses:
    """Each site's summed loss, with B = curvature · AᵀA in place of its Hessian.

    A is the site's design matrix. A site's model is a matrix [side, outputs] of the slopes and then
    the intercepts, so `side` is the number of features, plus 1 if there is an intercept.
    """

    def __init__(self, model: Model, rows: SiteRows, sites: int) -> None:
        features, has_bias = rows.features.double().numpy(force=True), model.options.bias
        check_size(sites, features.shape[1])
        self.sites, self.outputs, self.owners = sites, model.width, rows.sites
        self.side = features.shape[1] + has_bias
        self.objective, self.targets = model.objective, rows.targets.cpu()
        self.rows = torch.bincount(rows.sites, minlength=sites).double()[:, None]
        self._design = sparse.csr_array(
            np.pad(features, ((0, 0), (0, has_bias)), constant_values=1)
        )
        # Row r has its features in the columns of its own site.
        data, columns, starts = self._design.data, self._design.indices, self._design.indptr
        columns = columns + np.repeat(rows.sites.numpy() * self.side, np.diff(starts))
        self._blocks = sparse.csr_array((data, columns, starts), (len(features), sites * self.side))
        self._transposed = self._blocks.T
        # A model's row has each output's slopes, and then the intercepts.
        slopes = self.outputs * features.shape[1]
        places = torch.arange(model.layout.size)
        self._places = torch.cat(
            [places[:slopes].view(self.outputs, -1).T.flatten(), places[slopes:]]
        )
        self.is_intercept = places >= slopes
        self._in_use = WeakValueDictionary[tuple[float, float], TiedCurvature]()  # By their ties.
        self._bound: tuple[Tensor, TiedCurvature] | None = None

    @cached_property
    def designs(self) -> list[Designs]:
        return designs_of(self._design, self.owners.numpy(), self.sites)

    @cached_property
    def _site_targets(self) -> tuple[Tensor, Tensor]:
        """Each site's mean and largest target, as if the site had one more row with target 1."""
        ones, targets = self.rows.new_ones(self.sites), self.targets.double()
        mean, most = (ones.scatter_reduce(0, self.owners, targets, r) for r in ("mean", "amax"))
        return mean, most

    def tied(self, ties: Tensor) -> TiedCurvature:
        """Return a solver for B + diag(ties), with the curvature at each site's mean target.

        `ties` is [side, 1].
        """
        if not (found := self._in_use.get(key := (float(ties[0]), float(ties[-1])))):
            curvatures = self.objective.curvature_at(self._site_targets[0])
            found = self._in_use[key] = TiedCurvature(self.designs, curvatures, ties)
        return found

    @cached_property
    def curvature(self) -> Tensor:
        """The largest eigenvalue of each site's B, at the loss's curvature bound: [sites, 1]."""
        largest = largest_eigenvalues(self._design, self.owners.numpy(), self.sites)
        return (largest * self.objective.curvature_bound(self._site_targets[1]))[:, None]

    def divide(self, vectors: Tensor, ties: Tensor) -> Tensor:
        if self._bound is None or not self._bound[0].equal(ties):
            most = self.objective.curvature_bound(self._site_targets[1])
            self._bound = ties, TiedCurvature(self.designs, most, self.column(ties))
        return self.flat(self._bound[1].solve(self.matrices(vectors)))

    def matrices(self, models: Tensor) -> Tensor:
        """Reshape flat models [sites, parameters] to matrices [sites, side, outputs]."""
        return models[:, self._places].view(len(models), self.side, self.outputs)

    def column(self, values: Tensor) -> Tensor:
        """Return per-parameter `values` as a column with an entry for each feature and intercept.

        The values must be the same for all of the model's outputs.
        """
        return self.matrices(values[None])[0, :, :1]

    def flat(self, matrices: Tensor) -> Tensor:
        models = matrices.new_empty(len(matrices), len(self._places))
        return models.index_copy_(1, self._places, matrices.flatten(1))

    def forward(self, matrices: Tensor) -> Tensor:
        """Return each row's outputs under its own site's model, as [outputs, rows]."""
        return torch.from_numpy(self._blocks @ matrices.reshape(-1, self.outputs).numpy()).T

    def backward(self, slopes: Tensor) -> Tensor:
        return torch.from_numpy(self._transposed @ slopes.T.numpy()).view(self.sites, self.side, -1)

    def each_loss(self, outputs: Tensor) -> Tensor:
        return self.objective.loss(outputs, self.targets)

    def residual(self, outputs: Tensor) -> Tensor:
        return self.objective.residual(outputs.clone(), self.targets)

    def gradient(self, models: Tensor) -> Tensor:
        return self.flat(self.backward(self.residual(self.forward(self.matrices(models)))))
