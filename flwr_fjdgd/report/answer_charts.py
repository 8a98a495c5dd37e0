"""The charts that go with a comparison's answer."""

from collections.abc import Iterator, Mapping
from typing import Any

from flwr_fjdgd.report.charts import COLORS, DASHES, MARKERS, Chart, legend_below, new_axes
from flwr_fjdgd.report.comparison import value_name
from flwr_fjdgd.report.gain_chart import gain_chart
from flwr_fjdgd.report.site_tables import in_percent
from flwr_fjdgd.report.wording import capitalized, count_seeds, metric_label

MOST_POINTS = 13  # With more methods, the legend would crowd out the chart.
LABEL_SIZE = (0.2, 0.06)  # A label's width and height, as shares of the axes'.


def answer_charts(comparison: Mapping[str, Any]) -> Iterator[Chart]:
    metric, gains, points = comparison["metric"], comparison["gains"], comparison["points"]
    metrics, label = comparison.get("metrics", []), metric_label(metric["key"])
    is_directed = not metrics or metrics[0]["basis"] != "unknown"
    seeds = " and seeds" * (count_seeds(comparison) > 1)
    complete = [p for p in _styled(points) if None not in (p["local"], p["global"])]
    if complete and len(points) <= MOST_POINTS and not comparison.get("has-private-arrays"):
        best = "Down and to the left" if metric["is-loss"] else "Up and to the right"
        caption = f"Each method's mean over sites{seeds}." + f" {best} is better." * is_directed
        yield _own_against_everyones(complete, label, caption)
    if gains and is_directed:
        rival, ours = (value_name(comparison, "algorithm", key) for key in list(gains[0])[2:4])
        change = f"gain in {label} on own data"
        if comparison.get("is-relative"):
            gains, change = list(map(in_percent, gains)), f"{change}, in %"
        yield gain_chart(
            gains, change, f"How much better each site does with {ours} than with {rival}"
        )
    for each in metrics if len(points) <= MOST_POINTS else ():
        if curves := [p for p in _styled(points) if len(p["by-round"][each["measure"]]) > 1]:
            yield _learning_curves(curves, each, seeds)


def _styled(points: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Give each method the color and the marker that it has in all charts."""
    for at, point in enumerate(points):
        color, marker = (
            (COLORS[0], "*") if point["is-ours"] else (COLORS[1 + at % 6], MARKERS[(1 + at) % 7])
        )
        yield point | {"look": {"color": color, "marker": marker, "label": point["name"]}}


def _learning_curves(points: list[dict[str, Any]], metric: Mapping[str, Any], seeds: str) -> Chart:
    label = metric_label(metric["key"])
    figure, axes = new_axes("round", f"{label} on own data", height=3.8)
    for at, point in enumerate(points):
        rounds, scores = zip(*point["by-round"][metric["measure"]], strict=True)
        every = 1 + len(rounds) // 15
        axes.plot(rounds, scores, DASHES[at % 4], markersize=5, markevery=every, **point["look"])
    axes.locator_params(axis="x", integer=True)
    legend_below(figure)
    caption = f"The mean over the sites{seeds} that were tested in each round."
    if any(point["is-ours"] or "finetune" in point["key"] for point in points):
        caption += (
            " Fine-tuning and the choice of λ come at the end, so only the last round has them."
        )
    return Chart(f"by-round-{metric['measure']}", f"{capitalized(label)} by round", caption, figure)


def _own_against_everyones(points: list[dict[str, Any]], label: str, caption: str) -> Chart:
    figure, axes = new_axes(f"{label} on everyone's data", f"{label} on own data", height=4.2)
    for point in (point for point in points if not point["is-ours"]):
        look = point["look"] | {"markersize": 10, "fillstyle": "none", "markeredgewidth": 1.5}
        axes.plot(point["global"], point["local"], linestyle="", zorder=3, **look)
    axes.locator_params(axis="x", nbins=5)
    for ours in (point for point in points if point["is-ours"]):
        curve = [p for p in ours["curve"] if None not in (p["local"], p["global"])]
        curve = curve if len(curve) > 1 else []
        places = [(point["global"], point["local"]) for point in curve]
        if curve:
            name = f"{ours['name']}, as λ varies"
            axes.plot(*zip(*places, strict=True), "o-", color=COLORS[0], markersize=3.5, label=name)
        name = f"{ours['name']}, as it ran" if curve else ours["name"]
        axes.plot(ours["global"], ours["local"], "*", color=COLORS[0], markersize=14, label=name)
        axes.margins(0.12)
        axes.autoscale_view()
        last = None
        for point, place in zip(curve, places, strict=True):
            here = axes.transLimits.transform(place)
            if last is None or (abs(here - last) > LABEL_SIZE).any():
                text, last = f"λ = {point['stubbornness']:g}", here
                axes.annotate(
                    text, place, xytext=(5, 6), textcoords="offset points", size=8, color=COLORS[0]
                )
    legend_below(figure)
    if any(len(point["curve"]) > 1 for point in points):
        caption += " On the line all sites have the same λ. At the star each has that of the table."
    return Chart("own-against-everyones", "Own data against everyone's", caption, figure)
