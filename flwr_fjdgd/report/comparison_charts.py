"""The charts of a comparison."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from flwr_fjdgd.report.charts import COLORS, Chart, legend_below, line_styles, new_axes
from flwr_fjdgd.report.comparison import Means, columns_of, over_seeds
from flwr_fjdgd.report.heat_maps import heat_map
from flwr_fjdgd.report.wording import capitalized, count_seeds

MOST_LINES, MOST_DOTS = 8, 40


def comparison_charts(comparison: Mapping[str, Any]) -> Iterator[Chart]:
    varied, columns = comparison["varied"], columns_of(comparison)
    caption = "The mean over seeds, with bars of one standard deviation."
    caption = caption if count_seeds(comparison) > 1 else "The scores of the one seed."
    for measure, means in over_seeds(comparison).items():
        label, is_loss = columns[measure]
        if "attack" in varied and len(varied) > 1:
            yield heat_map(measure, _worst_cases(means, varied, is_loss), is_loss, label)
            if len(means) > MOST_DOTS:
                continue
        numeric = [
            at for at in range(len(varied)) if all(type(key[at]) in (int, float) for key in means)
        ]
        along = max(
            numeric,
            key=lambda at: (varied[at] == "epsilon", len({key[at] for key in means})),
            default=None,
        )
        if (
            along is not None
            and len({key[:along] + key[along + 1 :] for key in means}) <= MOST_LINES
        ):
            figure = _lines(label, means, varied, along)
        else:
            figure = _dots(label, means, varied)
        yield Chart(measure, capitalized(label), caption, figure)


def _name(keys: list[str], values: tuple[Any, ...]) -> str:
    parts = (
        value if isinstance(value, str) and value not in ("none", "auto") else f"{key}={value}"
        for key, value in zip(keys, values, strict=True)
    )
    return ", ".join("".join(filter(str.isprintable, part[-40:])) for part in parts)


def _worst_cases(means: Means, varied: list[str], is_loss: bool) -> dict[tuple[str, str], float]:
    """Return the worst mean score over the attacks, by (row, column) of the heat map.

    The first varied setting other than `attack` gives the rows, and any further ones the columns.
    """
    first, *rest = (at for at, key in enumerate(varied) if key != "attack")
    cells = defaultdict(list)
    for key, (mean, _) in means.items():
        column = _name([varied[at] for at in rest], tuple(key[at] for at in rest))
        cells[_name([varied[first]], (key[first],)), column].append(mean)
    return {cell: (max if is_loss else min)(values) for cell, values in cells.items()}


def _lines(label: str, means: Means, varied: list[str], along: int) -> Figure:
    series, values = defaultdict(list), sorted({key[along] for key in means})
    places = dict(zip(values, values, strict=True))
    if is_budget := varied[along] == "epsilon":  # An ε of 0 means no limit, so it comes last.
        places = {value: at for at, value in enumerate(sorted(values, key=lambda each: not each))}
    for key, (mean, spread) in means.items():
        name = _name(varied[:along] + varied[along + 1 :], key[:along] + key[along + 1 :])
        series[name].append((places[key[along]], mean, spread))
    title = "ε, the privacy budget" if is_budget else varied[along]
    figure, axes = new_axes(title, label, height=3 + 0.15 * len(series))
    if is_budget:
        axes.set_xticks(
            range(len(places)), [f"{each:g}" if each else "no privacy" for each in places]
        )
    for (name, points), style in zip(series.items(), line_styles(), strict=False):
        x, y, spreads = zip(*sorted(points), strict=True)
        axes.errorbar(x, y, yerr=spreads, label=name, capsize=2, **style)
    if len(varied) > 1:
        legend_below(figure, 2 if max(map(len, series)) < 24 else 1)
    return figure


def _dots(label: str, means: Means, varied: list[str]) -> Figure:
    names = [textwrap.fill(_name(varied, key), 24) for key in means]
    lines = max(name.count("\n") for name in names) + 1
    figure, axes = new_axes(label, height=min(60, 1 + (0.12 + 0.16 * lines) * len(names)))
    values, spreads = zip(*means.values(), strict=True)
    axes.errorbar(values, range(len(names)), xerr=spreads, fmt="o", color=COLORS[0], capsize=2)
    axes.set_yticks(range(len(names)), names, size=9)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)
    return figure
