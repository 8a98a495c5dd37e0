"""The answer of a comparison: which method to choose, by how much, and at what cost."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from operator import eq, gt
from typing import Any

from flwr_fjdgd.report.by_site import chart_points, site_gains, site_scores
from flwr_fjdgd.report.cases import Case, CellResult, Method, cases_of
from flwr_fjdgd.report.differences import ERROR_SUFFIX
from flwr_fjdgd.report.gaps import gaps_in
from flwr_fjdgd.report.intervals import Difference
from flwr_fjdgd.report.pasting import lines_to_paste
from flwr_fjdgd.report.ranking import Defeat, Ranking
from flwr_fjdgd.report.wording import (
    CANNOT_TELL,
    GAINS,
    LOSES,
    SCOPES,
    capitalized,
    described_groups,
    joined,
    metric_label,
    of_sites,
    shown,
    size_of,
)

MOST_CASES, MOST_DEFEATS = 12, 3
NEGLIGIBLE = 0.01  # Of a score: a difference that is not worth settling.
PURPOSES = {
    "local": "If each site uses its model on its own data",
    "global": "If a site's model must also work on everyone's data",
}


def answer_of(comparison: Mapping[str, Any], entries: Sequence[CellResult]) -> dict[str, Any]:
    """Return the conclusions of a comparison, as entries for comparison.json.

    The first case is described in full, and further ones in a sentence each.
    """
    (label, case), *rest = islice(cases_of(comparison, entries), 1 + MOST_CASES)
    answer = Answer(case)
    lines = list(answer.sentences())
    if case.rival:
        lines[0] = f"With {label}: {lines[0]}" if label else lines[0]
        lines += [f"With {label}: {Answer(other).choice()}" for label, other in rest]
    lines += _on_steering(entries)
    size = {"nodes": len(case.agents), "rounds": case.summary["rounds"], "case": label}
    return {
        "app" if case.app else "task": case.app | size,
        "metric": case.metric.brief(),
        "metrics": [metric.stored() for metric in case.metrics],
        "is-relative": answer.ranking.differences.is_relative,
        "has-private-arrays": case.has_private_arrays,
        "answer": list(map(of_sites, lines)),
        "advised": [method.key for method in answer.advised],
        "points": chart_points(case),
        "gains": site_gains(answer.ranking.differences, answer.featured, case.rival),
        "sites": site_scores(case),
        "lines-to-paste": lines_to_paste(case, answer.advised),
    }


class Answer:
    """The verdict on one case, in sentences."""

    def __init__(self, case: Case) -> None:
        self.case, self.ranking = case, Ranking(case)
        self.label = metric_label(case.metric.key)
        self.advised = [] if self._obstacle() else self.ranking.advised
        # The one that is set against the rival, site by site.
        others = [m for m in self.advised if m is not case.rival]
        self.featured = case.ours if case.ours in others or not others else others[0]

    def sentences(self) -> Iterator[str]:
        case = self.case
        yield self.choice()
        if case.metric.basis != "unknown" and self.ranking.methods:
            yield self._yardstick()
            yield from filter(None, map(self._leader, SCOPES))
            if case.rival in self.ranking.methods and self.featured in self.ranking.methods:
                yield self._against(self.featured, case.rival)
                yield from self._by_site(self.featured, case.rival)
        if self.ranking.methods:
            yield from gaps_in(case)
        found = [e.summary.get("possible-groups") for e in case.ours.entries if not e.failure]
        if found and found[0] and all(found):
            yield (
                f"The sites' data falls into {described_groups(found[0])}. Mixing only within "
                "those is likely to do better on own data, and worse on everyone's. Try --vary "
                "groups=none,auto."
            )

    def choice(self) -> str:
        """Return the sentences that say what to do, and why."""
        ranking, advised = self.ranking, self.advised
        if obstacle := self._obstacle():
            return obstacle
        if len(ranking.unbeaten) == 1 and advised:
            return f"{capitalized(_action(advised[0]))}: {self._merits(advised[0])}."
        if advised and any(len(best) < len(ranking.unbeaten) for best in ranking.best_on.values()):
            picks = (f"{PURPOSES[s]}, {self._pick(best)}." for s, best in ranking.best_on.items())
            is_open = any(len(best) > 1 for best in ranking.best_on.values())
            unsettled = max(ranking.best_on, key=lambda scope: len(ranking.best_on[scope]))
            last = [self._what_would_settle(unsettled, ranking.best_on[unsettled])] * is_open
            return " ".join(["It depends on where the models are used.", *picks, *last])
        left, rival = ranking.unbeaten, self.case.rival
        settling = self._what_would_settle(ranking.scopes[0], left)
        if advised:
            return f"{capitalized(self._pick(left))}. {settling}"
        parts = [f"{capitalized(_cannot_tell(left))}.", *self._defeats(), settling]
        is_challenged = any(ranking.beats_on_any(method, rival) for method in left)
        gains = site_gains(ranking.differences, self.featured, rival)
        is_challenged |= any(site["verdict"] == GAINS for site in gains)
        if rival and rival.key == "app" and rival in left and not is_challenged:
            parts.append("No method has shown a gain that speaks for changing the app.")
        return " ".join(parts)

    def _defeats(self) -> Iterator[str]:
        losers = defaultdict[Defeat, list[str]](list)
        for method, defeat in self.ranking.dropped.items():
            losers[defeat].append(method.name)
        for (winner, scope), names in islice(losers.items(), MOST_DEFEATS):
            who = f"{capitalized(joined(names))} {'are' if names[1:] else 'is'}"
            yield f"{who} clearly worse than {winner.name} on {SCOPES[scope]}."

    def _obstacle(self) -> str:
        case, ranking = self.case, self.ranking
        if not ranking.methods:
            cause = case.methods[0].entries[0].cause("local", case.agents[0], case.metric.key)
            return f"There is no verdict, since no site has a score. At the first, {cause}."
        if not case.rival:
            return (
                "There is no verdict, since it takes two methods under the same conditions. "
                "Add, for instance, --vary algorithm=fedavg,fj-dgd-2."
            )
        if len(ranking.methods) < 2:
            return f"There is no verdict, since only {ranking.methods[0].name} has scores."
        if case.metric.basis == "unknown":
            return f"There is no verdict. {case.metric.doubt} Then repeat this with the same --out."
        if not ranking.scopes:
            is_lone = ranking.differences.test_sets == "own"
            where = "only one site has a score" if is_lone else "all models face one test set"
            cure = "add num-examples to" if case.metric.counts_rows else f"add {self._error_key} to"
            cure = "" if is_lone else f", or {cure} the evaluation's reply"
            return (
                f"Cannot tell which method is best: {where}, and the luck of its rows cannot be "
                f"counted. To settle it, let each site test on rows of its own{cure}."
            )
        return ""

    def _merits(self, winner: Method) -> str:
        """Say whom a method clearly beats, and on what."""
        ranking, beaten = self.ranking, defaultdict[str, list[str]](list)
        for other in ranking.methods:
            if won := [SCOPES[s] for s in ranking.scopes if ranking.beats(winner, other, s)]:
                beaten[" and on ".join(won)].append(other.name)
        parts = (f"than {joined(names)} on {scopes}" for scopes, names in beaten.items())
        return f"it is clearly better {'; '.join(parts)}"

    def _pick(self, best: Sequence[Method]) -> str:
        """Say which to take of methods that cannot be told apart."""
        safe, rival = [m for m in self.advised if m in best], self.case.rival
        if len(best) == 1 and safe:
            return _action(best[0])
        unclear = f"we {_cannot_tell(best)}"
        if not (safe and rival) or rival in best:
            return unclear
        if len(safe) == len(best):
            unclear = (
                f"we cannot tell which of {'them is best' if safe[2:] else 'the two is better'}"
            )
        else:
            rest = joined((m.name for m in best if m not in safe), "or")
            unclear = f"we cannot rule out that {rest} is as good"
        names, each = joined((m.name for m in safe), "or"), "each" if safe[1:] else "it"
        ranking = self.ranking
        won = [SCOPES[s] for s in ranking.scopes if all(ranking.beats(m, rival, s) for m in safe)]
        where = f" on {' and on '.join(won)}" if won else " on one score"
        return f"choose {names}: {each} is clearly better than {rival.name}{where}, but {unclear}"

    def _what_would_settle(self, scope: str, among: Sequence[Method]) -> str:
        ranking, place = self.ranking, SCOPES[scope]
        if len(left := [m for m in ranking.in_order(scope) if m in among]) < 2:
            return "Too few of them have a score to settle it."
        leads = [lead for m in left[1:] if (lead := ranking.lead(left[0], m, scope))]
        widest = max((abs(lead.gain) + lead.margin for lead in leads if lead.is_counted), default=0)
        size = 100 if ranking.differences.is_relative else abs(left[0].mean(scope) or 0)
        if not (lead := max(leads, key=lambda e: abs(e.gain), default=None)) or not lead.gain:
            return f"They are level on {place}, so only a harder test would settle it."
        if 0 < widest < NEGLIGIBLE * size:
            return f"On {place} they differ by under {NEGLIGIBLE:.0%}, so it matters little."
        seeds = len(self.case.ours.entries)
        if lead.seeds_share > 0.5:
            return f"Most of the doubt is the luck of the seeds: try --seeds {3 * seeds}."
        times = (1.5 * lead.margin / lead.gain) ** 2
        count = "far more" if not times < 20 else f"about {max(2, math.ceil(times))} times as many"
        also = " Try --seeds 3 first." if seeds == 1 else ""
        return f"To settle it on {place} would take {count} sites or test rows.{also}"

    def _yardstick(self) -> str:
        case, metric = self.case, self.case.metric
        what = f"the app's {metric.key!r}" if case.app else f"the {self.label}"
        parts = [f"This is judged by {what}, where {metric.direction} is better."]
        parts += [each.doubt for each in case.metrics]
        if self.ranking.differences.is_relative:
            parts.append(
                "The sites' scores differ in scale. So at each site the difference between two "
                "methods is taken in percent of the larger score, and those are averaged."
            )
        if len(self.ranking.methods) < sum(bool(m.mean("local")) for m in case.methods):
            parts.append(f"Only the {len(self.ranking.methods)} leading methods were weighed.")
        return " ".join(filter(None, parts))

    def _leader(self, scope: str) -> str | None:
        ranking, place = self.ranking, SCOPES[scope]
        if scope == "global" and self.case.has_private_arrays:
            return (
                f"The score on {place} is left out of the verdict: part of each model is private "
                "to its site, and may mean nothing at another."
            )
        best = ranking.in_order(scope)
        if len(best) < 2 or not (lead := ranking.lead(best[0], best[1], scope)):
            return None
        first, second = (f"{m.name} ({shown(m.mean(scope) or 0, self.label)})" for m in best[:2])
        if not lead.gain:
            level = [m for m in best[1:] if (e := ranking.lead(best[0], m, scope)) and not e.gain]
            names = joined(m.name for m in [best[0], *level])
            score = shown(best[0].mean(scope) or 0, self.label)
            return f"On {place}, {names} are level, with the best {self.label} ({score})."
        opening = f"On {place}, {first} has the best {self.label}, "
        opening += f"ahead of {second} by {self._size(lead)}"
        if scope in ranking.scopes and best[1] not in ranking.best(ranking.methods, [scope]):
            return f"{opening}."
        if lead.is_better:
            return f"{opening}. With so much compared, that may still be luck."
        return f"{opening}, which may be luck."

    def _against(self, method: Method, rival: Method) -> str:
        changes = [
            f"{self._size(lead)} {'better' if lead.gain > 0 else 'worse'} on {SCOPES[scope]}"
            if lead.gain
            else f"level on {SCOPES[scope]}"
            for scope in self.ranking.scopes
            if (lead := self.ranking.lead(method, rival, scope))
        ]
        scores = f"is {', and '.join(changes)}. It " if changes else ""
        costs = [
            f"the same {ours}" if ours == theirs else f"{ours} instead of {theirs}"
            for ours, theirs in (
                [size_of(each.bytes) for each in (method, rival)],
                [f"{each.seconds:.1f} s" for each in (method, rival)],
            )
        ]
        return (
            f"Against {rival.name}, {method.name} {scores}has the sites send {costs[0]} in all, "
            f"and trains for {costs[1]}."
        )

    def _by_site(self, method: Method, rival: Method) -> Iterator[str]:
        if not (rows := site_gains(self.ranking.differences, method, rival)):
            return
        sites = {v: [r["site"] for r in rows if r["verdict"] == v] for v in (GAINS, LOSES)}
        behind = [row["site"] for row in rows if row["gain"] < 0]
        if all(row["low"] is None for row in rows):
            where = f" and worse at {len(behind)} ({joined(behind)})" if behind else ""
            cure = (
                f"let the evaluation return {self._error_key}" if self.case.app else "add --seeds 3"
            )
            ahead, ties = (sum(test(row["gain"], 0) for row in rows) for test in (gt, eq))
            level = f" At {ties} it is level." if ties else ""
            yield (
                f"Of {len(rows)} sites, {method.name} scores better at {ahead}{where}.{level} "
                f"No single site gets a verdict, since the luck of its test rows cannot "
                f"be counted for {self.label}. For that, {cure}."
            )
            return
        losers = f" ({joined(sites[LOSES])})" if sites[LOSES] else ""
        unclear = sum(row["verdict"] == CANNOT_TELL for row in rows)
        rest = f" At {unclear} we cannot tell." if unclear else ""
        yield (
            f"Of {len(rows)} sites, {method.name} is clearly better at {len(sites[GAINS])} and "
            f"clearly worse at {len(sites[LOSES])}{losers}.{rest}"
        )

    @property
    def _error_key(self) -> str:
        return f"its standard error as {self.case.metric.key + ERROR_SUFFIX!r}"

    def _size(self, lead: Difference) -> str:
        sizes = [abs(lead.gain), *[lead.margin] * lead.is_counted]
        unit = "%" * self.ranking.differences.is_relative
        places = max(0, 1 - math.floor(math.log10(sizes[-1] or 1)))  # Two digits of the margin.
        if not round(sizes[0], places):
            return f"under {10**-places:.{places}f}{unit}"
        return " ± ".join(f"{size:,.{places}f}{unit}" for size in sizes)


def _action(method: Method) -> str:
    return "keep the app as it is" if method.key == "app" else f"choose {method.name}"


def _cannot_tell(methods: Sequence[Method]) -> str:
    names = [method.name for method in methods]
    if len(names) == 2:
        return f"cannot tell whether {joined(names, 'or')} is better"
    return f"cannot tell which is best of {joined(names)}"


def _on_steering(entries: Sequence[CellResult]) -> list[str]:
    """Return a sentence for each metric that runs went by, and that is not the one which judges."""
    return list(
        dict.fromkeys(
            f"Some runs chose λ or their fine-tuning, or tested neighbors, by {used['key']!r} with "
            f"{'lower' if used['is-loss'] else 'higher'} as better. To have them go by "
            f"{judge.key!r}, set metric={'+-'[judge.is_loss]}{judge.key} and use a new --out."
            for entry in entries
            for used, judge in [(entry.summary.get("steered-by"), entry.metrics[0])]
            if used and used["basis"] != "unknown"
            if (used["key"], used["is-loss"]) != (judge.key, judge.is_loss)
        )
    )
