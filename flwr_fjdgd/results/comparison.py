"""A comparison's results, and its folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr_fjdgd.report.wording import is_loss, measure_of
from flwr_fjdgd.writing import to_csv, write_atomically

COMPARISON = "comparison.json"


def result_of(summary: Mapping[str, Any], stubbornness: float | None) -> dict[str, Any]:
    """Return a run's figures, at another λ if one is given."""
    scores, measure = summary, measure_of(summary)
    if stubbornness is not None:
        scores = scores_at(summary, stubbornness)
    local, overall = (scores.get(f"{scope}-test-{measure}") or {} for scope in ("local", "global"))
    samples = (summary["global-samples"] or {}).get("test", {})
    is_estimate = samples and samples["final"] < samples["all"]
    return {
        "local-test-accuracy": (scores.get("local-test-accuracy") or {}).get("mean"),
        "global-test-accuracy": (scores.get("global-test-accuracy") or {}).get("mean"),
        f"local-test-{measure}": local.get("mean"),
        f"global-test-{measure}": overall.get("mean"),
        f"worst-local-test-{measure}": local.get("max" if is_loss(summary) else "min"),
        **(
            {"backdoor-success": success["mean"]}
            if (success := scores.get("backdoor-success"))
            else {}
        ),
        **({"epsilon-spent": spent["epsilon"]} if (spent := summary.get("privacy")) else {}),
        "bytes-per-round": summary["bytes-per-round"],
        "busiest-node-bytes": summary["busiest-node-bytes"],
        **({"global-estimated-from": samples["final"]} if is_estimate else {}),
    }


def scores_at(summary: Mapping[str, Any], stubbornness: float) -> Mapping[str, Any]:
    """Return a point of a run's λ curve. An app that does not evaluate has none."""
    return next((row for row in summary["trade-off"] if row["stubbornness"] == stubbornness), {})


def write_comparison(comparison: Mapping[str, Any], folder: Path) -> None:
    rows = comparison["results"]
    header = list(dict.fromkeys(key for row in rows for key in row))
    write_atomically(
        folder / "comparison.csv", to_csv(header, (map(row.get, header) for row in rows))
    )
    if gains := comparison.get("gains"):
        write_atomically(folder / "gains.csv", to_csv(list(gains[0]), map(dict.values, gains)))
    write_atomically(folder / COMPARISON, json.dumps(comparison, indent=1))
