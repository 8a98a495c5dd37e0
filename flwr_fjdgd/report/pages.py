"""report.html: one file that needs no script and no network."""

import math
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from flwr_fjdgd.config import TASK_SETTINGS, Settings
from flwr_fjdgd.report.answer_charts import answer_charts
from flwr_fjdgd.report.charts import Chart, chart_style
from flwr_fjdgd.report.coefficients import coefficients
from flwr_fjdgd.report.comparison import comparison_notes, comparison_table
from flwr_fjdgd.report.comparison_charts import comparison_charts
from flwr_fjdgd.report.page import PAGE
from flwr_fjdgd.report.run_charts import Results, graph_chart, run_charts
from flwr_fjdgd.report.wording import (
    findings,
    headline_measures,
    label_of,
    margins_note,
    measure_of,
    no_better_than_constant,
    score_table,
    verdict,
)
from flwr_fjdgd.writing import write_atomically

LISTED_CELLS = 25_000


def warm_up() -> None:
    """Load what a first chart would: fonts, the layout's solver and the SVG writer."""
    pair = {"agents": ["0", "1"], "edges": [["0", "1"]], "distrust": [], "attackers": []}
    with chart_style():
        graph_chart(pair, {"0": 0.0, "1": 1.0}, "").svg()


def write_comparison_report(
    comparison: Mapping[str, Any], folder: Path, figures: bool = False
) -> None:
    seeds = len({row["seed"] for row in comparison["results"]})
    if "app" in comparison:
        return _write_answer(comparison, seeds, folder, figures)
    _write(
        folder,
        comparison_charts(comparison),
        figures,
        comparison["config"],
        title=f"Comparing {' and '.join(comparison['varied'])}",
        subtitle=f"Honest agents' test results, over {seeds} seed{'s' * (seeds > 1)}.",
        results=comparison_table(comparison),
        notes=comparison_notes(comparison),
    )


def _write_answer(comparison: Mapping[str, Any], seeds: int, folder: Path, figures: bool) -> None:
    app, gains = comparison["app"], comparison["gains"]
    size = f"{app['nodes']:,} nodes, {app['rounds']:,} rounds"
    needs_more = comparison["varied"] != ["algorithm"] or None in comparison["points"][0].values()
    _write(
        folder,
        chain(answer_charts(comparison), comparison_charts(comparison) if needs_more else ()),
        figures,
        _of_app(comparison["config"]),
        title=f"Would {app['name']} do better peer to peer?",
        subtitle=f"{size}, {seeds} seed{'s' * (seeds > 1)}.",
        answer=comparison["answer"],
        results=comparison_table(comparison),
        code=comparison["lines-to-paste"],
        notes=[margins_note(seeds), *comparison_notes(comparison)],
        details={"Each node's gain": _gain_table(gains)} if gains else {},
    )


def write_run_report(run: Results, folder: Path, figures: bool = False) -> None:
    summary, config = run.summary, run.summary["config"]
    size = f"{len(summary['agents']):,} agents, {len(summary['edges']):,} edges"
    gains, doubt = summary.get("gains"), no_better_than_constant(summary.get("scores"))
    details = {"Each agent": _gain_table(gains) if gains else _agent_table(run)}
    if found := coefficients(summary, run.models):
        rows = [[*row[:2], *(f"{value:.4g}" for value in row[2:])] for row in found[1]]
        details["Each site's coefficients, in the table's own units"] = found[0], rows
    subject = Path(config["dataset"]).name
    if "metric" in summary:
        subject, config = summary.get("app", {}).get("name", "a Flower app"), _of_app(config)
    _write(
        folder,
        run_charts(run),
        figures,
        config,
        title=f"{config['algorithm']} on {subject}",
        subtitle=verdict(gains) if gains else f"{size}, {summary['rounds']:,} rounds.",
        results=score_table(summary),
        figures=headline_measures(summary),
        notes=[doubt] * bool(doubt) + findings(summary) + summary["notes"],
        details={k: v for k, v in details.items() if len(v[0]) * len(v[1]) <= LISTED_CELLS},
    )


def _of_app(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in TASK_SETTINGS}


def _gain_table(gains: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    return list(gains[0]), [
        [
            f"{value:.3g}" if isinstance(value, float) else str(value or "")
            for value in site.values()
        ]
        for site in gains
    ]


def _agent_table(run: Results) -> tuple[list[str], list[list[str]]]:
    summary = run.summary
    keys = [f"{s}-{measure_of(summary)}" for s in ("local-train", "local-test", "global-test")]
    stubbornness = dict(zip(summary["agents"], summary["stubbornness"], strict=True))
    rows = [
        [row["agent"], f"{stubbornness[row['agent']]:g}"]
        + ["" if math.isnan(row[key]) else f"{row[key]:.3f}" for key in keys]
        for row in run.metrics
        if row["round"] == summary["rounds"]
    ]
    return ["agent", "λ", *map(label_of, keys)], rows


def _write(
    folder: Path, charts: Iterable[Chart], save: bool, config: Mapping[str, Any], /, **content: Any
) -> None:
    defaults = Settings().flat()
    changed = [(key, value) for key, value in config.items() if defaults.get(key) != value]
    unchanged = [item for item in config.items() if item not in changed]
    blanks: dict[str, Any] = {"figures": {}, "results": None, "notes": [], "details": {}}
    blanks |= {"answer": [], "code": ""}
    with chart_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser brings its own fonts.
        drawn = list(charts)
        page = PAGE.render(blanks | content, charts=drawn, changed=changed, unchanged=unchanged)
        write_atomically(folder / "report.html", page)
        for chart in drawn if save else ():
            chart.save(folder / "figures")
