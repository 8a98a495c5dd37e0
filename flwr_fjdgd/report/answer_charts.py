"""The charts that go with a comparison's answer."""

from collections.abc import Iterator, Mapping
from typing import Any

from flwr_fjdgd.report.charts import COLORS, MARKERS, Chart, legend_below, new_axes
from flwr_fjdgd.report.gain_chart import gain_chart
from flwr_fjdgd.report.wording import label_of, method_name, unit_of

MOST_POINTS = 13  # With more methods, the legend would crowd out the chart.
LABEL_SIZE = (0.2, 0.06)  # A label's width and height, as shares of the axes'.


def answer_charts(comparison: Mapping[str, Any]) -> Iterator[Chart]:
    metric, gains = comparison["metric"], comparison["gains"]
    measure = label_of(metric["measure"])
    points = [p for p in comparison["points"] if None not in (p["local"], p["global"])]
    unit, strategy = unit_of(comparison), comparison.get("app", {}).get("strategy", "")
    if 0 < len(points) <= MOST_POINTS:
        yield _own_against_everyones(points, measure, metric["is-loss"], unit)
    if gains:
        rival, ours = (method_name(key, strategy) for key in list(gains[0])[2:4])
        label = f"{'fall' if metric['is-loss'] else 'gain'} in {measure} on own data"
        caption = f"How much better each {unit} does with {ours} than with {rival}"
        yield gain_chart(gains, unit, label, caption)


def _own_against_everyones(
    points: list[dict[str, Any]], measure: str, is_loss: bool, unit: str
) -> Chart:
    figure, axes = new_axes(f"{measure} on everyone's data", f"{measure} on own data", height=4.2)
    rivals = [point for point in points if not point["is-ours"]]
    for at, point in enumerate(rivals):
        look = {
            "color": COLORS[1 + at % 6],
            "marker": MARKERS[(1 + at) % 7],
            "label": point["name"],
        }
        axes.plot(point["global"], point["local"], linestyle="", markersize=8, zorder=3, **look)
    for ours in (point for point in points if point["is-ours"]):
        curve = [p for p in ours["curve"] if None not in (p["local"], p["global"])]
        curve = curve if len(curve) > 1 else []
        places = [(point["global"], point["local"]) for point in curve]
        if curve:
            name = f"{ours['name']}, as λ varies"
            axes.plot(*zip(*places, strict=True), "o-", color=COLORS[0], markersize=3.5, label=name)
        name = f"{ours['name']} at λ = {ours['stubbornness']:g}" if curve else ours["name"]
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
    best = "Down and to the left" if is_loss else "Up and to the right"
    caption = f"The mean over {unit}s and seeds. {best} is better."
    caption += " One run gives the whole λ curve." * any(len(p["curve"]) > 1 for p in points)
    return Chart("own-against-everyones", "Own data against everyone's", caption, figure)
