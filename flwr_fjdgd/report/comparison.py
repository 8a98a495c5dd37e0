"""A comparison's means over seeds."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from flwr_fjdgd.report.wording import (
    capitalized,
    margins_note,
    method_name,
    metric_label,
    of_sites,
    over_seeds_clause,
    shown,
    size_of,
)

TABLE_CAPTION = (
    "Own data is a site's test rows, on which its model is scored. Everyone's data is all sites' "
    "test rows. The worst site is the one with the worst score on own data."
)
METHODS = {
    "fedavg": "gives all sites one averaged model",
    "local": "shares nothing",
    "fedavg-finetune": "lets each site train on from the averaged model",
    "fj-dgd-2": "is peer to peer: each site blends its own model with one that it shares with its "
    "neighbors",
}
COLUMNS = {
    "local": "{} on own data",
    "global": "{} on everyone's",
    "worst-local": "{} at the worst site",
}


class Column(NamedTuple):
    """A column of scores in a comparison's results."""

    title: str
    is_loss: bool


def columns_of(comparison: Mapping[str, Any]) -> dict[str, Column]:
    metrics: list[dict[str, Any]] = [
        {"key": name, "measure": name, "is-loss": name == "rmse"} for name in ("accuracy", "rmse")
    ]
    if "app" in comparison:
        metrics = comparison.get("metrics", [comparison["metric"]])
    aside = {"global": " (not in the verdict)"} if comparison.get("has-private-arrays") else {}
    return {
        f"{scope}-test-{each['measure']}": Column(
            title.format(metric_label(each["key"])) + aside.get(scope, ""), each["is-loss"]
        )
        for each in metrics
        for scope, title in COLUMNS.items()
    }


def value_name(comparison: Mapping[str, Any], key: str, value: Any) -> Any:
    """Return a varied setting's value as the answer calls it."""
    strategy = comparison.get("app", {}).get("strategy", "")
    return method_name(value, strategy) if key == "algorithm" else value


def mean_and_spread(values: Iterable[float | None]) -> tuple[float, float] | None:
    """Return the mean and sample standard deviation of the known values, or None if none is."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else 0.0


Means = dict[tuple[Any, ...], tuple[float, float]]  # By combination: the mean and the deviation.


def over_seeds(comparison: Mapping[str, Any]) -> dict[str, Means]:
    """Return, by measure and combination, the mean and standard deviation over the seeds."""
    tables = {measure: _by_combination(comparison, measure) for measure in columns_of(comparison)}
    return {measure: table for measure, table in tables.items() if table}


def _by_combination(comparison: Mapping[str, Any], column: str) -> Means:
    groups = defaultdict(list)
    for row in comparison["results"]:
        groups[_combination(comparison, row)].append(row.get(column))
    return {key: found for key, values in groups.items() if (found := mean_and_spread(values))}


def _combination(comparison: Mapping[str, Any], row: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(value_name(comparison, key, row[key]) for key in comparison["varied"])


def comparison_table(comparison: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    tables, results, columns = over_seeds(comparison), comparison["results"], columns_of(comparison)
    combinations = dict.fromkeys(_combination(comparison, row) for row in results)
    rows = [
        [
            *map(str, key),
            *(shown(table[key][0], name) if key in table else "" for name, table in tables.items()),
        ]
        for key in combinations
    ]
    header = ["method" if key == "algorithm" else key for key in comparison["varied"]]
    header += [columns[name].title for name in tables]
    costs: dict[str, tuple[str, Callable[[float], str]]] = {
        "bytes-per-round": ("sent a round, by all sites", size_of),
        "seconds": ("training time", "{:.1f} s".format),
    }
    for cost, (title, written) in costs.items():
        if means := _by_combination(comparison, cost):
            header.append(title)
            for key, row in zip(combinations, rows, strict=True):
                row.append(written(means[key][0]) if key in means else "")
    causes = {
        _combination(comparison, row): row["missing"] for row in results if row.get("missing")
    }
    if causes:
        header.append("why a score is missing")
        for key, row in zip(combinations, rows, strict=True):
            row.append(of_sites(causes.get(key, "")))
    return header, rows


def table_caption(comparison: Mapping[str, Any]) -> str:
    keys = dict.fromkeys(row.get("algorithm") for row in comparison["results"])
    known = (f"{method_name(key, '')} {METHODS[key]}." for key in METHODS if key in keys)
    opening = f"The mean over sites{over_seeds_clause(comparison).replace('as a mean', 'and')}."
    return " ".join([opening, TABLE_CAPTION, *map(capitalized, known)])


def comparison_notes(comparison: Mapping[str, Any]) -> list[str]:
    rows = comparison["results"]
    notes = [margins_note(comparison)] if "answer" in comparison else []
    if sizes := [size for row in rows if (size := row.get("global-estimated-from"))]:
        notes.append(
            f"In {len(sizes):,} of the {len(rows):,} results the score on everyone's data is "
            f"estimated, from as few as {min(sizes):,} rows. comparison.csv says which."
        )
    names = {row["agent"]: row["site"] for row in comparison.get("sites", ())}
    return [*notes, *(of_sites(note, names) for note in comparison.get("notes", []))]
