"""Building report.html for a run or a comparison: one file that works offline, with no script."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from flwr_fjdgd.report.answer_charts import answer_charts
from flwr_fjdgd.report.coefficients import coefficients, meaning_of_coefficients
from flwr_fjdgd.report.comparison import comparison_notes, comparison_table, table_caption
from flwr_fjdgd.report.comparison_charts import comparison_charts
from flwr_fjdgd.report.page import Page
from flwr_fjdgd.report.run_charts import RunLike, run_charts
from flwr_fjdgd.report.site_tables import site_tables
from flwr_fjdgd.report.verdicts import Table, choices, site_table, verdicts
from flwr_fjdgd.report.wording import (
    count_seeds,
    findings,
    headline_measures,
    label_of,
    measures_of,
    no_better_than_constant,
    plain,
    score_table,
)
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.writing import write_atomically

SITES_IN_VIEW = 20


def write_comparison_report(
    comparison: Mapping[str, Any], folder: Path, figures: bool = False
) -> None:
    _write(folder, comparison_page(comparison), figures)


def comparison_page(comparison: Mapping[str, Any]) -> Page:
    """Return a comparison's page. A built-in task's from before it had an answer lacks that."""
    app, seeds, varied = comparison.get("app"), count_seeds(comparison), comparison["varied"]
    subtitle = f"{seeds} seed{'s' * (seeds > 1)}."
    if size := app or comparison.get("task"):
        subtitle = f"{size['nodes']:,} sites, {size['rounds']:,} rounds, {subtitle}"
    charts = [comparison_charts(comparison)]
    if "answer" in comparison:
        if app and varied == ["algorithm"] and None not in comparison["points"][0].values():
            charts = []  # The answer's charts show it all.
        charts.insert(0 if app or varied == ["algorithm"] else 1, answer_charts(comparison))
    tables, captions = (
        {"The methods": comparison_table(comparison)},
        {"The methods": table_caption(comparison)},
    )
    details = dict[str, Table]()
    for heading, caption, table in site_tables(comparison):
        (tables if len(table[1]) <= 2 * SITES_IN_VIEW else details)[heading] = table
        captions[heading] = caption
    return Page(
        f"Would {app['name']} do better peer to peer?"
        if app
        else f"Comparing {' and '.join(varied)}".replace("algorithm", "methods"),
        subtitle,
        _in_effect(comparison.get("settings", comparison["config"]), (), bool(app)),
        chain(*charts),
        answer=comparison.get("answer", ()),
        tables=tables,
        captions=captions,
        code=comparison.get("lines-to-paste", ""),
        notes=comparison_notes(comparison),
        details=details,
    )


def write_run_report(run: RunLike, folder: Path, figures: bool = False) -> None:
    _write(folder, run_page(run), figures)


def run_page(run: RunLike) -> Page:
    summary, config = run.summary, run.summary["config"]
    doubt, subject = (
        no_better_than_constant(summary.get("scores"), config),
        Path(config["dataset"]).name,
    )
    notes = list(dict.fromkeys([*filter(None, [doubt]), *findings(summary), *summary["notes"]]))
    details = {}
    if found := coefficients(summary, run.models):
        notes.append(meaning_of_coefficients(summary))
        rows = [[*row[:2], *map(plain, row[2:])] for row in found[1]]
        details["Each site's coefficients, in the table's own units"] = (
            ["site", *found[0][1:]],
            rows,
        )
    if "gains" in summary:
        return _verdict_page(run, notes, details)
    if "metric" in summary:
        subject = summary.get("app", {}).get("name", "a Flower app")
    size = f"{len(summary['agents']):,} agents, {len(summary['edges']):,} edges"
    return Page(
        f"{config['algorithm']} on {subject}",
        f"{size}, {summary['rounds']:,} rounds.",
        _in_effect(config, summary.get("unread-settings", ()), "metric" in summary),
        run_charts(run),
        results=score_table(summary),
        figures=headline_measures(summary),
        notes=notes,
        details={"Each agent": _agent_table(run)} | details,
    )


def _verdict_page(run: RunLike, notes: list[str], details: dict[str, Table]) -> Page:
    """Return the page of a tuned run, for the owner of the table."""
    summary, config = run.summary, run.summary["config"]
    label = summary["encoding"]["label"]["name"] if summary["encoding"] else "the label"
    source = "their own tables" if config["dataset"] == "private" else Path(config["dataset"]).name
    header, sites = site_table(summary)
    tables = {"Each site's verdict": (header, sites[:SITES_IN_VIEW])} if sites else {}
    if len(sites) > SITES_IN_VIEW:
        rest = f"The other {len(sites) - SITES_IN_VIEW:,} sites"
        details = {rest: (header, sites[SITES_IN_VIEW:])} | details
        notes = ["gains.csv and coefficients.csv have every site.", *notes]
    if scores := score_table(summary):
        tables[f"How well the models predict {label}"] = scores
    if not summary["classes"]:
        notes = [f"The RMSE is the typical error, in the units of {label}.", *notes]
    return Page(
        f"Personal models for {label}",
        f"{len(summary['agents']):,} sites, from {source}. Gains are measured on held-out rows.",
        _in_effect(config, summary.get("unread-settings", ()), is_app=False),
        run_charts(run),
        answer=verdicts(summary),
        tables=tables,
        notes=[*choices(config), *notes],
        details=details,
    )


def _in_effect(config: Mapping[str, Any], unread: Iterable[str], is_app: bool) -> dict[str, Any]:
    """Return the settings that had an effect. Older folders do not say which were `unread`."""
    hidden = {*unread, *(keys_with(Trait.TASK_ONLY) if is_app else ())}
    return {key: value for key, value in config.items() if key not in hidden}


def _agent_table(run: RunLike) -> tuple[list[str], list[list[str]]]:
    summary = run.summary
    kinds = ("local-train", "local-test", "global-test")
    keys = [f"{kind}-{measure}" for measure in measures_of(summary) for kind in kinds]
    keys = [key for key in keys if run.metrics and key in run.metrics[0]]
    stubbornness = dict(zip(summary["agents"], summary["stubbornness"], strict=True))
    has_stubbornness = "stubbornness" not in summary.get("unread-settings", ())
    columns = {
        "site": summary.get("site-names"),
        "group": summary.get("groups"),
        "λ": has_stubbornness and {name: f"{value:g}" for name, value in stubbornness.items()},
        "round kept": summary.get("best-rounds"),
        "rounds of fine-tuning": summary.get("finetune-rounds"),
    }
    shown = {title: column for title, column in columns.items() if column}
    rows = [
        [row["agent"], *(str(column.get(row["agent"], "")) for column in shown.values())]
        + ["" if math.isnan(row[key]) else f"{row[key]:.3f}" for key in keys]
        for row in run.metrics
        if row["round"] == summary["rounds"]
    ]
    return ["agent", *shown, *map(label_of, keys)], rows


def _write(folder: Path, page: Page, figures: bool) -> None:
    write_atomically(folder / "report.html", page.html(folder / "figures" if figures else None))
