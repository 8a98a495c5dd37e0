"""The worst case over attacks, as a heat map."""

import textwrap
from collections.abc import Mapping

import numpy as np

from flwr_fjdgd.report.charts import Chart, new_axes
from flwr_fjdgd.report.wording import label_of, shown


def heat_map(
    measure: str, worst: Mapping[tuple[str, str], float], is_loss: bool = False, label: str = ""
) -> Chart:
    """Return a heat map of worst-case scores. `worst` maps (row name, column name) to a score."""
    rows, columns = (list(dict.fromkeys(names)) for names in zip(*worst, strict=True))
    values = np.array([[worst.get((row, column), np.nan) for column in columns] for row in rows])
    scores = -values if is_loss else values
    figure, axes = new_axes(height=min(60, 1.1 + 0.4 * len(rows)))
    image = axes.imshow(scores, cmap="cividis", aspect="auto")
    is_bright = np.asarray(image.norm(scores)) > 0.55
    for (row, column), value in np.ndenumerate(values):
        color = "black" if is_bright[row, column] else "white"
        axes.text(column, row, shown(value, measure), ha="center", va="center", color=color, size=9)
    axes.set_yticks(range(len(rows)), [textwrap.fill(name, 20) for name in rows], size=9)
    axes.set_xticks(range(len(columns)), [textwrap.fill(name, 11) for name in columns], size=9)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    caption = (
        "Each cell is the mean over seeds under the attack that hurts most there. Bright is good."
    )
    return Chart(
        f"worst-case-{measure}", f"Worst case: {label or label_of(measure)}", caption, figure
    )
