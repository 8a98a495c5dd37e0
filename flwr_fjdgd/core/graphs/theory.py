"""Spectra of the mixing matrix W, and the FJ-DGD paper's bounds on step size and convergence."""

from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from flwr_fjdgd.core.graphs.graph import Graph

DENSE_AGENTS = 400  # Above this, spectra come from sparse solvers.
LANCZOS_TOLERANCE = 1e-3
SAFE_STEP_SHARE = 0.9


@lru_cache(1)
def smallest_eigenvalue(graph: Graph) -> float:
    """Return λ_min(W) over all stages. For a large graph it errs low, which is the safe side."""
    if graph.size <= DENSE_AGENTS:
        return min(float(np.linalg.eigvalsh(w.toarray())[0]) for w in graph.matrices)
    # The shift keeps the eigenvalue away from zero, where a relative tolerance is never met.
    shifted = (2 * sparse.eye_array(graph.size) - w for w in graph.matrices)
    largest = max(
        eigsh(matrix, 1, which="LA", tol=LANCZOS_TOLERANCE, v0=_lanczos_start(graph))[0][0]
        for matrix in shifted
    )
    return float(2 - largest * (1 + LANCZOS_TOLERANCE))


def spectral_gap(graph: Graph) -> float:
    """Return 1 − max(λ₂, |λ_min|) of W, which tells how fast mixing alone reaches consensus."""
    if graph.size == 1:
        return 1.0
    if graph.count_components() > 1:
        return 0.0
    if graph.size <= DENSE_AGENTS:
        second = np.linalg.eigvalsh(graph.mean_matrix.toarray())[-2]
    else:
        second = _second_eigenvalue(graph)
    return float(1 - max(second, -smallest_eigenvalue(graph)))


def _second_eigenvalue(graph: Graph) -> float:
    """Return the second largest eigenvalue of W, by a sparse solver.

    Lanczos is quick on a well-connected graph. On others, a shift-invert factorization takes over.
    """
    matrix, start = graph.mean_matrix.tocsc(), _lanczos_start(graph)
    try:
        return float(eigsh(matrix, 2, which="LA", v0=start, maxiter=50, tol=1e-6)[0].min())
    except ArpackNoConvergence:
        return float(eigsh(matrix, 2, sigma=1 + 1e-9, v0=start)[0].min())


def _lanczos_start(graph: Graph) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(graph.size)


class Smoothness(NamedTuple):
    """The largest smoothness constant L among some agents, for mean and for summed losses."""

    mean: float
    summed: float


@dataclass(frozen=True)
class ConvergenceTheory:
    """The convergence guarantees for μ-strongly convex, L-smooth losses."""

    convexity: float  # μ
    smoothness: float  # L
    step_limit: float  # The rule's bound on αL: 1 + λ_min(W), for DGD.

    @property
    def step_bound(self) -> float:
        return self.step_limit / self.smoothness

    @property
    def safe_step(self) -> float:
        """A step size below `step_bound`, cut to three digits to hide rounding errors in L."""
        return float(Context(3, ROUND_DOWN).create_decimal(SAFE_STEP_SHARE * self.step_bound))

    def rate(self, step_size: float) -> float:
        """Return the contraction factor per round, ζ = max(|1 − αμ|, |1 − αL|, |λ_min(W) − αL|)."""
        return max(
            abs(1 - step_size * self.convexity),
            abs(1 - step_size * self.smoothness),
            abs(self.step_limit - 1 - step_size * self.smoothness),
        )

    def radius(self, step_size: float, least_stubbornness: float, disturbance: float) -> float:
        """Return how far disturbances of norm τ can move the limit: (1 − min λ)τ / (1 − ζ)."""
        rate = self.rate(step_size)
        return (1 - least_stubbornness) * disturbance / (1 - rate) if rate < 1 else np.inf
