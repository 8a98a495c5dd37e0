"""Many sites' linear models as one sparse product, so that their sizes need not be alike."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.tasks.models import Model

MOST_NUMBERS = 200_000_000  # In the sites' Gram matrices.


class Rows(NamedTuple):
    features: Tensor
    targets: Tensor
    sites: Tensor

    def take(self, chosen: Tensor) -> "Rows":
        return Rows(*(each[chosen] for each in self))


class SiteLosses:
    """Each site's loss, summed over its rows. Its bound B is Böhning's: curvature · AᵀA."""

    def __init__(self, model: Model, rows: Rows, sites: int) -> None:
        features, has_bias = rows.features.double().numpy(force=True), model.options.bias
        self.sites, self.outputs = sites, model.width
        self.side = features.shape[1] + has_bias
        if sites * self.side**2 > MOST_NUMBERS:
            raise InputError(
                f"{sites:,} sites with {self.side:,} features are too many for mixed-effects. "
                "Ignore the columns with the most categories, or use algorithm=fj-dgd-2."
            )
        self.objective, self.targets = model.objective, rows.targets.cpu()
        self.rows = torch.bincount(rows.sites, minlength=sites).double()[:, None]
        self._design = sparse.csr_array(
            np.pad(features, ((0, 0), (0, has_bias)), constant_values=1)
        )
        # Row r has its features in the columns of its own site.
        data, columns, starts = self._design.data, self._design.indices, self._design.indptr
        columns = columns + np.repeat(rows.sites.numpy() * self.side, np.diff(starts))
        self._blocks = sparse.csr_array((data, columns, starts), (len(features), sites * self.side))
        # A model's row has each output's slopes, and then the intercepts.
        slopes = self.outputs * features.shape[1]
        places = torch.arange(model.layout.size)
        self._places = torch.cat(
            [places[:slopes].view(self.outputs, -1).T.flatten(), places[slopes:]]
        )
        self.is_intercept = places >= slopes
        self._inverse: tuple[Tensor, Tensor] | None = None

    @cached_property
    def bound(self) -> Tensor:
        """[sites, side, side], the same for each output."""
        grams = (self._blocks.T @ self._design).toarray().reshape(self.sites, self.side, self.side)
        return self.objective.curvature * torch.from_numpy(grams)

    @cached_property
    def curvature(self) -> Tensor:
        return torch.linalg.eigvalsh(self.bound)[:, -1:]

    def matrices(self, models: Tensor) -> Tensor:
        """From [sites, parameters] to [sites, side, outputs]."""
        return models[:, self._places].view(len(models), self.side, self.outputs)

    def flat(self, matrices: Tensor) -> Tensor:
        models = matrices.new_empty(len(matrices), len(self._places))
        return models.index_copy_(1, self._places, matrices.flatten(1))

    def forward(self, matrices: Tensor) -> Tensor:
        """Return [outputs, rows]."""
        return torch.from_numpy(self._blocks @ matrices.reshape(-1, self.outputs).numpy()).T

    def backward(self, slopes: Tensor) -> Tensor:
        return torch.from_numpy(self._blocks.T @ slopes.T.numpy()).view(self.sites, self.side, -1)

    def residual(self, outputs: Tensor) -> Tensor:
        return self.objective.residual(outputs.clone(), self.targets)

    def gradient(self, models: Tensor) -> Tensor:
        return self.flat(self.backward(self.residual(self.forward(self.matrices(models)))))

    def divide(self, vectors: Tensor, ties: Tensor) -> Tensor:
        if self._inverse is None or not self._inverse[0].equal(ties):
            diagonal = self.matrices(ties[None])[0, :, 0].diag()
            self._inverse = ties, torch.linalg.inv(self.bound + diagonal)
        return self.flat(self._inverse[1] @ self.matrices(vectors))
