"""Running a comparison, of any subject: each distinct run once, and then the answer."""

import json
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.grid import SettingsGrid
from flwr_fjdgd.experiments.jobs import Job, PlannedCell, Subject
from flwr_fjdgd.experiments.local_engine import LocalEngine
from flwr_fjdgd.experiments.rows import result_of
from flwr_fjdgd.experiments.task_jobs import TaskSubject
from flwr_fjdgd.report.answer import answer_of
from flwr_fjdgd.report.cases import CellResult, with_metrics
from flwr_fjdgd.report.wording import method_name
from flwr_fjdgd.results.comparison import COMPARISON, scores_at, write_comparison
from flwr_fjdgd.results.folder import FORMAT, read_versioned
from flwr_fjdgd.results.reading import read_metrics
from flwr_fjdgd.runs.driver import OnProgress
from flwr_fjdgd.settings.model import Scalar, Settings
from flwr_fjdgd.writing import write_atomically

NOT_LISTED = ("seed", "out-dir", "resume", "trade-off", "metric")  # The comparison has its own.


def run_comparison(
    subject: Subject, grid: SettingsGrid, folder: Path, on_progress: OnProgress | None = None
) -> dict[str, Any]:
    """Run each cell of the grid that the folder does not hold yet, and write the comparison."""
    labels, cells = zip(*grid.cells(), strict=True)
    planned = subject.plan(cells, folder / "runs")
    unread = set(planned[0].unread).intersection(*(each.unread for each in planned))
    for name, warning in {k: v for each in planned for k, v in each.ignored.items()}.items():
        if name in unread:
            warnings.warn(warning, stacklevel=1)
    claim_folder(folder)
    entries, notes = run_due_jobs(subject, planned, folder, on_progress)
    varied, rows = list(labels[0])[:-1], list(map(_row, labels, planned, entries))
    config = {key: value for key, value in cells[0].flat().items() if key not in varied}
    ran, differing = _settings_that_ran(config, rows, entries)
    config |= {key: value for key, value in ran.items() if config[key] != "auto"}
    comparison = {"format": FORMAT, "varied": varied, "config": config, "results": rows}
    comparison |= {
        "settings": {k: v for k in config if (v := (ran | differing).get(k)) is not None}
    }
    comparison |= answer_of(comparison, entries) | {"notes": notes}
    write_comparison(comparison, folder)
    return comparison


def run_due_jobs(
    subject: Subject, planned: Sequence[PlannedCell], folder: Path, on_progress: OnProgress | None
) -> tuple[list[CellResult], list[str]]:
    """Do the jobs that are due, and return each cell's result and the notes on the runs."""
    jobs = list(dict.fromkeys(each.job for each in planned))
    due = list(filter(subject.is_due, jobs))
    reused = sum((job.folder / "summary.json").exists() for job in jobs)
    notes = subject.run(due, on_progress, folder)
    if reused:
        notes.append(
            f"{reused} of the {len(jobs)} runs were in the folder already. Use a new one if they "
            "read a changed file that no setting or run config names."
        )
    if all(job.failure for job in jobs) and jobs[0].failure:
        raise jobs[0].error(jobs[0].failure)
    summaries = {j: read_versioned(j.folder / "summary.json") for j in jobs if not j.failure}
    entries = with_metrics([_entry(each, summaries) for each in planned])
    notes += [str(job.error(job.failure)) for job in jobs if job.failure][:1]
    return entries, [*subject.notes(summaries), *notes]


def _entry(cell: PlannedCell, summaries: Mapping[Job, Mapping[str, Any]]) -> CellResult:
    if cell.job.failure:
        cause = cell.job.failure.text.splitlines()[-1]
        other = next(iter(summaries.values()))
        return CellResult(other, {}, cell.given, cell.is_peer, failure=cause)
    summary = summaries[cell.job]
    entry = CellResult(summary, scores_at(summary, cell.stubbornness), cell.given, cell.is_peer)
    # The rounds were scored at the run's own λ, which may not be this cell's.
    is_own = cell.stubbornness is None or set(summary["stubbornness"]) == {cell.stubbornness}
    return entry._replace(history=partial(read_metrics, cell.job.folder)) if is_own else entry


def run_tasks(wanted: Sequence[Settings], folder: Path) -> list[dict[str, Any]]:
    """Run built-in tasks into `folder`, but for those that it holds, and return a row for each."""
    subject = TaskSubject(LocalEngine(), 1)
    planned = subject.plan(wanted, folder)
    entries, _ = run_due_jobs(subject, planned, folder, None)
    return [_row({}, *pair) for pair in zip(planned, entries, strict=True)]


def claim_folder(folder: Path) -> None:
    """Mark a folder as a comparison's. Raise `InputError` if it holds something else."""
    if not (folder / COMPARISON).exists():
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(
                f"{folder} is not empty, and holds no comparison. Choose another folder."
            )
        write_atomically(folder / COMPARISON, json.dumps({"format": FORMAT, "results": []}))
    read_versioned(folder / COMPARISON)


def _row(labels: Mapping[str, Scalar], planned: PlannedCell, entry: CellResult) -> dict[str, Any]:
    run = planned.job.folder
    return {**labels, **result_of(entry), "run": f"{run.parent.name}/{run.name}"}


def _settings_that_ran(
    config: Mapping[str, Scalar], rows: Sequence[Mapping[str, Any]], entries: Sequence[CellResult]
) -> tuple[dict[str, Scalar], dict[str, Scalar]]:
    """Return the settings that did not vary, with the values of the runs that read them.

    The first dict has those on which these runs agree. The second gives each algorithm's value.
    """
    used: defaultdict[str, dict[Scalar, dict[str, None]]] = defaultdict(dict)
    for row, entry in zip(rows, entries, strict=True):
        summary, scores = entry.summary, entry.scores
        name = method_name(row.get("algorithm", ""), summary.get("app", {}).get("strategy", ""))
        values = summary["config"] | (
            {} if scores is summary else {"stubbornness": scores.get("stubbornness")}
        )
        unread = {*summary.get("unread-settings", ()), *NOT_LISTED}
        for key in () if entry.failure else values.keys() & config.keys() - unread:
            used[key].setdefault(values[key], {})[name] = None
    agreed, differing = dict[str, Scalar](), dict[str, Scalar]()
    for key, users in used.items():
        if len(users) == 1:
            (agreed[key],) = users
        elif sum(map(len, users.values())) > len(set().union(*users.values())):
            differing[key] = "auto" if config[key] == "auto" else "as in each run's summary"
        else:
            differing[key] = "; ".join(f"{v} ({', '.join(names)})" for v, names in users.items())
    return agreed, differing
