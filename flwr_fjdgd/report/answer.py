"""The answer of a comparison: which method to choose, by how much, and at what cost."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from flwr_fjdgd.report.by_site import chart_points, site_gains, site_scores
from flwr_fjdgd.report.cases import Case, CellResult, Method, cases_of
from flwr_fjdgd.report.differences import ERROR_SUFFIX
from flwr_fjdgd.report.intervals import Difference
from flwr_fjdgd.report.pasting import lines_to_paste
from flwr_fjdgd.report.ranking import Ranking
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

MOST_CASES, MOST_GAPS = 12, 6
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
        "gains": site_gains(answer.ranking.differences, case.ours, case.rival),
        "sites": site_scores(case),
        "lines-to-paste": lines_to_paste(case, answer.advised),
    }


class Answer:
    """The verdict on one case, in sentences."""

    def __init__(self, case: Case) -> None:
        self.case, self.ranking = case, Ranking(case)
        self.label = metric_label(case.metric.key)
        self.advised = [] if self._obstacle() else self.ranking.advised

    def sentences(self) -> Iterator[str]:
        case = self.case
        yield self.choice()
        if case.metric.basis != "unknown" and self.ranking.methods:
            yield self._yardstick()
            yield from filter(None, map(self._leader, SCOPES))
            method = next((m for m in self.advised if m is not case.rival), case.ours)
            if case.rival in self.ranking.methods and method in self.ranking.methods:
                yield self._against(method, case.rival)
                yield from self._by_site(method, case.rival)
        if self.ranking.methods:
            yield from self._gaps()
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
        if any(len(best) < len(ranking.unbeaten) for best in ranking.best_on.values()):
            picks = (f"{PURPOSES[s]}, {self._pick(best)}." for s, best in ranking.best_on.items())
            return " ".join(["It depends on where the models are used.", *picks])
        if advised:
            return f"{capitalized(self._pick(ranking.unbeaten))}. {self._what_would_settle()}"
        left, rival = ranking.unbeaten, self.case.rival
        parts = [f"Cannot tell which is best of {joined(m.name for m in left)}."]
        if dropped := [m.name for m in ranking.methods if m not in left]:
            parts.append(
                f"{capitalized(joined(dropped))} {'are' if dropped[1:] else 'is'} clearly worse."
            )
        is_challenged = any(ranking.beats_on_any(method, rival) for method in left)
        if rival and rival.key == "app" and rival in left and not is_challenged:
            parts.append("So far nothing speaks for changing the app.")
        return " ".join([*parts, self._what_would_settle()])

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
        unclear = f"we cannot tell which is best of {joined(m.name for m in best)}"
        if not (safe and rival) or rival in best:
            return unclear
        if len(safe) == len(best):
            unclear = f"we cannot tell which of {'them' if safe[2:] else 'the two'} is best"
        names, each = joined((m.name for m in safe), "or"), "each" if safe[1:] else "it"
        ranking = self.ranking
        won = [SCOPES[s] for s in ranking.scopes if all(ranking.beats(m, rival, s) for m in safe)]
        where = f" on {' and on '.join(won)}" if won else " on one score"
        return f"choose {names}: {each} is clearly better than {rival.name}{where}, but {unclear}"

    def _what_would_settle(self) -> str:
        ranking, scope = self.ranking, self.ranking.scopes[0]
        left = [m for m in ranking.in_order(scope) if m in ranking.unbeaten]
        leads = [lead for m in left[1:] if (lead := ranking.lead(left[0], m, scope))]
        widest = max((lead.gain + lead.margin for lead in leads if lead.is_counted), default=0)
        size = 100 if ranking.differences.is_relative else abs(left[0].mean(scope) or 0)
        lead = max((e for e in leads if e.gain > 0), key=lambda e: e.gain, default=None)
        if not lead:
            return "They score the same, so only a harder test would settle it. Choose by cost."
        if 0 < widest < NEGLIGIBLE * size:
            return f"They are within {NEGLIGIBLE:.0%} on {SCOPES[scope]}, so choose by cost."
        seeds = len(self.case.ours.entries)
        if lead.seeds_share > 0.5:
            return f"Most of the doubt is the luck of the seeds: try --seeds {3 * seeds}."
        times = (1.5 * lead.margin / lead.gain) ** 2
        count = "far more" if not times < 20 else f"about {max(2, math.ceil(times))} times as many"
        also = ", and --seeds 3" if seeds == 1 else ""
        return f"To settle it would take {count} sites, or more test rows at each{also}."

    def _yardstick(self) -> str:
        case, metric = self.case, self.case.metric
        what = f"the app's {metric.key!r}" if case.app else f"the {self.label}"
        parts = [
            f"This is judged by {what}, where {metric.direction} is better.",
        ]
        parts += [each.doubt for each in case.metrics]
        if self.ranking.differences.is_relative:
            parts.append(
                "The sites' scores differ in scale, so a difference is the mean over sites in "
                "percent of the larger score."
            )
        if len(self.ranking.methods) < sum(bool(m.mean("local")) for m in case.methods):
            parts.append(f"Only the {len(self.ranking.methods)} leading methods were weighed.")
        return " ".join(filter(None, parts))

    def _leader(self, scope: str) -> str | None:
        ranking, place = self.ranking, SCOPES[scope]
        if scope == "global" and self.case.has_private_arrays:
            return (
                f"The score on {place} is left out of the verdict: the models have private arrays."
            )
        best = ranking.in_order(scope)[:2]
        if len(best) < 2 or not (lead := ranking.lead(best[0], best[1], scope)):
            return None
        first, second = (f"{m.name} ({shown(m.mean(scope) or 0, self.label)})" for m in best)
        opening = f"On {place}, {first}"
        if not lead.gain:
            return f"{opening} and {second} are level, with the best {self.label}."
        opening += f" has the best {self.label}, ahead of {second} by {self._size(lead)}"
        if scope in ranking.scopes and best[1] not in ranking.best(ranking.methods, [scope]):
            return f"{opening}."
        if lead.is_better:
            return f"{opening}. Among so many comparisons, that may be chance."
        return f"{opening}, which may be chance."

    def _against(self, method: Method, rival: Method) -> str:
        changes = [
            f"{self._size(lead)} {'better' if lead.gain > 0 else 'worse'} on {SCOPES[scope]}"
            if lead.gain
            else f"level on {SCOPES[scope]}"
            for scope in self.ranking.scopes
            if (lead := self.ranking.lead(method, rival, scope))
        ]
        scores = f"is {', and '.join(changes)}. It " if changes else ""
        return (
            f"Against {rival.name}, {method.name} {scores}sends {size_of(method.bytes)} in all "
            f"instead of {size_of(rival.bytes)}, and trains for {method.seconds:.1f} s instead of "
            f"{rival.seconds:.1f} s."
        )

    def _by_site(self, method: Method, rival: Method) -> Iterator[str]:
        if not (rows := site_gains(self.ranking.differences, method, rival)):
            return
        sites = {v: [r["site"] for r in rows if r["verdict"] == v] for v in (GAINS, LOSES)}
        behind = [row["site"] for row in rows if row["gain"] < 0]
        if all(row["low"] is None for row in rows):
            where = f", and worse at {joined(behind)}" if behind else ""
            cure = (
                f"let the evaluation return {self._error_key}" if self.case.app else "add --seeds 3"
            )
            ahead = sum(row["gain"] > 0 for row in rows)
            yield (
                f"{capitalized(method.name)} scores better at {ahead} of {len(rows)} sites"
                f"{where}. No single site gets a verdict, since the luck of its test rows cannot "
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

    def _gaps(self) -> Iterator[str]:
        """Yield a sentence for each cause of missing scores."""
        case, found = (
            self.case,
            defaultdict[tuple[str, str], defaultdict[str, dict[str, None]]](
                lambda: defaultdict(dict)
            ),
        )
        for scope in SCOPES:
            if all(method.mean(scope) is None for method in case.methods):
                cause = case.methods[0].entries[0].cause(scope, case.agents[0], case.metric.key)
                yield f"There is no score on {SCOPES[scope]}: at the first site, {cause}."
                continue
            for method in case.methods:
                for entry, scores in zip(method.entries, method.scores[scope], strict=True):
                    for agent, site, score in zip(case.agents, case.sites, scores, strict=True):
                        if math.isnan(score) and agent not in entry.summary["attackers"]:
                            cause = entry.cause(scope, agent, case.metric.key)
                            place = "" if entry.failure else f" on {SCOPES[scope]}"
                            found[place, cause][method.name][site] = None
        for (place, cause), methods in islice(found.items(), MOST_GAPS):
            sites = list({site: None for each in methods.values() for site in each})
            under = "" if len(methods) == len(case.methods) else f" under {joined(methods)}"
            where = "any site" if len(sites) == len(case.sites) else f"site {joined(sites)}"
            yield f"There is no {self.label}{place} at {where}{under}: {cause}."

    @property
    def _error_key(self) -> str:
        return f"its standard error as {self.case.metric.key + ERROR_SUFFIX!r}"

    def _size(self, lead: Difference) -> str:
        sizes = [abs(lead.gain), *[lead.margin] * lead.is_counted]
        unit = "%" * self.ranking.differences.is_relative
        places = max(0, 1 - math.floor(math.log10(sizes[-1] or 1)))  # Two digits of the margin.
        return " ± ".join(f"{size:,.{places}f}{unit}" for size in sizes)


def _action(method: Method) -> str:
    return "keep the app as it is" if method.key == "app" else f"choose {method.name}"
