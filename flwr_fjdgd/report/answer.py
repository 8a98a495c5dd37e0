"""The answer of a comparison: which method does better, by how much, and at what cost."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from flwr_fjdgd.report.cases import SCOPES, Case, CellResult, Difference, Method
from flwr_fjdgd.report.wording import described_groups, label_of, shown, size_of
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.queries import keys_with, settings_with

MOST_CASES = 12


def answer_of(comparison: Mapping[str, Any], entries: Sequence[CellResult]) -> dict[str, Any]:
    """Return the conclusions of a comparison, as entries for comparison.json.

    The keys are "app" or "task", "metric", "answer" (sentences), "points", "gains" and
    "lines-to-paste". `entries` matches the comparison's results one to one. The first case is
    described in full, and further ones in a sentence each.
    """
    (label, case), *rest = islice(_cases(comparison, entries), 1 + MOST_CASES)
    lines = list(_sentences(case))
    if case.rivals:
        lines[0] = f"With {label}: {lines[0]}" if label else lines[0]
        lines += [f"With {label}: {_choice(other)}" for label, other in rest]
    summary = entries[0].summary
    size = {"nodes": len(case.agents), "rounds": summary["rounds"], "case": label}
    return {
        "app" if case.app else "task": case.app | size,
        "metric": case.metric,
        "answer": lines,
        "points": case.points(),
        "gains": case.gains(),
        "lines-to-paste": _lines_to_paste(case),
    }


def _cases(
    comparison: Mapping[str, Any], entries: Sequence[CellResult]
) -> Iterator[tuple[str, Case]]:
    """Yield each case with its label.

    The methods are the algorithms if those vary. Otherwise they are the combinations of the varied
    settings, except for those that set the conditions, such as the data or an attack.
    """
    varied, rows = comparison["varied"], comparison["results"]
    are_algorithms = len({row.get("algorithm") for row in rows}) > 1
    conditions = ("algorithm", *keys_with(Trait.CONDITION))
    choices = ["algorithm"] if are_algorithms else [k for k in varied if k not in conditions]
    cases: defaultdict[tuple[str, int], defaultdict[str, list[CellResult]]]
    cases = defaultdict(lambda: defaultdict(list))
    for row, entry in zip(rows, entries, strict=True):
        label, method = (
            ", ".join(f"{key}={row[key]}" for key in keys)
            for keys in ([k for k in varied if k not in (*choices, "algorithm")], choices)
        )
        if are_algorithms or not method:
            method = str(row.get("algorithm", comparison["config"].get("algorithm")))
        cases[label, len(entry.summary["agents"])][method].append(entry)
    for (label, _), methods in cases.items():
        yield label, Case(methods, are_algorithms)


def _sentences(case: Case) -> Iterator[str]:
    yield _choice(case)
    yield from filter(None, (_winner(case, scope) for scope in SCOPES))
    if case.rivals:
        yield _against(case, case.ours, case.rivals[0])
    found = [entry.summary.get("possible-groups") for entry in case.ours.entries]
    if found[0] and all(found):
        yield (
            f"The sites' data falls into {described_groups(found[0])}. Mixing only within those is "
            "likely to do better on own data, and worse on everyone's. Try --vary groups=none,auto."
        )


def _choice(case: Case) -> str:
    """Return the sentence that recommends a method.

    A baseline is the better choice unless the peer-to-peer method clearly beats it on some score.
    """
    if not any(method.mean(scope) is not None for method in case.methods for scope in SCOPES):
        cause = "the app gives no score, on its nodes or on its server"
        return f"There is no verdict, since {cause if case.app else 'there are no test rows'}."
    if not case.rivals:
        return (
            "There is no verdict, since it takes two methods under the same conditions. "
            "Add, for instance, --vary algorithm=fedavg,fj-dgd-2."
        )
    ours = case.ours
    if not (found := _leads(case)):
        return "There is no verdict, since no two methods both have finite scores."
    if rival := _unbeaten_rival(case):
        opening = "Keep the app as it is" if rival.key == "app" else f"Choose {rival.name}"
        if behind := [SCOPES[scope] for scope, lead in found[rival].items() if lead.is_worse]:
            return f"{opening}: it is better than {ours.name} on {' and on '.join(behind)}."
        return f"{opening}, or compare with more --seeds: {ours.name} is not clearly better."
    line = f"{ours.name} is a good choice: it clearly beats each rival on one score at least."
    for scope, data in SCOPES.items():
        ahead = [
            (d[scope].gain, r.name) for r, d in found.items() if scope in d and d[scope].is_worse
        ]
        if ahead:
            line += f" If only {data} counts, {min(ahead)[1]} is the better choice."
    return line


def _leads(case: Case) -> dict[Method, dict[str, Difference]]:
    """Return our method's lead over each rival, on each score that both have."""
    return {
        rival: leads
        for rival in case.rivals
        if (leads := {s: lead for s in SCOPES if (lead := case.difference(case.ours, rival, s))})
    }


