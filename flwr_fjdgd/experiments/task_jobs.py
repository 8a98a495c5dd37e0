"""A built-in task, with a table or data from Python, as the subject of a command."""

import os
import secrets
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Self

from flwr_fjdgd.clients.parts.catalog import rule_of, transport_of
from flwr_fjdgd.clients.parts.checks import check_needs
from flwr_fjdgd.clients.parts.derived import uses_graph
from flwr_fjdgd.clients.parts.privacy import check_privacy
from flwr_fjdgd.clients.parts.usage import (
    TASK_ON_FLOWER,
    RunKind,
    can_read_from_curve,
    ignored_among,
    unread_settings,
    warn_of_ignored,
)
from flwr_fjdgd.experiments.check import describe_task
from flwr_fjdgd.experiments.jobs import FlowerApp, Job, Listen, PlannedCell, Subject
from flwr_fjdgd.experiments.joint import joint_training_key, train_jointly
from flwr_fjdgd.experiments.run_names import forget_edited_code, run_name
from flwr_fjdgd.experiments.scaffold import write_app
from flwr_fjdgd.results.folder import SETTINGS_RECORD, RunFolder, read_versioned
from flwr_fjdgd.results.migrations import without_later_defaults
from flwr_fjdgd.runs.devices import count_cores, gpus_for_each
from flwr_fjdgd.runs.events import Finished, telling_progress
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.simulation import run_in_process
from flwr_fjdgd.settings.choices import SYNTHETIC
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.queries import at_defaults
from flwr_fjdgd.tasks.data.builtin import SYNTHETIC_SAMPLES

MOST_SAMPLES, MOST_TABLE_BYTES = 20_000, 2_000_000  # Of a run that is too small for two cores.
MOST_TOGETHER = 12  # Runs that are trained jointly. More would not stay in the CPU cache.


