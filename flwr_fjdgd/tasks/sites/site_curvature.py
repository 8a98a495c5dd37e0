"""Linear solves with each site's curvature matrix, in the smaller of its rows and columns."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from flwr_fjdgd.core.graphs.graph import Indices

LEAST_HEIGHT = 16  # Padding to this many rows costs less than another group would.
SPARSE_SHARE = 0.1  # With fewer nonzero entries, as under one-hot encoding, skip the zeros.


class Designs:
    """The design matrices A of a group of sites, and the inverse of cAᵀA + K for a diagonal K.

    This base is for sites with more rows than columns.
    """

    def __init__(self, sites: Tensor, padded: Tensor) -> None:
        """`padded` is [sites, rows, side]."""
        self.sites, self.products = sites, padded.mT @ padded

    def largest_eigenvalues(self) -> Tensor:
        return torch.linalg.eigvalsh(self.products)[:, -1]

    def factor(self, curvatures: Tensor, ties: Tensor) -> Tensor:
        """Return what `solve` needs for each site's c, and K's diagonal as [side, 1]."""
        matrices = self.products * curvatures[:, None, None]
        matrices.diagonal(dim1=1, dim2=2).add_(ties.T)
        return _inverse(matrices)

    def solve(self, factor: Tensor, ties: Tensor, vectors: Tensor) -> Tensor:
        return (vectors.mT @ factor).mT

    def schur_complement(self, factor: Tensor, ties: Tensor) -> Tensor:
        return len(factor) * ties.flatten().diag() - ties * factor.sum(dim=0) * ties.T


class WideDesigns(Designs):
    """For sites with more columns than rows. By Woodbury's identity, with G = (I/c + AK⁻¹Aᵀ)⁻¹:

    (cAᵀA + K)⁻¹ = K⁻¹ − K⁻¹AᵀGAK⁻¹. All of K's entries but the last must be equal.
    """

    def __init__(self, sites: Tensor, padded: Tensor) -> None:
        self.sites, self._last = sites, padded[..., -1:].clone()  # It may be the intercept's.
        self.products = padded[..., :-1] @ padded[..., :-1].mT
        self._keep(padded)

    def _keep(self, padded: Tensor) -> None:
        self._rows = padded

    def _times(self, vectors: Tensor) -> Tensor:
        return (vectors.mT @ self._rows.mT).mT

    def _transposed_times(self, vectors: Tensor) -> Tensor:
        return (vectors.mT @ self._rows).mT

    def largest_eigenvalues(self) -> Tensor:
        return torch.linalg.eigvalsh(self.products + self._last * self._last.mT)[:, -1]

    def factor(self, curvatures: Tensor, ties: Tensor) -> Tensor:
        inner = (self.products / ties[0]).addcmul_(self._last / ties[-1], self._last.mT)
        inner.diagonal(dim1=1, dim2=2).add_(1 / curvatures[:, None])
        return _inverse(inner)

    def solve(self, factor: Tensor, ties: Tensor, vectors: Tensor) -> Tensor:
        along_rows = (self._times(vectors / ties).mT @ factor).mT
        return (vectors - self._transposed_times(along_rows)) / ties

    def schur_complement(self, factor: Tensor, ties: Tensor) -> Tensor:
        return self._rows.flatten(0, 1).T @ (factor @ self._rows).flatten(0, 1)


class SparseDesigns(WideDesigns):
    """Wide designs that are mostly zeros, as one block-diagonal sparse matrix."""

    def _keep(self, padded: Tensor) -> None:
        rows = self._stacked = sparse.csr_array(padded.flatten(0, 1).numpy())
        sites, height, side = padded.shape
        shifts = np.repeat(np.arange(sites * height) // height * side, np.diff(rows.indptr))
        parts = rows.data, rows.indices + shifts, rows.indptr
        self._blocks = sparse.csr_array(parts, (sites * height, sites * side))
        self._transposed = self._blocks.T

    def _times(self, vectors: Tensor) -> Tensor:
        return _by_site(self._blocks, vectors)

    def _transposed_times(self, vectors: Tensor) -> Tensor:
        return _by_site(self._transposed, vectors)

    def schur_complement(self, factor: Tensor, ties: Tensor) -> Tensor:
        spread = self._transposed_times(factor).mT.flatten(0, 1)
        return torch.from_numpy(self._stacked.T @ spread.numpy())


def _by_site(blocks: sparse.sparray, vectors: Tensor) -> Tensor:
    product = torch.from_numpy(blocks @ vectors.flatten(0, 1).numpy())
    return product.view(len(vectors), -1, vectors.shape[-1])


def _inverse(matrices: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(matrices))


def designs_of(design: sparse.csr_array, owners: Indices, sites: int) -> list[Designs]:
    """Return the sites' designs, in groups of similar height. `owners` has each row's site."""
    side, counts = design.shape[1], np.bincount(owners, minlength=sites)
    order, starts = np.argsort(owners, kind="stable"), counts.cumsum() - counts
    doubled = 2 ** np.ceil(np.log2(counts.clip(LEAST_HEIGHT))).astype(int)
    wide = SparseDesigns if design.nnz < SPARSE_SHARE * design.shape[0] * side else WideDesigns
    groups: list[Designs] = []
    for height in np.unique(doubled):
        members = np.flatnonzero(doubled == height)
        is_row = np.arange(counts[members].max(initial=1)) < counts[members, None]
        padded = np.zeros((*is_row.shape, side))
        site, row = is_row.nonzero()
        padded[is_row] = design[order[starts[members[site]] + row]].toarray()
        kind = Designs if is_row.shape[1] >= side else wide
        group = kind(torch.from_numpy(members), torch.from_numpy(padded))
        if groups and type(last := groups[-1]) is Designs:  # All taller ones are of that kind too.
            last.sites = torch.cat([last.sites, group.sites])
            last.products = torch.cat([last.products, group.products])
        else:
            groups.append(group)
    return groups


class TiedCurvature:
    """A solver for each site's linear system B + K: its curvature plus a diagonal penalty.

    B = cAᵀA, and K holds the ties, which pull a site's model toward the shared model z.
    """

    def __init__(self, groups: list[Designs], curvatures: Tensor, ties: Tensor) -> None:
        """Factor each site's system, with its c from `curvatures`. `ties` is K's diagonal."""
        self._ties = ties
        self._groups = [(each, each.factor(curvatures[each.sites], ties)) for each in groups]

    def solve(self, vectors: Tensor) -> Tensor:
        """Return (B + K)⁻¹v for each site's v: [sites, side, outputs]."""
        solved = vectors.new_empty(vectors.shape)
        for group, factor in self._groups:
            solved[group.sites] = group.solve(factor, self._ties, vectors[group.sites])
        return solved

    def schur_complement(self) -> Tensor:
        """Return Σ K − K(B + K)⁻¹K: the sites' curvature in z, once each has adapted to z."""
        parts = [group.schur_complement(factor, self._ties) for group, factor in self._groups]
        return torch.stack(parts).sum(dim=0)
