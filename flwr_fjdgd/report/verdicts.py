"""What the sites gain from joining, in words and tables for the owner of the table."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, TOO_FEW, plain

Table = tuple[list[str], list[list[str]]]
PRIVATE = "Each site's own verdict and coefficients are in its own folder, under its state-dir."


def loss_name(summary: Mapping[str, Any]) -> str:
    if summary["classes"]:
        return "log loss"
    return "deviance" if summary["config"]["target"] == "count" else "squared error"


def verdicts(summary: Mapping[str, Any]) -> list[str]:
    """Return sentences on whether a tuned run beat training alone: overall, then by site.

    The list is empty for a run without tuning.
    """
    if "gains" not in summary:
        return []
    overall = [_overall(group, loss_name(summary)) for group in summary.get("overall", ())]
    return [*overall, _by_site(summary["gains"]) if summary["gains"] else PRIVATE]


def in_percent(gains: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return the sites' gains and intervals in percent of their loss when training alone."""

    def percent(site: Mapping[str, Any], key: str) -> float | None:
        return site[key] and 100 * site[key] / (site["alone"] or math.inf)

    return [
        {**site, **{key: percent(site, key) for key in ("gain", "low", "high")}} for site in gains
    ]


def site_table(summary: Mapping[str, Any]) -> Table:
    """Return the header and a row for each site: clear gains and losses first, then by size."""
    name, sites = loss_name(summary), in_percent(summary["gains"])
    is_squared = name == "squared error"
    sites.sort(key=lambda site: (site["verdict"] not in (LOSES, GAINS), -site["rows"]))
    error = "RMSE" if is_squared else name
    header = ["site", "verdict", f"less {name}", "95% interval", "rows"]
    rows = [
        [
            *(site["agent"], site["verdict"], _percent(site["gain"]), _interval(site)),
            f"{site['rows']:,}",
            *(plain(site[key] ** (0.5 if is_squared else 1), 3) for key in ("alone", "together")),
        ]
        for site in sites
    ]
    return [*header, f"{error} alone", f"{error} together"], rows


def choices(config: Mapping[str, Any]) -> list[str]:
    """Explain the settings that tuning has chosen."""
    stubbornness = config["stubbornness"]
    blend = (
        "Each site predicts with its own model, which the ties already hold near the shared one. "
        "That is stubbornness = 1 in the settings, and here it does not mean training alone."
        if stubbornness == 1
        else f"Each site predicts with {stubbornness:.0%} of its own model and the rest of the "
        "shared one. That share is the setting stubbornness."
    )
    return [
        "Each site has a linear model, tied to a shared one. Cross-validation chose a tie of "
        f"{plain(config['slope-tie'])} for the slopes and {plain(config['intercept-tie'])} for "
        "the intercept. The more rows a site has beside a tie, the more it goes its own way.",
        blend,
    ]


def _overall(group: Mapping[str, Any], loss: str) -> str:
    is_one, name = group["sites"] == 1, group["group"]
    who = f"the {group['sites']:,} {'' if name == 'all' else f'{name} '}site{'' if is_one else 's'}"
    if name != "all":
        who += (
            f" ({plain(group['rows'] / group['sites'], 2)} rows{'' if is_one else ' on average'})"
        )
    change = f"{_percent(abs(group['gain']))} {'less' if group['gain'] >= 0 else 'more'} {loss}"
    meaning = {
        GAINS: "a gain",
        LOSES: "a loss",
        CANNOT_TELL: "it may be chance",
        TOO_FEW: TOO_FEW,
    }[group["verdict"]]
    interval = "" if group["low"] is None else f" (95% interval of the gain: {_interval(group)})"
    return (
        f"Together, {who} {'has' if is_one else 'have'} {change} than alone{interval}: {meaning}."
    )


def _by_site(gains: Sequence[Mapping[str, Any]]) -> str:
    counts = Counter(site["verdict"] for site in gains)
    unknown = f"{counts[CANNOT_TELL] + counts[TOO_FEW]:,} cannot tell"
    few = f" ({counts[TOO_FEW]:,} with {TOO_FEW})" if counts[TOO_FEW] else ""
    gain, lose = (
        f"{counts[key]:,} {key if counts[key] == 1 else key[:-1]}" for key in (GAINS, LOSES)
    )
    sites = f"{len(gains):,} site{'s' * (len(gains) > 1)}"
    return f"Of {sites}, {gain} from joining, {lose}, and {unknown}{few}."


def _percent(value: float) -> str:
    return f"{round(value, 1) + 0.0:,.1f}%".replace("-", "−")


def _interval(row: Mapping[str, Any]) -> str:
    return (
        "" if row["low"] is None else f"{_percent(row['low'])} to {_percent(min(row['high'], 100))}"
    )
