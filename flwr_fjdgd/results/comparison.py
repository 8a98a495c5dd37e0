"""A comparison's results, and their means over seeds."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from flwr_fjdgd.results.wording import label_of, measure_of
from flwr_fjdgd.results.writing import to_csv, write_atomically

COMPARISON = "comparison.json"
MEASURES = tuple(
    f"{scope}-test-{measure}"
    for measure in ("accuracy", "rmse")
    for scope in ("local", "global", "worst-local")
)


def result_of(summary: Mapping[str, Any], stubbornness: float | None) -> dict[str, Any]:
    """Return a run's figures, at another λ if one is given."""
    scores, measure = summary, measure_of(summary)
    if stubbornness is not None:
        scores = next(row for row in summary["trade-off"] if row["stubbornness"] == stubbornness)
    local, overall = (scores[f"{scope}-test-{measure}"] or {} for scope in ("local", "global"))
    return {
        "local-test-accuracy": None,
        "global-test-accuracy": None,
        f"local-test-{measure}": local.get("mean"),
        f"global-test-{measure}": overall.get("mean"),
        f"worst-local-test-{measure}": local.get("min" if measure == "accuracy" else "max"),
        "bytes-per-round": summary["bytes-per-round"],
        "busiest-node-bytes": summary["busiest-node-bytes"],
    }


def write_comparison(comparison: Mapping[str, Any], folder: Path) -> None:
    from flwr_fjdgd.results.report import write_report  # Loads the plotting library.

    rows = comparison["results"]
    header = list(dict.fromkeys(key for row in rows for key in row))
    write_atomically(
        folder / "comparison.csv", to_csv(header, (map(row.get, header) for row in rows))
    )
    write_atomically(folder / COMPARISON, json.dumps(comparison, indent=1))
    write_report(folder)


def mean_and_spread(values: Iterable[float | None]) -> tuple[float, float] | None:
    """The spread is the sample standard deviation."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else 0.0


def over_seeds(
    comparison: Mapping[str, Any],
) -> dict[str, dict[tuple[Any, ...], tuple[float, float]]]:
    """Return, for each measure, each combination's mean and spread."""
    groups = defaultdict(list)
    for row in comparison["results"]:
        groups[tuple(row[key] for key in comparison["varied"])].append(row)
    tables = {
        measure: {
            combination: found
            for combination, rows in groups.items()
            if (found := mean_and_spread(row.get(measure) for row in rows))
        }
        for measure in MEASURES
    }
    return {measure: table for measure, table in tables.items() if table}


def comparison_table(comparison: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    tables, results = over_seeds(comparison), comparison["results"]
    form = "{:.3f} ± {:.3f}" if len({row["seed"] for row in results}) > 1 else "{:.3f}"
    combinations = dict.fromkeys(tuple(row[key] for key in comparison["varied"]) for row in results)
    rows = [
        [
            *map(str, key),
            *(form.format(*table[key]) if key in table else "" for table in tables.values()),
        ]
        for key in combinations
    ]
    return [
        *comparison["varied"],
        *(label_of(measure).replace(" test", "") for measure in tables),
    ], rows
