"""`fjdgd run APP` and `fjdgd compare APP`."""

import shutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flwr_fjdgd.clients.parts import catalog
from flwr_fjdgd.clients.parts import derived as implications
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.experiments.comparison import claim, run_name, tabulated, unused_settings
from flwr_fjdgd.experiments.engines import FILES, FlowerEngine, Job, run_in_process
from flwr_fjdgd.experiments.grid import Grid
from flwr_fjdgd.experiments.trials.identity import can_make_messages
from flwr_fjdgd.experiments.trials.project import Project, stamps
from flwr_fjdgd.experiments.trials.trial import Order, trial_settings
from flwr_fjdgd.report.answer import answer_of
from flwr_fjdgd.report.cases import Entry
from flwr_fjdgd.results.comparison import result_of, scores_at, write_comparison
from flwr_fjdgd.results.folder import RunFolder, read_versioned
from flwr_fjdgd.runs.graphs import graph_size
from flwr_fjdgd.runs.simulation import Progress
from flwr_fjdgd.settings.model import Scalar, Settings, key_name

Engine = Callable[[Project, Sequence[Job]], None]


def engine_for(name: str, superlink: str, ray_address: str) -> Engine:
    if name == "flower" or superlink or ray_address:
        if superlink and ray_address:
            raise InputError("A named SuperLink finds its own Ray cluster. Give only one of them.")
        return FlowerEngine(superlink, ray_address)
    if can_make_messages():
        return run_in_process
    warnings.warn(
        "This release of Flower cannot run in process, so its own engine does.", stacklevel=1
    )
    return FlowerEngine()


