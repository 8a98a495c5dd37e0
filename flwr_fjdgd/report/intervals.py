"""95% intervals for the difference between two methods, from scores paired by site and seed."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc, stdtrit

from flwr_fjdgd.core.graphs.graph import Floats

MOST_FREEDOM = 1e6
ALIKE = 0.01, 3  # With three seeds, chance alone spreads the ratio of two variances this far.
ROUNDING = 1e-6  # Of single precision, in which most apps compute.


class Term(NamedTuple):
    """One source of an estimate's variance, with its degrees of freedom."""

    variance: float
    freedom: float = MOST_FREEDOM


UNCOUNTED = Term(math.nan)  # The luck of test rows that nothing tells of.


class Difference(NamedTuple):
    """How much better one method is than another, with the margin of its 95% interval.

    The margin is NaN where a source of chance cannot be counted.
    """

    gain: float
    margin: float
    variance: float
    freedom: float
    seeds_share: float = 0.0  # The part of the variance that more seeds would shrink.

    @classmethod
    def of(cls, gain: float, terms: Sequence[Term], seeds: Term | None = None) -> Self:
        """Return Welch's t-interval for independent sources of variance."""
        every = [*terms, seeds] if seeds else terms
        total = sum(term.variance for term in every)
        if not total > 0:
            return cls(gain, total, total, MOST_FREEDOM)
        freedom = 1 / sum((term.variance / total) ** 2 / term.freedom for term in every)
        margin = float(stdtrit(freedom, 0.975)) * math.sqrt(total)
        return cls(gain, margin, total, freedom, seeds.variance / total if seeds else 0.0)

    @property
    def is_counted(self) -> bool:
        return math.isfinite(self.margin)

    @property
    def is_better(self) -> bool:
        return self.gain > self.margin

    @property
    def is_worse(self) -> bool:
        return self.gain < -self.margin


def chance_of(differences: Iterable[Difference], methods: int) -> float:
    """Return the p-value that several methods are all equal, given each pair's difference.

    It is the F-test of a repeated-measures analysis of variance, and for one pair the t-test.
    """
    gains, _, variances, freedoms, _ = np.array(list(differences)).T
    if not variances.sum():
        return 1.0
    ratio, freedom = (gains**2).sum() / variances.sum(), np.average(freedoms, weights=variances)
    return float(fdtrc(methods - 1, (methods - 1) * freedom, ratio))


def lead_of(one: Floats, other: Floats, is_relative: bool = False) -> Floats:
    """Return one − other, where rounding is no difference. A relative one is in % of the larger."""
    larger = np.maximum(np.maximum(abs(one), abs(other)), np.finfo(float).tiny)
    lead = np.where(abs(one - other) < ROUNDING * larger, 0, one - other)
    return 100 * lead / larger if is_relative else lead


def means(values: Floats, axis: int = 0) -> Floats:
    """Return the means of the finite values along an axis, with NaN where there is none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(known, values, 0).sum(axis) / known.sum(axis))


def spread_of_mean(values: Floats, weights: Floats | None = None) -> Term:
    """Return the variance of the mean of the finite values, which one alone does not tell."""
    known = np.isfinite(values)
    if (count := int(known.sum())) < 2:
        return UNCOUNTED
    shares = np.ones(count) if weights is None else np.fmax(weights[known], 1)
    shares, values = shares / shares.sum(), values[known]
    squares = (shares * (values - shares @ values)) ** 2
    return Term(float(squares.sum()) * count / (count - 1), count - 1)


class SeedLuck(NamedTuple):
    """How a mean gain over sites varies from seed to seed, in a two-way analysis of variance."""

    total: float
    counted: float  # The part from each site's own luck, which the spread over sites has already.
    freedom: float

    @classmethod
    def of(cls, gains: Floats) -> Self | None:
        """Measure it in `gains`, which is [seeds, sites]. One seed does not tell."""
        whole = gains[:, np.isfinite(gains).all(axis=0)]
        seeds, sites = whole.shape
        if seeds < 2 or not sites:
            return None
        rest = whole - whole.mean(axis=0) - whole.mean(axis=1, keepdims=True) + whole.mean()
        counted = (rest**2).sum() / ((seeds - 1) * max(sites - 1, 1) * seeds * sites)
        return cls(spread_of_mean(whole.mean(axis=1)).variance, counted, seeds - 1)

    def term(self, pooled: Self | None) -> Term:
        """Return the variance that is left to count.

        A few seeds tell little of one pair of methods. So the `pooled` luck of all pairs stands
        in for this one's, unless the two are far apart.
        """
        is_alike = pooled and ALIKE[0] * pooled.total < self.total < ALIKE[1] * pooled.total
        total, counted, freedom = pooled if pooled and is_alike else self
        return Term(max(0.0, total - counted), freedom)
