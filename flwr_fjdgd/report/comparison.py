"""A comparison's means over seeds."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from flwr_fjdgd.report.wording import count_seeds, label_of, margins_note, size_of, unit_of


def measures_of(comparison: Mapping[str, Any]) -> list[str]:
    names = [comparison["metric"]["measure"]] if "app" in comparison else ["accuracy", "rmse"]
    return [
        f"{scope}-test-{name}" for name in names for scope in ("local", "global", "worst-local")
    ]


def mean_and_spread(values: Iterable[float | None]) -> tuple[float, float] | None:
    """Return the mean and sample standard deviation of the known values, or None if none is."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else 0.0


Means = dict[tuple[Any, ...], tuple[float, float]]  # By combination: the mean and the deviation.


def over_seeds(comparison: Mapping[str, Any]) -> dict[str, Means]:
    """Return, by measure and combination, the mean and standard deviation over the seeds."""
    tables = {measure: _by_combination(comparison, measure) for measure in measures_of(comparison)}
    return {measure: table for measure, table in tables.items() if table}


def _by_combination(comparison: Mapping[str, Any], column: str) -> Means:
    groups = defaultdict(list)
    for row in comparison["results"]:
        groups[tuple(row[key] for key in comparison["varied"])].append(row.get(column))
    return {key: found for key, values in groups.items() if (found := mean_and_spread(values))}


def comparison_table(comparison: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    tables, results = over_seeds(comparison), comparison["results"]
    form = "{:.3f} ± {:.3f}" if count_seeds(comparison) > 1 else "{:.3f}"
    combinations = dict.fromkeys(tuple(row[key] for key in comparison["varied"]) for row in results)
    rows = [
        [
            *map(str, key),
            *(form.format(*table[key]) if key in table else "" for table in tables.values()),
        ]
        for key in combinations
    ]
    scopes = {
        "worst local": f"worst {unit_of(comparison)}'s",
        "local": "own",
        "global": "everyone's",
    }
    names = (label_of(each).partition(" test ") for each in tables)
    header = [*comparison["varied"], *(f"{scopes[scope]} {name}" for scope, _, name in names)]
    costs: dict[str, tuple[str, Callable[[float], str]]] = {
        "bytes-per-round": ("sent a round", size_of),
        "seconds": ("training", "{:.1f} s".format),
    }
    for cost, (title, written) in costs.items():
        if cost in results[0]:
            means = _by_combination(comparison, cost)
            header.append(title)
            for key, row in zip(combinations, rows, strict=True):
                row.append(written(means[key][0]))
    return header, rows


def comparison_notes(comparison: Mapping[str, Any]) -> list[str]:
    rows = comparison["results"]
    notes = [margins_note(comparison)] if "answer" in comparison else []
    if sizes := [size for row in rows if (size := row.get("global-estimated-from"))]:
        notes.append(
            f"Global figures of {len(sizes):,} of the {len(rows):,} results are estimated, from as "
            f"few as {min(sizes):,} samples. comparison.csv says which."
        )
    return [*notes, *comparison.get("notes", [])]
