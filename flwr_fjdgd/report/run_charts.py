"""The charts of one run."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import reverse_cuthill_mckee

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.report.charts import COLORS, Chart, legend_below, line_styles, new_axes
from flwr_fjdgd.report.gain_chart import gain_chart
from flwr_fjdgd.report.verdicts import in_percent, loss_name
from flwr_fjdgd.report.wording import headline_split, label_of, measure_of, measures_of

SCOPES = {"local": "local: own data", "global": "global: everyone's"}
NAMED_AGENTS = 20  # Up to this many agents, the graph shows their names.
STRESS_AGENTS = 150  # Up to this many agents, the layout is force-directed, in quadratic time.
VECTOR_MARKS = 2_000  # More marks than this are rasterized, which keeps the page small.
SOLID_EDGES = 100  # With more edges than this they fade, so that the agents show through.
DRAWN_EDGES = 20_000
CURVE_POINTS = 300


class RunLike(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...
    @property
    def metrics(self) -> list[dict[str, Any]]: ...
    @property
    def models(self) -> dict[str, Any]: ...


def run_charts(run: RunLike) -> Iterator[Chart]:
    summary, measure = run.summary, measure_of(run.summary)
    if not run.metrics:
        return
    if "gains" in summary:  # A tuned run has no rounds to draw.
        label = f"% less {loss_name(summary)}"
        caption = "How much lower a site's held-out loss is together than alone"
        if summary["gains"]:
            yield gain_chart(in_percent(summary["gains"]), label, caption)
        return
    split = headline_split(summary)
    columns = {key: np.array([row[key] for row in run.metrics]) for key in run.metrics[0]}
    last = columns["round"] == summary["rounds"]
    blank = np.full(len(last), np.nan)
    local, overall = (columns.get(f"{s}-{split}-{measure}", blank)[last] for s in SCOPES)
    label = label_of(f"{split}-{measure}")
    for quantity in dict.fromkeys([*(f"{split}-{m}" for m in measures_of(summary)), "train-loss"]):
        if any(np.isfinite(columns.get(f"{scope}-{quantity}", blank)).any() for scope in SCOPES):
            yield curves(columns, quantity)
    has_global = np.isfinite(overall).any()
    scores = dict(zip(columns["agent"][last], overall if has_global else local, strict=True))
    if summary["edges"] or "metric" not in summary:
        yield graph_chart(summary, scores, f"{'global' if has_global else 'local'} {label}")
    if has_global and np.isfinite(local).any():
        yield _agents(local, overall, label)
    if summary["trade-off"] and split == "test":
        yield _trade_off(summary, measure)


def curves(columns: Mapping[str, Floats], quantity: str) -> Chart:
    label = label_of(quantity)
    figure, axes = new_axes("round", label)
    rounds = np.unique(columns["round"])
    rounds = rounds[::-1][:: 1 + len(rounds) // CURVE_POINTS][::-1]
    for (scope, name), style in zip(SCOPES.items(), line_styles(), strict=False):
        values = np.ma.masked_invalid(columns.get(f"{scope}-{quantity}", [np.nan]))
        if values.count():
            at_round = [values[columns["round"] == round].compressed() for round in rounds]
            mean, spread = np.array(
                [(v.mean(), v.std()) if len(v) else (np.nan,) * 2 for v in at_round]
            ).T
            at, mean, spread = (each[np.isfinite(mean)] for each in (rounds, mean, spread))
            axes.plot(at, mean, label=name, markevery=1 + len(at) // 25, **style)
            most = 1 if "accuracy" in quantity and values.max() <= 1 else np.inf
            low, high = np.array([mean - spread, mean + spread]).clip(
                min(0, float(values.min())), most
            )
            axes.fill_between(at, low, high, color=style["color"], alpha=0.18, lw=0)
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", integer=True)
    if axes.lines:
        legend_below(figure)
    caption = "The mean over honest agents, in a band of one standard deviation."
    return Chart(quantity, f"{label[0].upper()}{label[1:]} by round", caption, figure)


def graph_chart(summary: Mapping[str, Any], scores: Mapping[str, float], label: str) -> Chart:
    names, graph = summary["agents"], nx.Graph(map(tuple, summary["edges"]))
    graph.add_nodes_from(names)
    places = _layout(graph)
    figure, axes = new_axes(height=4.2)
    axes.set(aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    distrusted = [
        (edge["agent"], edge["neighbor"])
        for edge in summary["distrust"]
        if edge["rejected"] + edge["invalid"] > edge["received"] / 2
    ]
    looks: list[tuple[list[Any], dict[str, Any]]] = [
        (summary["edges"], {"color": "#bbbbbb", "linewidth": 0.5}),
        (
            distrusted,
            {"color": COLORS[1], "linewidth": 0.9, "linestyle": "--", "label": "mostly rejected"},
        ),
    ]
    for edges, look in looks:
        if lines := [(places[a], places[b]) for a, b in edges[:: 1 + len(edges) // DRAWN_EDGES]]:
            fading = min(1, np.sqrt(SOLID_EDGES / len(lines)))
            axes.add_collection(
                LineCollection(
                    lines, alpha=fading, rasterized=len(lines) > VECTOR_MARKS, zorder=1, **look
                )
            )
    size, many = float(np.clip(4000 / len(names), 4, 130)), len(names) > VECTOR_MARKS
    points = np.array([places[name] for name in scores]).reshape(-1, 2)
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        size,
        list(scores.values()),
        cmap="cividis",
        edgecolors="#333333",
        linewidths=0.4,
        rasterized=many,
    )
    figure.colorbar(dots, label=label, shrink=0.8)
    if attackers := [places[name] for name in summary["attackers"]]:
        x, y = np.transpose(attackers)
        axes.scatter(
            x,
            y,
            max(1.6 * size, 30),
            COLORS[1],
            marker="X",
            edgecolors="black",
            linewidths=0.5,
            label="attacker",
        )
    for name in names if len(names) <= NAMED_AGENTS else ():
        text = "".join(filter(str.isprintable, name))[:14]
        axes.annotate(
            text, places[name], xytext=(0, 8), textcoords="offset points", ha="center", size=8
        )
    axes.margins(0.12)
    if attackers or distrusted:
        legend_below(figure)
    caption = f"Each dot is an agent, colored by its {label}. Lines join neighbors."
    return Chart("graph", "The graph", caption, figure)


def _layout(graph: nx.Graph) -> dict[str, Any]:
    if len(graph) <= STRESS_AGENTS:
        connected = nx.is_connected(graph)
        return dict(nx.kamada_kawai_layout(graph) if connected else nx.spring_layout(graph, seed=0))
    # A spiral in an order that keeps neighbors near each other takes linear time.
    nodes, turns = list(graph), np.sqrt(np.arange(1, len(graph) + 1) * 4 * np.pi)
    order = reverse_cuthill_mckee(nx.to_scipy_sparse_array(graph), symmetric_mode=True)
    return {nodes[at]: (t * np.cos(t), t * np.sin(t)) for at, t in zip(order, turns, strict=True)}


def _agents(local: Floats, overall: Floats, label: str) -> Chart:
    figure, axes = new_axes(f"global {label}", f"local {label}")
    axes.scatter(
        overall, local, 22, COLORS[0], alpha=0.7, linewidths=0, rasterized=len(local) > VECTOR_MARKS
    )
    middle = float(np.nanmedian(overall))
    axes.axline((middle, middle), slope=1, color="#777777", linestyle=":", linewidth=1)
    caption = (
        "Each dot is an agent. On the dotted line it does as well on everyone's data as on its own."
    )
    return Chart("agents", "Own data against everyone's", caption, figure)


def _trade_off(summary: Mapping[str, Any], measure: str) -> Chart:
    figure, axes = new_axes("stubbornness λ", label_of(f"test-{measure}"))
    for (scope, name), style in zip(SCOPES.items(), line_styles(), strict=False):
        key = f"{scope}-test-{measure}"
        if points := [
            (row["stubbornness"], row[key]["mean"]) for row in summary["trade-off"] if row[key]
        ]:
            axes.plot(*zip(*points, strict=True), label=name, **style)
    if len(set(summary["stubbornness"])) == 1:
        axes.axvline(summary["stubbornness"][0], color="#777777", linestyle=":", label="this run")
    legend_below(figure)
    config = summary["config"]
    is_changed = any(config.get(key) for key in ("tie", "follow", "averaging"))
    is_alone = config["algorithm"] == "fj-dgd-2" and not is_changed
    at_one = (
        "each agent trains alone" if is_alone else "its local one, which here is not training alone"
    )
    caption = (
        f"What this run gives at other λ. At 0 each agent uses the shared model, and at 1 {at_one}."
    )
    return Chart("trade-off", "The trade-off as λ varies", caption, figure)
