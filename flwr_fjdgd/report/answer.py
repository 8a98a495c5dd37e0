"""The answer to an app's owner: which method does better, by how much, and at what cost."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flwr_fjdgd.report.cases import SCOPES, Case, Difference, Entry, Method
from flwr_fjdgd.report.wording import label_of, shown, size_of

# Prefixes of the settings that only set up a trial, and have no place in the app itself.
ONLY_FOR_TRIALS = (
    "attack",
    "num_attackers",
    "drop_rate",
    "update_noise",
    "algorithm",
    "seed",
    "neighbor_timeout",
    "trade_off",
)
MOST_CASES = 12


def answer_of(comparison: Mapping[str, Any], entries: Sequence[Entry]) -> dict[str, Any]:
    """Return the conclusions of an app's comparison, as entries for comparison.json.

    The keys are "app", "metric", "answer" (sentences), "points", "gains" and "lines-to-paste".
    `entries` matches the comparison's results one to one. The first combination of varied settings
    is described in full, and further ones in a sentence each.
    """
    others = [key for key in comparison["varied"] if key != "algorithm"]
    grouped = defaultdict(list)
    for row, entry in zip(comparison["results"], entries, strict=True):
        grouped[", ".join(f"{key}={row[key]}" for key in others)].append((row, entry))
    cases = {
        label: Case(rows, comparison["config"].get("algorithm", ""))
        for label, rows in grouped.items()
    }
    (label, case), *rest = cases.items()
    lines = list(_sentences(case))
    lines[0] = f"With {label}: {lines[0]}" if label else lines[0]
    lines += [f"With {label}: {_choice(other)}" for label, other in rest[:MOST_CASES]]
    summary = entries[0][0]
    return {
        "app": case.app | {"nodes": len(case.agents), "rounds": summary["rounds"], "case": label},
        "metric": case.metric,
        "answer": lines,
        "points": case.points(),
        "gains": case.gains(),
        "lines-to-paste": _lines_to_paste(case),
    }


def _sentences(case: Case) -> Iterator[str]:
    yield _choice(case)
    yield from filter(None, (_winner(case, scope) for scope in SCOPES))
    if case.ours and case.rivals:
        yield _against(case, case.ours, case.rivals[0])


def _choice(case: Case) -> str:
    """Return the sentence that recommends a method.

    A baseline is the better choice unless the peer-to-peer method clearly beats it on some score.
    """
    if not any(method.mean(scope) is not None for method in case.methods for scope in SCOPES):
        return "There is no verdict, since the app gives no score, on its nodes or on its server."
    if not ((ours := case.ours) and case.rivals):
        return "There is no verdict, since it takes a peer-to-peer method and a rival."
    found = [
        (rival, leads)
        for rival in case.rivals
        if (leads := {s: lead for s in SCOPES if (lead := case.difference(ours, rival, s))})
    ]
    if not found:
        return "There is no verdict, since no two methods both have finite scores."
    if unbeaten := [pair for pair in found if not any(d.is_better for d in pair[1].values())]:
        # Of several, the one with the clearest lead is named, and else the first.
        rival, leads = max(unbeaten, key=lambda pair: sum(d.is_worse for d in pair[1].values()))
        opening = "Keep the app as it is" if rival.algorithm == "app" else f"Choose {rival.name}"
        if behind := [SCOPES[scope] for scope, lead in leads.items() if lead.is_worse]:
            return f"{opening}: it is better than {ours.name} on {' and on '.join(behind)}."
        return f"{opening}, or compare with more --seeds: {ours.name} is not clearly better."
    line = f"{ours.name} is a good choice: it clearly beats each rival on one score at least."
    for scope, data in SCOPES.items():
        ahead = [(d[scope].gain, r.name) for r, d in found if scope in d and d[scope].is_worse]
        if ahead:
            line += f" If only {data} counts, {min(ahead)[1]} is the better choice."
    return line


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
    if not case.ours:
        return ""
    app, (summary, _, chosen) = case.app, case.ours.entries[0]
    # "kept" has the settings of an app that already uses our strategy.
    given = summary["app"].get("kept", {}) | chosen
    arguments = {"preset": "recommended"}
    arguments |= {key: value for key, value in given.items() if not key.startswith(ONLY_FOR_TRIALS)}
    if case.ours.algorithm != "fj-dgd-2":
        arguments["algorithm"] = case.ours.algorithm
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
