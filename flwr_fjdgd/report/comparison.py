"""A comparison's means over seeds."""

import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from flwr_fjdgd.report.wording import label_of, size_of


def measures_of(comparison: Mapping[str, Any]) -> list[str]:
    names = [comparison["metric"]["measure"]] if "metric" in comparison else ["accuracy", "rmse"]
    return [
        f"{scope}-test-{name}" for name in names for scope in ("local", "global", "worst-local")
    ]


def mean_and_spread(values: Iterable[float | None]) -> tuple[float, float] | None:
    """Return the mean and sample standard deviation of the known values, or None if none is."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else 0.0


def over_seeds(
    comparison: Mapping[str, Any],
) -> dict[str, dict[tuple[Any, ...], tuple[float, float]]]:
    """Return, by measure and combination, the mean and standard deviation over the seeds."""
    groups = defaultdict(list)
    for row in comparison["results"]:
        groups[tuple(row[key] for key in comparison["varied"])].append(row)
    tables = {
        measure: {
            combination: found
            for combination, rows in groups.items()
            if (found := mean_and_spread(row.get(measure) for row in rows))
        }
        for measure in measures_of(comparison)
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
    header = [*comparison["varied"], *(label_of(each).replace(" test", "") for each in tables)]
    if "app" not in comparison:
        return header, rows
    for key, row in zip(combinations, rows, strict=True):
        own = [r for r in results if tuple(r[name] for name in comparison["varied"]) == key]
        sent, seconds = (
            statistics.fmean(r[k] for r in own) for k in ("bytes-per-round", "seconds")
        )
        row += [size_of(sent), f"{seconds:.1f} s"]
    for old, new in {"worst local": "worst node's", "local": "own", "global": "everyone's"}.items():
        header[len(key) :] = [re.sub(f"^{old}", new, name) for name in header[len(key) :]]
    return [*header, "sent a round", "training"], rows


def comparison_notes(comparison: Mapping[str, Any]) -> list[str]:
    rows = comparison["results"]
    if not (sizes := [size for row in rows if (size := row.get("global-estimated-from"))]):
        return list(comparison.get("notes", []))
    return [
        f"Global figures of {len(sizes):,} of the {len(rows):,} results are estimated, from as few "
        f"as {min(sizes):,} samples. comparison.csv says which."
    ]
