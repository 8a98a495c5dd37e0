"""Cross-validation folds, and the losses on the rows outside given folds."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.randomness import generator
from flwr_fjdgd.tasks.data.partitions import places_of
from flwr_fjdgd.tasks.modeling.models import Model
from flwr_fjdgd.tasks.sites.site_losses import SiteLosses, SiteRows
from flwr_fjdgd.tuning.sums import Procedure, totals

FOLDS = 5


class Folds:
    """The cross-validation folds of a block of sites, with each site's rows split evenly.

    Subtracting sums over different folds reveals the sum over one. So a site puts no fewer than
    `least_rows` rows into a fold, and a small site uses fewer folds.
    """

    def __init__(
        self,
        model: Model,
        rows: SiteRows,
        names: Sequence[str],
        seed: int,
        least_rows: int = 1,
        subjects: Indices | None = None,
    ) -> None:
        """Assign each site's rows to folds at random.

        `names` are the block's sites, and `rows` must be sorted by site. The rows of one of the
        `subjects` go into one fold.
        """
        self.model, self.rows, self.sites = model, rows, len(names)
        self.counts = torch.bincount(rows.sites, minlength=len(names))
        self.has_subjects, dealt, firsts = subjects is not None, [], []
        for name, own in zip(
            names, torch.arange(len(rows.sites)).split(self.counts.tolist()), strict=True
        ):
            codes = own.numpy() if subjects is None else subjects[own.numpy()]
            _, first, owners = np.unique(codes, return_index=True, return_inverse=True)
            firsts.append(own[first[owners]])
            random, used = (
                generator(seed, "folds", name),
                min(FOLDS, max(1, len(first) // least_rows)),
            )
            folds = (random.permutation(len(first)) % used + random.integers(FOLDS))[owners]
            if least_rows == 1 and (is_roaming := codes < 0).any():
                folds[is_roaming] = FOLDS * places_of(codes, seed, "folds", name)[is_roaming]
            dealt.append(folds)
        self.firsts = torch.cat(firsts)  # For each row, the first one of its subject.
        self.subjects = torch.bincount(rows.sites[self.firsts.unique()], minlength=len(names))
        self.fold = torch.from_numpy(np.concatenate(dealt) % FOLDS)
        self.held = [self._losses(self.fold == fold) for fold in range(FOLDS)]
        self._without: dict[tuple[int, ...], SiteLosses] = {}

    def count_all(self) -> Procedure[None]:
        """Count the sites and each fold's rows over all nodes, and store the totals."""
        own = torch.bincount(self.fold, minlength=FOLDS).double()
        rows, sites = yield from totals(own, own.new_tensor(self.sites))
        self._all_rows, self.all_sites = rows.tolist(), int(sites)

    def rows_without(self, *folds: int) -> float:
        """Return the number of rows, in all blocks, that are in none of these folds."""
        return float(sum(n for fold, n in enumerate(self._all_rows) if fold not in folds))

    def without(self, *folds: int) -> SiteLosses:
        """Return the losses of this block's rows that are in none of these folds."""
        if folds not in self._without:
            self._without[folds] = self._losses(~torch.isin(self.fold, torch.tensor(folds)))
        return self._without[folds]

    def _losses(self, chosen: Tensor) -> SiteLosses:
        return SiteLosses(self.model, self.rows.take(chosen), self.sites)
