"""How much better one method is than another: over all sites, and at each."""

import math
from itertools import combinations

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.learning.metrics import EXAMPLES, differ_in_scale, sampling_variance
from flwr_fjdgd.report.cases import Case, Method
from flwr_fjdgd.report.intervals import (
    UNCOUNTED,
    Difference,
    SeedLuck,
    Term,
    lead_of,
    means,
    spread_of_mean,
)
from flwr_fjdgd.report.wording import SCOPES

MOST_POOLED = 6  # Methods whose seeds' luck is pooled.
ERROR_SUFFIX = "_se"  # A reply's auc_se is the standard error of its auc.


class Differences:
    """The paired differences between the methods of a case, by the metric that judges.

    Where the sites' scores differ in scale, those over all sites are in percent.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.metric = case, case.metric
        has_subjects = case.summary["config"].get(
            "subject-column"
        )  # Then rows are not independent.
        self._counts_rows = case.metric.counts_rows and not has_subjects
        own = np.vstack([method.scores["local"] for method in case.methods])
        self.is_relative = case.metric.has_units and differ_in_scale(own)
        kinds = {summary.get("test-sets", "own") for summary in case.summaries}
        self.test_sets = "own" if "own" in kinds else min(kinds, default="own")
        self._pooled = {scope: self._pooled_luck(scope) for scope in SCOPES}

    def overall(self, one: Method, other: Method, scope: str) -> Difference | None:
        """Return the mean over the sites that both have a score for, or None if there is none."""
        gains = self._gains(one, other, scope)
        by_site = means(gains)
        if np.isnan(gain := float(means(by_site))):
            return None
        sites = spread_of_mean(by_site)
        if self.test_sets != "own":
            terms = [sites, self._common_rows(one, other, scope)]
        elif scope == "global":
            gain, hosts = self._over_hosts(one, other, gain)
            most = self._common_rows(one, other, scope)  # It is known for a share of rows.
            is_bound = math.isfinite(most.variance) and not (self.case.app and hosts < most)
            terms = [sites, most if is_bound else hosts]
        else:  # Each site has rows of its own, so the spread over sites counts their luck.
            terms = [sites]
        lacking = self._least_variance(by_site, gain) - sum(term.variance for term in terms)
        seeds = (luck := SeedLuck.of(gains)) and luck.term(self._pooled[scope])
        return Difference.of(gain, [*terms, *[Term(lacking)] * (lacking > 0)], seeds)

    def at_site(self, one: Method, other: Method, site: int) -> Difference | None:
        """Return the difference on one site's own data, in the metric's units."""
        pair = np.array([method.scores["local"][:, site] for method in (one, other)])
        if not (known := np.isfinite(pair).all(axis=0)).any():
            return None
        pair, config = pair[:, known], self.case.summary["config"]
        gains = self.metric.sign * lead_of(pair[0], pair[1])
        seeds = spread_of_mean(gains) if len(gains) > 1 else None
        key = self.metric.key + ERROR_SUFFIX
        errors = np.array([method.table("local", key)[known, site] for method in (one, other)])
        rows = UNCOUNTED
        if np.isfinite(errors).all():
            rows = Term(float((errors**2).mean(axis=1).sum()))
        elif self._counts_rows and self.case.examples[site] > 0:
            rows = self._binomial(pair.mean(axis=1), self.case.examples[site])
        elif seeds and not (self.case.app or config["split-column"]):
            # Each seed draws other test rows, but from the same few (Nadeau and Bengio).
            overlap = len(gains) * config["test-fraction"] / (1 - config["test-fraction"])
            rows, seeds = seeds._replace(variance=seeds.variance * (1 + overlap)), None
        found = Difference.of(float(gains.mean()), [rows], seeds)
        return found if found.margin else Difference.of(found.gain, [UNCOUNTED])

    def _pooled_luck(self, scope: str) -> SeedLuck | None:
        methods = [m for m in self.case.methods if m.mean(scope) is not None][:MOST_POOLED]
        found = (
            SeedLuck.of(self._gains(one, other, scope)) for one, other in combinations(methods, 2)
        )
        if not (pairs := list(filter(None, found))):
            return None
        total, counted, freedom = np.mean(pairs, axis=0).tolist()
        return SeedLuck(total, counted, freedom * (len(methods) - 1))

    def _gains(self, one: Method, other: Method, scope: str) -> Floats:
        pair = one.scores[scope], other.scores[scope]
        return self.metric.sign * lead_of(*pair, self.is_relative)

    def _over_hosts(self, one: Method, other: Method, gain: float) -> tuple[float, Term]:
        """Return the gain on everyone's data, and its spread over the sites whose rows those are.

        A built-in task does not score by site there, so the gains on own data stand in.
        """
        hosted = means(self._gains(one, other, "hosted"))
        if np.isnan(hosted).all():
            return gain, spread_of_mean(means(self._gains(one, other, "local")))
        if self.is_relative:
            return float(means(hosted)), spread_of_mean(hosted)
        known = np.isfinite(hosted)
        if any((np.isfinite(means(m.scores["hosted"])) != known).any() for m in (one, other)):
            # One of them could not be scored on some site's rows, so leave those out of both.
            gain = float(np.average(hosted[known], weights=np.fmax(self.case.examples[known], 1)))
        return gain, spread_of_mean(hosted, self.case.examples)

    def _common_rows(self, one: Method, other: Method, scope: str) -> Term:
        """Return the luck of test rows on which all models are scored."""
        sampled = (self.case.summary.get("global-samples") or {}).get("test", {}).get("final")
        rows = sampled or float(means(one.table(scope, EXAMPLES).ravel()))
        if self.test_sets == "shared" or not self.case.app:
            total = np.nanmax if self.test_sets == "shared" else np.nansum
            rows = sampled or float(total(self.case.examples))
        errors = [method.table(scope, self.metric.key + ERROR_SUFFIX) for method in (one, other)]
        if self.test_sets != "own" and np.isfinite(errors).any():
            return Term(float(sum(means(each.ravel() ** 2) for each in errors)))
        if not (self._counts_rows and rows > 0):
            return UNCOUNTED
        return self._binomial(np.array([one.mean(scope), other.mean(scope)]), rows)

    def _binomial(self, shares: Floats, rows: float) -> Term:
        """Return the variance of a difference of two shares, as if their errors were unrelated."""
        return Term(float(sampling_variance(shares, np.array(rows), self.metric.scale).sum()))

    def _least_variance(self, by_site: Floats, gain: float) -> float:
        """Return a floor for sites that happen to agree: the least luck that so few rows have."""
        known = np.isfinite(by_site)
        if (is_tested := known & (self.case.examples > 0)).any():
            known = is_tested
        rows = np.fmax(self.case.examples[known], 1)
        if not self._counts_rows or self.test_sets != "own":
            return float(gain**2 / rows.sum())
        shares = abs(by_site[known]) / self.metric.scale  # At least these rows changed sides.
        least = (shares * (1 - shares) + 1 / rows) / rows
        return float(self.metric.scale**2 * least.sum() / known.sum() ** 2)
