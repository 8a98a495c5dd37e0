"""Linear solves with each site's curvature matrix, in the smaller of its rows and columns."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices

LEAST_HEIGHT = 16  # Padding to this many rows costs less than another group would.


class Roots(NamedTuple):
    """Factors R with RᵀR = AᵀA for a group of sites, where A is a site's design matrix.

    All factors of a group are padded to one height.
    """

    sites: Tensor
    roots: Tensor  # [sites, height, side]
    products: Tensor  # RRᵀ without R's last column, which may be the intercept's.


def roots_of(design: sparse.csr_array, owners: Indices, sites: int) -> list[Roots]:
    """Return a square root R of each site's Gram matrix, grouped by R's number of rows.

    `owners` has each row's site. R is the site's rows themselves, or their QR factor if there
    are more rows than columns.
    """
    side, counts = design.shape[1], np.bincount(owners, minlength=sites)
    order, starts = np.argsort(owners, kind="stable"), counts.cumsum() - counts
    doubled = 2 ** np.ceil(np.log2(counts.clip(LEAST_HEIGHT))).astype(int)
    groups = []
    for height in np.unique(doubled):
        members = np.flatnonzero(doubled == height)
        is_row = np.arange(counts[members].max(initial=1)) < counts[members, None]
        padded = np.zeros((*is_row.shape, side))
        site, row = is_row.nonzero()
        padded[is_row] = design[order[starts[members[site]] + row]].toarray()
        roots = torch.from_numpy(padded)
        if roots.shape[1] > side:
            roots = torch.linalg.qr(roots, mode="r").R
        groups.append(Roots(torch.from_numpy(members), roots, roots[..., :-1] @ roots[..., :-1].mT))
    alike = (
        [g for g in groups if g.roots.shape[1] == h] for h in {g.roots.shape[1] for g in groups}
    )
    return [Roots(*map(torch.cat, zip(*each, strict=True))) for each in alike]


class TiedCurvature:
    """A solver for each site's linear system B + K: its curvature plus a diagonal penalty.

    B = c·RᵀR, and K holds the ties, which pull a site's model toward the shared model z. By
    Woodbury's identity, with LLᵀ = I/c + RK⁻¹Rᵀ:

    (B + K)⁻¹ = K⁻¹ − K⁻¹Rᵀ(LLᵀ)⁻¹RK⁻¹.
    """

    def __init__(self, groups: list[Roots], curvatures: Tensor, ties: Tensor) -> None:
        """Factor each site's system, with its c from `curvatures`.

        `ties` is K's diagonal as [side, 1]. All its entries but the last must be equal.
        """
        self._ties, self._groups = ties, []
        for sites, roots, products in groups:
            last, identity = roots[..., -1:], torch.eye(roots.shape[1], dtype=roots.dtype)
            inner = (products / ties[0]).addcmul_(last / ties[-1], last.mT)
            inner.diagonal(dim1=1, dim2=2).add_(1 / curvatures[sites, None])
            inverse = torch.linalg.solve_triangular(
                torch.linalg.cholesky(inner), identity, upper=False
            )
            self._groups.append((sites, roots, inverse))

    def solve(self, vectors: Tensor) -> Tensor:
        """Return (B + K)⁻¹v for each site's v: [sites, side, outputs]."""
        scaled, along_rows = (vectors / self._ties).mT, torch.empty_like(vectors).mT
        for sites, roots, inverse in self._groups:
            along_rows[sites] = scaled[sites] @ roots.mT @ inverse.mT @ inverse @ roots
        return (vectors - along_rows.mT) / self._ties

    def schur_complement(self) -> Tensor:
        """Return Σ K − K(B + K)⁻¹K: the sites' curvature in z, once each has adapted to z."""
        stacked = torch.cat([(inverse @ roots).flatten(0, 1) for _, roots, inverse in self._groups])
        return stacked.T @ stacked
