"""The look that all charts share: small enough for a phone, and readable without color."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flwr_fjdgd.writing import write_atomically

# Okabe and Ito's colors. Each also has its own marker and dashes.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = ("-", "--", "-.", ":")
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.parse_math": False,  # A name with dollar signs stays a name.
    "svg.fonttype": "none",
    "svg.hashsalt": "fjdgd",
    "pdf.fonttype": 42,
}


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with chart_style():
            self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


class Chart(NamedTuple):
    """A figure with its file name, title and caption."""

    name: str
    title: str
    caption: str
    figure: Figure

    def svg(self) -> str:
        buffer = io.StringIO()
        self.figure.savefig(
            buffer,
            format="svg",
            dpi=200,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
        return buffer.getvalue()[buffer.getvalue().index("<svg") :]

    def save(self, folder: Path) -> None:
        for ending in ("png", "pdf"):
            buffer = io.BytesIO()
            self.figure.savefig(buffer, format=ending, dpi=200)
            write_atomically(folder / f"{self.name}.{ending}", buffer.getvalue())


@contextmanager
def chart_style() -> Iterator[None]:
    """Apply the charts' Matplotlib style. Charts must be both drawn and saved in this context."""
    with matplotlib.rc_context(STYLE):
        yield


def new_axes(x: str = "", y: str = "", height: float = 3.2) -> tuple[Figure, Axes]:
    figure = ShownFigure(figsize=(4.2, height), layout="constrained")
    return figure, figure.add_subplot(xlabel=x, ylabel=y)


def line_styles() -> Iterator[dict[str, Any]]:
    for color, marker, dashes in zip(cycle(COLORS), cycle(MARKERS), cycle(DASHES)):
        yield {"color": color, "marker": marker, "linestyle": dashes, "markersize": 4}


def legend_below(figure: Figure, columns: int = 2) -> None:
    figure.legend(loc="outside lower center", ncols=columns)