@dataclass
class Trials:
    """Runs and compares one app on a fixed number of nodes, under any settings."""

    project: Project
    nodes: int
    engine: Engine
    progress: Progress

    def run(self, settings: Settings, folder: Path) -> dict[str, Any]:
        """Run the app once, write its run folder without the report, and return the summary."""
        if settings.resume:
            raise InputError(
                "The app's own loop starts at round 1, so this command cannot resume it. Put "
                "FJDGD(..., out_dir=DIR, resume=True) into the app, and start it with `flwr run`."
            )
        folder = RunFolder(folder, resume=False).path
        self._carry_out([self._job(self._given(settings), folder)], folder)
        summary = read_versioned(folder / "summary.json")
        for note in summary["notes"]:
            warnings.warn(note, stacklevel=1)
        return summary

    def compare(self, grid: Grid, folder: Path) -> dict[str, Any]:
        """Run each cell of the grid that the folder does not hold yet, and write the comparison."""
        cells, folder = list(grid.cells()), folder.expanduser().absolute()
        values = (labels.get("stubbornness") for labels, _ in cells)
        varied = [value for value in values if isinstance(value, float)]
        wanted = [self._essential(settings, varied) for _, settings in cells]
        claim(folder)
        identity = [self.project.digest(without=folder), self.nodes]
        names = [run_name(trial_settings(given), [given, identity]) for given, _ in wanted]
        jobs = {
            n: self._job(given, folder / "runs" / n)
            for n, (given, _) in zip(names, wanted, strict=True)
        }
        due = [job for job in jobs.values() if not (job.folder / "summary.json").exists()]
        for job in due:  # Its folder holds at most the log and the files of a run that was stopped.
            shutil.rmtree(job.folder, ignore_errors=True)
        # The longest go first, so that the cores finish together.
        due.sort(key=lambda job: -trial_settings(job.order.given).algorithm.startswith("fj"))
        notes = self._carry_out(due, folder)
        if reused := len(jobs) - len(due):
            notes.append(
                f"{reused} of the {len(jobs)} runs were in the folder already. If the app has "
                "new data in a place that its config does not name, use a new folder."
            )
        summaries = {
            name: read_versioned(job.folder / "summary.json") for name, job in jobs.items()
        }
        rows, entries = [], []
        for (labels, _), name, (given, value) in zip(cells, names, wanted, strict=True):
            summary = summaries[name]
            seconds = (summary["seconds-per-round"] or 0) * summary["rounds"]
            rows.append(
                labels | result_of(summary, value) | {"seconds": seconds, "run": f"runs/{name}"}
            )
            scores = summary if value is None else scores_at(summary, value)
            entries.append(
                Entry(summary, scores, given | ({} if value is None else {"stubbornness": value}))
            )
        comparison = tabulated(cells, rows)
        comparison |= answer_of(comparison, entries)
        comparison["notes"] = [*_notes(summaries, jobs), *notes]
        write_comparison(comparison, folder)
        return comparison

    def _given(self, settings: Settings) -> dict[str, Scalar]:
        flat = settings.flat()
        given = {name: flat[key_name(name)] for name in sorted(settings.model_fields_set)}
        given.pop("out_dir", None)
        size = graph_size(trial_settings(given))  # It also finds a bad setting before any run.
        if size and size != self.nodes:
            raise InputError(f"The graph has {size} agents. Give --supernodes {size}.")
        return given

    def _essential(
        self, settings: Settings, varied: list[float]
    ) -> tuple[dict[str, Scalar], float | None]:
        """Return the settings that affect a run's result, and the λ to read from its curve.

        `varied` has the λ values being compared. The λ is None unless one run gives all of them.
        """
        unused = set(unused_settings(settings.replace(step_size=1.0))) - {"trade_off"}
        if not implications.uses_graph(catalog.rule_of(settings)):
            unused |= {"trade_off"}
        kept = {
            name: value for name, value in settings if name in settings.model_fields_set - unused
        }
        given, curve = self._given(Settings.parse(kept)), sorted({*settings.trade_off, *varied})
        is_one_value = isinstance(given.get("stubbornness"), float)
        if not (
            varied and is_one_value and implications.one_run_gives_every_stubbornness(settings)
        ):
            return given, None
        value = float(given.pop("stubbornness"))
        return given | {"trade_off": ",".join(map(str, curve))}, value

    def _job(self, given: dict[str, Scalar], folder: Path) -> Job:
        project = self.project
        order = Order(
            name=project.name,
            components=project.components,
            nodes=self.nodes,
            given=given,
            folder=str(folder),
        )
        return Job(order)

    def _carry_out(self, jobs: Sequence[Job], folder: Path) -> list[str]:
        """Run the jobs, and return a note if they overwrote each other's files."""

        def show() -> None:
            usual = min((job.total for job in jobs if job.total), default=1)
            totals = [job.total or max(usual, job.done + 1) for job in jobs]
            done = (
                n if job.is_finished else min(job.done, n - 1)
                for job, n in zip(jobs, totals, strict=True)
            )
            self.progress(sum(done), sum(totals))

        for job in jobs:
            job.on_progress = show
        watched = [self.project.folder, *self.project.named_paths()]
        before = stamps(watched, without=folder)
        if jobs:
            self.engine(self.project, jobs)
        changed = [
            p for p, stamp in stamps(watched, without=folder).items() if before.get(p) != stamp
        ]
        if len(jobs) < 2 or not changed:
            return []
        shown = ", ".join(map(str, changed[:3])) + (" and more" if len(changed) > 3 else "")
        return [
            f"The app wrote {shown}. All runs share that place, and overwrite each other there."
        ]


def _notes(summaries: dict[str, Any], jobs: dict[str, Job]) -> list[str]:
    notes = [note for summary in summaries.values() for note in summary["notes"]]
    starts: dict[int, set[str]] = {}
    for summary in summaries.values():
        starts.setdefault(summary["config"]["seed"], set()).add(summary["app"].get("start"))
    if any(len(each) > 1 for each in starts.values()):
        notes.append(
            "The methods started from different models: the app draws its start from a generator "
            "that the seed does not reach. Seed it in the app, or use more --seeds."
        )
    if len({summary["rounds"] for summary in summaries.values()}) > 1:
        notes.append("The app ended after different numbers of rounds under different methods.")
    if sizes := {s["global-scored-on"] for s in summaries.values() if "global-scored-on" in s}:
        notes.append(f"Everyone's score is estimated: each model was scored on {min(sizes)} nodes.")
    if names := {a for summary in summaries.values() for a in summary.get("unscored-agents", ())}:
        notes.append(f"In some runs the nodes {listing(sorted(names))} have no finite score.")
    if any((job.folder / FILES).exists() for job in jobs.values()):
        notes.append(f"What the app wrote in each run is in runs/*/{FILES}.")
    notes.append(
        "Each run worked in a copy of the app's folder. What the app writes elsewhere, or into a "
        "folder too large to copy, is overwritten by each run."
    )
    return list(dict.fromkeys(notes))
