"""A summary in words, for the terminal and the report alike."""

from collections.abc import Iterator, Mapping
from typing import Any

from flwr_fjdgd.errors import listing


def measure_of(summary: Mapping[str, Any]) -> str:
    return "accuracy" if summary["classes"] else "rmse"


def label_of(key: str) -> str:
    return key.replace("-", " ").replace("rmse", "RMSE")


def headline_split(summary: Mapping[str, Any]) -> str:
    """With test-fraction=0 there is only the training data to go by."""
    return "test" if summary[f"local-test-{measure_of(summary)}"] else "train"


def headline_measures(summary: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    keys = (
        f"{scope}-{headline_split(summary)}-{measure_of(summary)}" for scope in ("local", "global")
    )
    return {label_of(key): summary[key] for key in keys if summary[key]}


def findings(summary: Mapping[str, Any]) -> list[str]:
    """Return what else the reader should know, a sentence each."""
    lines = [
        f"{title}: {listing(summary[key])}."
        for key, title in {
            "attackers": "Attackers, left out of the figures",
            "suspects": "Suspects",
            "stopped": "Stopped early",
            "lost-agents": "Lost with their nodes",
        }.items()
        if summary[key]
    ]
    if invalid := summary["invalid-messages"]:
        lines.append(
            f"{invalid:,} messages were misshapen, not finite or too large, and were left out."
        )
    if missed := sum(edge["messages"] for edge in summary["missed"]):
        lines.append(f"{missed:,} messages did not arrive; summary.json says whose.")
    return lines + list(_estimates(summary))


def _estimates(summary: Mapping[str, Any]) -> Iterator[str]:
    samples = (summary["global-samples"] or {}).get(headline_split(summary))
    if samples and samples["final"] < samples["all"]:
        yield (
            f"Global figures are estimated from a fixed sample of {samples['final']:,} "
            f"of the {samples['all']:,} samples."
        )
    has_interim = 0 < summary["config"]["eval-every"] < summary["rounds"]
    if samples and samples["interim"] < samples["final"] and has_interim:
        yield f"Before the last round, global figures use a fixed sample of {samples['interim']:,}."
