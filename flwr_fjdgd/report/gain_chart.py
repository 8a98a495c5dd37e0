"""The chart of what each site gains from joining."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np

from flwr_fjdgd.report.charts import COLORS, Chart, legend_below, new_axes
from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, TOO_FEW

NAMED_SITES = 45
NAME_WIDTH = 26
REACH = 2.5  # The axis limit with many sites, in multiples of the gains' 90th percentile.
LOOKS = {
    GAINS: (COLORS[0], "o"),
    LOSES: (COLORS[1], "s"),
    CANNOT_TELL: ("#666666", "D"),
    TOO_FEW: ("#aaaaaa", "x"),
}


def gain_chart(gains: Sequence[Mapping[str, Any]], label: str, caption: str) -> Chart:
    """Return the chart of each site's gain, with its interval.

    A few sites get a labeled row each. Many are plotted as gain against number of rows.
    """
    sites = sorted(gains, key=lambda site: -site["rows"])
    is_named = len(sites) <= NAMED_SITES
    names = ("".join(filter(str.isprintable, site.get("site", site["agent"]))) for site in sites)
    ticks = [fill(f"{n} ({s['rows']:,})", NAME_WIDTH) for n, s in zip(names, sites, strict=True)]
    height = 1.6 + len(sites) * (0.05 + 0.13 * max(tick.count("\n") + 1 for tick in ticks))
    figure, axes = new_axes(label, height=height) if is_named else new_axes("rows", label)
    for verdict, (color, marker) in LOOKS.items():
        if not (chosen := [(at, s) for at, s in enumerate(sites) if s["verdict"] == verdict]):
            continue
        gain = np.array([site["gain"] for _, site in chosen])
        margin = np.array([site["high"] for _, site in chosen], float) - gain
        look: dict[str, Any] = {"fmt": marker, "color": color, "label": verdict, "markersize": 4}
        if is_named:
            axes.errorbar(gain, [at for at, _ in chosen], xerr=margin, **look)
        else:
            look |= {
                "markersize": 2.5,
                "elinewidth": 0.4,
                "alpha": 0.7,
                "rasterized": len(sites) > 300,
            }
            look["zorder"] = 3 if verdict in (GAINS, LOSES) else 2
            axes.errorbar([site["rows"] for _, site in chosen], gain, yerr=margin, **look)
    if is_named:
        axes.set_yticks(range(len(sites)), ticks, size=8)
        axes.set_ylim(len(sites) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
    else:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter("")
    reach = max(REACH * np.percentile(np.abs([site["gain"] for site in sites]), 90), 1e-12)
    low, high = axes.get_ylim()
    is_cut = not is_named and max(-low, high) > reach
    if is_cut:  # A tiny site's interval can be a hundred times the others'.
        axes.set_ylim(max(low, -reach), min(high, reach))
    (axes.axvline if is_named else axes.axhline)(0, color="black", linewidth=0.8)
    legend_below(figure)
    if any(site["high"] is not None for site in sites):
        caption += ", with a 95% interval" + " where it has one" * any(
            s["high"] is None for s in sites
        )
    caption += ". Each site's number of test rows is in brackets." if is_named else "."
    caption += " The axis leaves out the most extreme values." if is_cut else ""
    return Chart("gains", "What each site gains", caption, figure)
