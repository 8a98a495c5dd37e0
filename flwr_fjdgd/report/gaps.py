"""What a comparison lacks at some sites, and why."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from flwr_fjdgd.report.cases import Case, CellResult
from flwr_fjdgd.report.wording import SCOPES, joined, metric_label

MOST_GAPS = 6


def gaps_in(case: Case) -> Iterator[str]:
    """Yield a sentence for each cause of missing scores, and for sites that never trained."""
    key = case.metric.key
    lacking = f"no {metric_label(key)}"
    # By what is lacking and its cause, then by method: the sites.
    found = defaultdict[tuple[str, str], dict[str, dict[str, None]]](lambda: defaultdict(dict))
    for method in case.methods:
        for entry in method.entries:
            for agent, site in zip(case.agents, case.sites, strict=True):
                if not entry.failure and agent in entry.summary.get("untrained-agents", ()):
                    found["no training", _why_untrained(entry, agent)][method.name][site] = None
    for scope, place in SCOPES.items():
        if all(method.mean(scope) is None for method in case.methods):
            cause = case.methods[0].entries[0].cause(scope, case.agents[0], key)
            yield f"There is no score on {place}: at the first site, {cause}."
            continue
        for method in case.methods:
            for entry, scores in zip(method.entries, method.scores[scope], strict=True):
                for agent, site, score in zip(case.agents, case.sites, scores, strict=True):
                    if math.isnan(score) and agent not in entry.summary["attackers"]:
                        what = lacking if entry.failure else f"{lacking} on {place}"
                        found[what, entry.cause(scope, agent, key)][method.name][site] = None
    for (what, cause), methods in islice(found.items(), MOST_GAPS):
        sites = list({site: None for each in methods.values() for site in each})
        under = "" if len(methods) == len(case.methods) else f" under {joined(methods)}"
        where = "any site" if len(sites) == len(case.sites) else f"site {joined(sites)}"
        yield f"There is {what} at {where}{under}: {cause}."


def _why_untrained(entry: CellResult, agent: str) -> str:
    has_failed = any(f"Node {agent!r} could not train" in note for note in entry.summary["notes"])
    return "it failed" if has_failed else "it failed, or was never drawn to train"