def _unbeaten_rival(case: Case) -> Method | None:
    """Return a rival that ours does not clearly beat: the one most clearly ahead, or the first."""
    leads = _leads(case)
    unbeaten = (rival for rival in leads if not any(d.is_better for d in leads[rival].values()))
    return max(unbeaten, key=lambda r: sum(d.is_worse for d in leads[r].values()), default=None)


def _winner(case: Case, scope: str) -> str | None:
    scored = [(mean, each) for each in case.methods if (mean := each.mean(scope)) is not None]
    best = sorted(scored, key=lambda pair: -case.sign * pair[0])[:2]
    if len(best) < 2 or not (lead := case.difference(best[0][1], best[1][1], scope)):
        return None
    measure = case.metric["measure"]
    first, second = (f"{method.name} ({shown(mean, measure)})" for mean, method in best)
    place, title, by = SCOPES[scope], f"the best {label_of(measure)}", _size(case, lead)
    if lead.is_better:
        return f"On {place}, {first} has {title}, ahead of {second} by {by}."
    return f"On {place}, {first} and {second} have {title}, too close to call: {by}."


def _against(case: Case, ours: Method, rival: Method) -> str:
    changes = [
        f"{_size(case, lead)} {'better' if lead.gain >= 0 else 'worse'} on {place}"
        for scope, place in SCOPES.items()
        if (lead := case.difference(ours, rival, scope))
    ]
    scores = f"is {', and '.join(changes)}. It " if changes else ""
    return (
        f"Against {rival.name}, {ours.name} {scores}sends {size_of(ours.bytes)} in all "
        f"instead of {size_of(rival.bytes)}, and trains for {ours.seconds:.1f} s instead of "
        f"{rival.seconds:.1f} s."
    )


def _size(case: Case, lead: Difference) -> str:
    measure = case.metric["measure"]
    return f"{shown(abs(lead.gain), measure)} ± {shown(lead.margin, measure)}"


def _lines_to_paste(case: Case) -> str:
    advised = _unbeaten_rival(case)
    method = advised if advised and advised.entries[0].is_peer else case.ours
    app, (summary, _, chosen, is_peer) = case.app, method.entries[0]
    if not (app and is_peer):
        return ""
    # "kept" has the settings of an app that already uses our strategy.
    given = summary["app"].get("kept", {}) | chosen
    arguments = {"preset": "recommended"}
    arguments |= {
        key: value for key, value in given.items() if key not in settings_with(Trait.TRIAL_ONLY)
    }
    if given.get("algorithm", "fj-dgd-2") != "fj-dgd-2":
        arguments["algorithm"] = given["algorithm"]
    if "proximal-mu" in app:
        arguments["proximal_mu"] = app["proximal-mu"]
    kind = "LegacyFJDGD" if app["is-legacy"] else "FJDGD"
    client_fn = "client_fn=client_fn, " if app["is-legacy"] else ""
    written = (f"{k}={json.dumps(v) if isinstance(v, str) else v}" for k, v in arguments.items())
    written = (each.replace('"<graph>"', "your_graph") for each in written)
    return (
        "# In the ClientApp's module, first among its mods:\n"
        "from flwr_fjdgd import fjdgd_mod\n"
        f"app = ClientApp({client_fn}mods=[fjdgd_mod])\n\n"
        f"# In the ServerApp's, for {app['strategy']}. Keep those arguments that FedAvg takes:\n"
        f"from flwr_fjdgd import {kind}\n"
        f"strategy = {kind}({', '.join(written)})"
    )
