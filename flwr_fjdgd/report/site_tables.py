"""The tables of a comparison's report that have a row for each site."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from flwr_fjdgd.report.comparison import value_name
from flwr_fjdgd.report.verdicts import Table
from flwr_fjdgd.report.wording import capitalized, metric_label, of_sites, over_seeds_clause, shown

MOST_METHODS = 13  # More columns are left to sites.csv.


class Best(str):
    """A cell that holds the best score of its row."""

    is_best = True


def site_tables(comparison: Mapping[str, Any]) -> Iterator[tuple[str, str, Table]]:
    """Yield each table with its heading and caption. Earlier releases stored only the gains."""
    if comparison.get("sites") and len(comparison["points"]) <= MOST_METHODS:
        for at, metric in enumerate(comparison["metrics"]):
            yield _scores(comparison, metric, has_stubbornness=not at)
    is_directed = all(each["basis"] != "unknown" for each in comparison.get("metrics", ())[:1])
    if comparison.get("gains") and is_directed:
        yield _gains(comparison)


def in_percent(site: Mapping[str, Any]) -> dict[str, Any]:
    """Return a site's gain and its interval in percent of the larger of the two scores."""
    size = max(map(abs, list(site.values())[2:4])) or 1
    return {**site} | {k: site[k] and 100 * site[k] / size for k in ("gain", "low", "high")}


def _scores(
    comparison: Mapping[str, Any], metric: Mapping[str, Any], has_stubbornness: bool
) -> tuple[str, str, Table]:
    label, column = metric_label(metric["key"]), f"local-test-{metric['measure']}"
    names = {point["key"]: point["name"] for point in comparison["points"]}
    sites: defaultdict[str, dict[str, Mapping[str, Any]]] = defaultdict(dict)
    for row in comparison["sites"]:
        sites[row["agent"]][row["method"]] = row
    blending = {row["method"] for row in comparison["sites"] if row["stubbornness"] is not None}
    stubborn = [key for key in names if key in blending and has_stubbornness]
    has_gaps = any(row[column] is None for row in comparison["sites"])
    is_directed, rows = metric["basis"] != "unknown", []
    for site in sites.values():
        first, found = next(iter(site.values())), [site.get(key, {}) for key in names]
        scores = [each[column] for each in found if each.get(column) is not None]
        best = (min if metric["is-loss"] else max)(scores) if scores and is_directed else None
        row = [first["site"], f"{first['rows']:,}"]
        texts = ["" if each.get(column) is None else shown(each[column], label) for each in found]
        row += [Best(t) if best is not None and t == shown(best, label) else t for t in texts]
        values = (site.get(key, {}).get("stubbornness") for key in stubborn)
        row += ["" if value is None else f"{value:g}" for value in values]
        causes = dict.fromkeys(filter(None, (each.get(f"{column}-missing") for each in found)))
        rows.append(row + [of_sites("; ".join(causes))] * has_gaps)
    header = ["site", "test rows", *names.values(), *(f"λ ({names[key]})" for key in stubborn)]
    caption = f"Each site's model on that site's test rows{over_seeds_clause(comparison)}."
    caption += _of_case(comparison)
    if is_directed:
        caption += f" {'Lower' if metric['is-loss'] else 'Higher'} is better, and the best is bold."
    if stubborn:
        caption += " λ is the share of a site's own model in its blend with the shared one."
    table = header + ["why a score is missing"] * has_gaps, rows
    return f"{capitalized(label)} on own data, by site", caption, table


def _gains(comparison: Mapping[str, Any]) -> tuple[str, str, Table]:
    gains, label = comparison["gains"], metric_label(comparison["metric"]["key"])
    rival, ours = (value_name(comparison, "algorithm", key) for key in list(gains[0])[2:4])
    is_relative = comparison.get("is-relative")

    def written(value: float) -> str:
        return f"{value:.1f}%" if is_relative else shown(value, label)

    rows = [
        [
            site.get("site", site["agent"]),
            written(site["gain"]),
            "" if site["low"] is None else f"{written(site['low'])} to {written(site['high'])}",
            ": ".join(filter(None, [site["verdict"], site.get("cause")])),
        ]
        for site in (map(in_percent, gains) if is_relative else gains)
    ]
    caption = f"How much better a site's {label} is on its own data. Below 0 it is worse."
    caption += _of_case(comparison)
    return (
        f"{capitalized(ours)} against {rival}, by site",
        caption,
        (["site", "gain", "95% interval", "verdict"], rows),
    )


def _of_case(comparison: Mapping[str, Any]) -> str:
    label = (comparison.get("app") or comparison.get("task", {})).get("case")
    return f" This is with {label}." if label else ""
