"""Linear solves with each site's curvature matrix, in the form that its design allows."""

from collections.abc import Iterator
from typing import Any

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

    def __init__(self, sites: Tensor, products: Tensor) -> None:
        """`products` has each site's AᵀA."""
        self.sites, self.products = sites, products

    def factor(self, curvatures: Tensor, ties: Tensor) -> Any:
        """Return what `solve` needs for each site's c, and K's diagonal as [side, 1]."""
        matrices = self.products * curvatures[:, None, None]
        matrices.diagonal(dim1=1, dim2=2).add_(ties.T)
        return _inverse(matrices)

    def solve(self, factor: Any, ties: Tensor, vectors: Tensor) -> Tensor:
        return (vectors.mT @ factor).mT

    def schur_complement(self, factor: Any, ties: Tensor) -> Tensor:
        return len(self.sites) * ties.flatten().diag() - ties * self._summed(factor) * ties.T

    def _summed(self, factor: Any) -> Tensor:
        return factor.sum(dim=0)


class OneHotDesigns(Designs):
    """For designs whose columns are mostly the categories of one variable.

    Their block of AᵀA is diagonal. So the inverse is W + UᵀU, with a diagonal W and a row of U for
    each of the other columns.
    """

    def __init__(self, one_hot: range, sites: Tensor, products: Tensor, squares: Tensor) -> None:
        """Of each site's AᵀA, `products` has the other columns, and `squares` the diagonal."""
        self.sites, self.products, self._squares = sites, products, squares
        self._is_other = torch.ones(self.products.shape[1], dtype=torch.bool)
        self._is_other[one_hot.start : one_hot.stop] = False

    def factor(self, curvatures: Tensor, ties: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = (~self._is_other / (curvatures[:, None] * self._squares + ties.T))[:, None]
        products = curvatures[:, None, None] * self.products
        eliminating = -diagonal * products.mT
        eliminating[:, :, self._is_other] = torch.eye(products.shape[2], dtype=products.dtype)
        root = torch.linalg.cholesky(eliminating @ products + ties[self._is_other, 0].diag())
        return diagonal.mT, torch.linalg.solve_triangular(root, eliminating, upper=False)

    def solve(self, factor: tuple[Tensor, Tensor], ties: Tensor, vectors: Tensor) -> Tensor:
        diagonal, rows = factor
        return (diagonal * vectors).baddbmm_(rows.mT, rows @ vectors)

    def _summed(self, factor: tuple[Tensor, Tensor]) -> Tensor:
        diagonal, rows = factor
        return diagonal.sum(dim=0).flatten().diag() + rows.flatten(0, 1).T @ rows.flatten(0, 1)


class WideDesigns(Designs):
    """For sites with more columns than rows. By Woodbury's identity, with G = (I/c + AK⁻¹Aᵀ)⁻¹:

    (cAᵀA + K)⁻¹ = K⁻¹ − K⁻¹AᵀGAK⁻¹. All of K's entries but the last must be equal.
    """

    def __init__(self, sites: Tensor, padded: Tensor) -> None:
        """`padded` is [sites, rows, side]."""
        self.sites, self._last = sites, padded[..., -1:].clone()  # It may be the intercept's.
        self.products = padded[..., :-1] @ padded[..., :-1].mT
        self._keep(padded)

    def _keep(self, padded: Tensor) -> None:
        self._rows = padded

    def _times(self, vectors: Tensor) -> Tensor:
        return (vectors.mT @ self._rows.mT).mT

    def _transposed_times(self, vectors: Tensor) -> Tensor:
        return (vectors.mT @ self._rows).mT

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
    """Return the sites' designs, each in the form that solves soonest. `owners` has rows' sites."""
    side, one_hot = design.shape[1], _one_hot_columns(design)
    dense = side - len(one_hot)
    wide = SparseDesigns if design.nnz < SPARSE_SHARE * design.shape[0] * side else WideDesigns
    groups: list[Designs] = []
    tall: list[tuple[Tensor, ...]] = []
    for members, padded in _padded(design, owners, sites):
        if padded.shape[1] ** 2 < dense * side:
            groups.append(wide(members, padded))
        elif one_hot:
            others = torch.cat([padded[..., : one_hot.start], padded[..., one_hot.stop :]], dim=2)
            tall.append((members, padded.mT @ others, padded.square().sum(dim=1)))
        else:
            tall.append((members, padded.mT @ padded))
    if parts := [torch.cat(each) for each in zip(*tall, strict=True)]:
        groups.append(OneHotDesigns(one_hot, *parts) if one_hot else Designs(*parts))
    return groups


def largest_eigenvalues(design: sparse.csr_array, owners: Indices, sites: int) -> Tensor:
    """Return the largest eigenvalue of each site's AᵀA."""
    largest = torch.empty(sites, dtype=torch.float64)
    for members, padded in _padded(design, owners, sites):
        rows = padded if padded.shape[1] < padded.shape[2] else padded.mT
        largest[members] = torch.linalg.eigvalsh(rows @ rows.mT)[:, -1]
    return largest


def _padded(
    design: sparse.csr_array, owners: Indices, sites: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each group of sites of similar height, with its designs as [sites, rows, side]."""
    counts = np.bincount(owners, minlength=sites)
    order, starts = np.argsort(owners, kind="stable"), counts.cumsum() - counts
    doubled = 2 ** np.ceil(np.log2(counts.clip(LEAST_HEIGHT))).astype(int)
    for height in np.unique(doubled):
        members = np.flatnonzero(doubled == height)
        is_row = np.arange(counts[members].max(initial=1)) < counts[members, None]
        padded = np.zeros((*is_row.shape, design.shape[1]))
        site, row = is_row.nonzero()
        padded[is_row] = design[order[starts[members[site]] + row]].toarray()
        yield torch.from_numpy(members), torch.from_numpy(padded)


def _one_hot_columns(design: sparse.csr_array) -> range:
    """Return the longest run of columns in which no row has two entries, if it is most of them.

    The last column stays out, so that some are always left.
    """
    columns, side = design.indices, design.shape[1]
    is_same_row = np.diff(np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))) == 0
    starts = np.zeros(side, int)  # Of the longest run that ends at each column.
    np.maximum.at(starts, columns[1:][is_same_row], columns[:-1][is_same_row] + 1)
    runs = map(range, np.maximum.accumulate(starts), range(1, side))
    longest = max(runs, key=len, default=range(0))
    return longest if len(longest) > side / 2 else range(0)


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