@dataclass(eq=False)
class TaskJob(Job):
    """One run of a built-in task. Small runs get a core each, and may be trained as one."""

    settings: Settings
    nodes: int = 1  # The SuperNodes that share the agents, under Flower.

    @property
    def is_small_and_new(self) -> bool:
        return _is_small(self.settings) and not self.folder.exists()

    @classmethod
    def divide(cls, jobs: Sequence[Self], cores: int) -> tuple[list[list[int]], int]:
        small = [place for place, job in enumerate(jobs) if job.is_small_and_new]
        count = min(cores, len(small))
        can_fork = count > 1 and sys.platform == "linux"  # Starting a worker anew costs too much.
        return [small[first::count] for first in range(count) if can_fork], count

    @classmethod
    def work(cls, jobs: Sequence[Self], listen: Listen) -> None:
        for batch in _batches(jobs):
            fleets = [LocalFleet.set_up(jobs[at].settings) for at in batch if len(batch) > 1]
            is_trained = fleets and train_jointly(fleets)
            for at, fleet in zip_longest(batch, fleets if is_trained else ()):
                on_progress = telling_progress(partial(listen, at))
                run_in_process(jobs[at].settings, on_progress, report=False, fleet=fleet)
                listen(at, Finished())

    @contextmanager
    def as_flower_app(self) -> Iterator[FlowerApp]:
        settings, cores = self.settings, count_cores()
        RunFolder(self.folder, settings.resume)  # Fail before Flower's slow start.
        sizes: dict[str, float] = {"num-supernodes": self.nodes}
        sizes["client-resources-num-cpus"] = max(1, cores // self.nodes)
        if gpus := gpus_for_each(self.nodes, settings.device):
            sizes["client-resources-num-gpus"] = gpus
        if not transport_of(settings).is_relayed:  # Nodes wait for each other, so all run at once.
            sizes["init-args-num-cpus"] = max(cores, self.nodes)
        with tempfile.TemporaryDirectory(prefix="fjdgd-") as scratch:
            app, log, stop = (Path(scratch, name) for name in ("app", "log.txt", "stop"))
            write_app(app, settings.replace(data_dir=str(Path(settings.data_dir).absolute())))
            yield FlowerApp(app, None, log, sizes, stop)


class TaskSubject(Subject):
    """A built-in task."""

    @property
    def kind(self) -> RunKind:
        return RunKind(has_nodes=self.engine.has_nodes)

    def job(self, settings: Settings, given: Iterable[str], folder: Path) -> Job:
        settings = settings.replace(out_dir=str(folder))
        warn_of_ignored(given, settings, self.kind)
        return TaskJob(folder, settings, self.nodes, counts_rounds=True)

    def plan(self, cells: Sequence[Settings], folder: Path) -> list[PlannedCell]:
        forget_edited_code(cells)
        call, jobs, planned = secrets.token_hex(8), dict[str, TaskJob](), []
        for cell in (each.replace(out_dir=str(folder)) for each in cells):
            check_needs(cell)
            check_privacy(cell)
            unread = unread_settings(cell, self.kind)
            essential = at_defaults(cell, [*unread, "out_dir", "resume", "trade_off"])
            value = float(cell.stubbornness[0]) if can_read_from_curve(cell) else None
            hashed = essential if value is None else at_defaults(essential, ["stubbornness"])
            identity: object = without_later_defaults(at_defaults(hashed, ["track"]).flat())
            # Python objects may change unseen, so their runs are reused only within one call.
            if objects := hashed.objects():
                identity = [identity, call, list(map(id, objects.values()))]
            if (name := run_name(hashed, identity)) not in jobs:
                jobs[name] = self._resuming_job(essential, folder / name)
            job, given = jobs[name], cell.model_fields_set
            # The whole curve shows what a chosen λ gave up. A λ among others needs only its point.
            wants_curve = "trade_off" in given or "stubbornness" not in given or value is None
            curve = cell.trade_off if wants_curve and "trade_off" not in unread else ()
            points = {*job.settings.trade_off, *curve, *([] if value is None else [value])}
            job.settings = job.settings.replace(trade_off=tuple(sorted(points)))
            ignored = ignored_among(given, cell, self.kind)
            planned.append(PlannedCell(job, value, uses_graph(rule_of(cell)), {}, unread, ignored))
        return planned

    def is_due(self, job: Job) -> bool:
        """A finished run is due if it lacks a λ or the agents' scores. It then trains no more."""
        assert isinstance(job, TaskJob)
        scored = _scored_stubbornness(job.folder)
        return scored is None or not scored >= set(job.settings.trade_off)

    def check(self, settings: Settings, disturbance: float) -> dict[str, str]:
        warn_of_ignored(settings.model_fields_set, settings, TASK_ON_FLOWER)  # It may run there.
        return describe_task(LocalFleet.set_up(settings), disturbance)

    def _resuming_job(self, settings: Settings, folder: Path) -> TaskJob:
        """Return a job that goes on from what the folder holds, with the λ that it began with."""
        if (folder / SETTINGS_RECORD).exists():
            begun = {
                "stubbornness": read_versioned(folder / SETTINGS_RECORD)["settings"]["stubbornness"]
            }
            settings = settings.replace(stubbornness=Settings.parse(begun).stubbornness)
        scored = tuple(sorted(_scored_stubbornness(folder) or ()))
        settings = settings.replace(out_dir=str(folder.absolute()), resume=True, trade_off=scored)
        return TaskJob(folder, settings, self.nodes)


def _scored_stubbornness(folder: Path) -> set[float] | None:
    """Return the λ on a finished run's curve. Return None unless it has each agent's scores."""
    summary = read_versioned(path) if (path := folder / "summary.json").exists() else {}
    return {row["stubbornness"] for row in summary["trade-off"]} if "by-agent" in summary else None


def _is_small(run: Settings) -> bool:
    if (
        run.model not in ("logistic", "mlp")
        or run.device != "cpu"
        or run.asks_for_loop
        or not isinstance(run.dataset, str)
    ):
        return False
    if run.dataset in SYNTHETIC:
        return run.num_agents * (run.samples_per_agent or SYNTHETIC_SAMPLES) <= MOST_SAMPLES
    return os.path.isfile(run.dataset) and os.path.getsize(run.dataset) <= MOST_TABLE_BYTES


def _batches(jobs: Sequence[TaskJob]) -> Iterator[list[int]]:
    """Yield the places of jobs that can be trained jointly, and each other job's place alone."""
    kinds: defaultdict[object, list[int]] = defaultdict(list)
    for at, job in enumerate(jobs):
        kinds[(job.is_small_and_new and joint_training_key(job.settings)) or at].append(at)
    for alike in kinds.values():
        for first in range(0, len(alike), MOST_TOGETHER):
            yield alike[first : first + MOST_TOGETHER]
