"""Which methods no other clearly beats: a model confidence set (Hansen, Lunde and Nason).

The worst method is dropped, one at a time, for as long as a test finds that those left differ. So
methods that are equal stay together in 95% of comparisons, however many pairs they make.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from flwr_fjdgd.report.cases import Case, Method
from flwr_fjdgd.report.differences import Differences
from flwr_fjdgd.report.intervals import Difference, chance_of
from flwr_fjdgd.report.wording import SCOPES

# The chance of a false winner that each score may spend. They add up to under 5%.
LEVELS = {"local": 0.036, "global": 0.005}
PAIRS_SHARE = 0.15  # Of a level, for pairs. One erratic method blinds the test of them all.
MOST_RANKED = 30  # Of a large grid, only the best so many on each score are weighed.


class Defeat(NamedTuple):
    """The method that clearly beats a dropped one, and the score on which it does."""

    winner: Method
    scope: str


class Ranking:
    """The methods of a case, weighed against each other on own data and on everyone's."""

    def __init__(self, case: Case) -> None:
        self.case, self.differences = case, Differences(case)
        leading = {m for scope in SCOPES for m in self._by_mean(scope)[:MOST_RANKED]}
        self.methods = [method for method in case.methods if method in leading]
        self._leads: dict[tuple[str, Method, Method], Difference] = {}
        for scope in SCOPES:
            for one, other in combinations(self.methods, 2):
                if lead := self.differences.overall(one, other, scope):
                    self._leads[scope, one, other] = lead
                    self._leads[scope, other, one] = lead._replace(gain=-lead.gain)
        counted = {scope for (scope, *_), lead in self._leads.items() if lead.is_counted}
        if case.has_private_arrays:
            counted.discard("global")
        self.scopes = [scope for scope in SCOPES if scope in counted]  # Those that decide.
        self.dropped = self._dropped(self.methods, self.scopes)
        self.unbeaten = [method for method in self.methods if method not in self.dropped]
        self.best_on = {scope: self.best(self.unbeaten, [scope]) for scope in self.scopes}

    @property
    def advised(self) -> list[Method]:
        """The methods to advise. None is, unless it is clearly better than the first rival.

        That rival is advised itself where it alone is the best, on both scores or on one.
        """
        rival, found = self.case.rival, []
        for best in self.best_on.values():
            is_narrowed = len(best) < len(self.methods)
            if is_narrowed and (len(best) == 1 or rival not in best):
                found += [m for m in best if len(best) == 1 or self.beats_on_any(m, rival)]
        sound = (m for m in found if not any(self.outdoes(o, m) for o in self.methods))
        order = self.in_order(self.scopes[0]) if self.scopes else []
        return sorted(set(sound), key=[*order, *self.methods].index)

    def lead(self, one: Method, other: Method, scope: str) -> Difference | None:
        if one in self.methods and other in self.methods:
            return self._leads.get((scope, one, other))
        return self.differences.overall(one, other, scope)

    def beats(self, one: Method, other: Method, scope: str) -> bool:
        return bool((lead := self._leads.get((scope, one, other))) and lead.is_better)

    def outdoes(self, one: Method, other: Method, scopes: Sequence[str] | None = None) -> bool:
        """Tell whether `one` is clearly better on a score, and `other` has nothing in return.

        A score at a site where `one` has none is something in return.
        """
        scopes = self.scopes if scopes is None else scopes
        if not any(self.beats(one, other, scope) for scope in scopes):
            return False
        has_more = np.isnan(one.scores["local"]) & ~np.isnan(other.scores["local"])
        return not has_more.any() and not any(self.beats(other, one, scope) for scope in scopes)

    def best(self, among: Sequence[Method], scopes: Sequence[str]) -> list[Method]:
        """Return the methods that are left when those clearly outdone on `scopes` are dropped."""
        dropped = self._dropped(among, scopes)
        return [method for method in among if method not in dropped]

    def in_order(self, scope: str) -> list[Method]:
        """Return the methods that have this score, the best first."""
        scored = [method for method in self._by_mean(scope) if method in self.methods]
        if not self.differences.is_relative:
            return scored
        leads = {m: (self._leads.get((scope, m, other)) for other in scored) for m in scored}
        totals = {m: sum(lead.gain for lead in leads[m] if lead) for m in scored}
        return sorted(scored, key=lambda method: -totals[method])

    def _by_mean(self, scope: str) -> list[Method]:
        scores = {m: mean for m in self.case.methods if (mean := m.mean(scope)) is not None}
        return sorted(scores, key=lambda method: -self.case.metric.sign * scores[method])

    def beats_on_any(self, one: Method, other: Method | None) -> bool:
        return other is not None and any(self.beats(one, other, scope) for scope in self.scopes)

    def _dropped(self, among: Sequence[Method], scopes: Sequence[str]) -> dict[Method, Defeat]:
        left, dropped = list(among), dict[Method, Defeat]()
        while True:
            proven = [scope for scope in scopes if self._differ(left, scope)]
            evidence = {
                (other, Defeat(one, scope)): lead.gain / lead.margin
                for (scope, one, other), lead in self._leads.items()
                if scope in proven and lead.is_better and one in left and other in left
                if self.outdoes(one, other, scopes) and not self._may_pay(other, one, scopes)
            }
            if not evidence:
                return dropped
            worst, dropped[worst] = max(evidence, key=lambda pair: evidence[pair])
            left.remove(worst)

    def _may_pay(self, one: Method, other: Method, scopes: Sequence[str]) -> bool:
        """Tell whether `one` leads by more on a score than it lags on the other, if not clearly."""
        leads = (self._leads.get((scope, one, other)) for scope in scopes)
        return sum(lead.gain for lead in leads if lead) > 0

    def _differ(self, among: Sequence[Method], scope: str) -> bool:
        found = (self._leads.get((scope, *pair)) for pair in combinations(among, 2))
        if not (leads := [lead for lead in found if lead and lead.is_counted]):
            return False
        level = LEVELS[scope] if len(self.scopes) > 1 else sum(LEVELS.values())
        if len(leads) == 1:
            return chance_of(leads, 2) < level
        clearest = max(leads, key=lambda lead: abs(lead.gain) / (lead.margin or np.inf))
        is_one_clear = chance_of([clearest], 2) * len(leads) < PAIRS_SHARE * level
        return is_one_clear or chance_of(leads, len(among)) < (1 - PAIRS_SHARE) * level
