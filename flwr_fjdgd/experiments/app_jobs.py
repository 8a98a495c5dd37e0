"""A user's Flower app as the subject of a command."""

import logging
import os
import shutil
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import psutil
import tomli_w
import torch
from flwr.app import Context, RecordDict

from flwr_fjdgd.clients.parts.catalog import rule_of
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.jobs import FlowerApp, Job, Listen, PlannedCell, Subject
from flwr_fjdgd.experiments.local_engine import end_children, end_group
from flwr_fjdgd.experiments.run_names import forget_edited_code, forget_modules_of, run_name
from flwr_fjdgd.experiments.superlink import last_lines
from flwr_fjdgd.experiments.trials import components
from flwr_fjdgd.experiments.trials.file_events import Access, watch_files
from flwr_fjdgd.experiments.trials.identity import RUN_ID, SERVER_ID, can_make_messages
from flwr_fjdgd.experiments.trials.inputs import INPUTS, InputWatch, inputs_have_changed
from flwr_fjdgd.experiments.trials.local_grid import LocalGrid
from flwr_fjdgd.experiments.trials.originals import WRITTEN, Safekeeping, put_back
from flwr_fjdgd.experiments.trials.overrides import EffectiveCell, effective_cell, trial_settings
from flwr_fjdgd.experiments.trials.project import FILE, Project, stamps
from flwr_fjdgd.experiments.trials.timed_calls import TimedCalls
from flwr_fjdgd.experiments.trials.trial import Trial, TrialSpec, loaded_on_first_call
from flwr_fjdgd.experiments.trials.workspace import bundle, workspace
from flwr_fjdgd.names import split_list
from flwr_fjdgd.notes import diverted_warnings
from flwr_fjdgd.results.folder import FILES, FORMAT, UNFINISHED, RunFolder, read_versioned
from flwr_fjdgd.results.run import UNBLENDED_FILE, Run, write_run
from flwr_fjdgd.runs.devices import count_cores, gpus_for_each
from flwr_fjdgd.runs.driver import OnProgress
from flwr_fjdgd.runs.events import Event, Failed, Finished, Warned
from flwr_fjdgd.runs.graphs import graph_size
from flwr_fjdgd.settings.model import Scalar, Settings, key_name
from flwr_fjdgd.writing import write_atomically

LOG = "log.txt"  # In a run folder: what the app has printed.


@dataclass(eq=False)
class AppJob(Job):
    """One trial of an app, in a process of its own and in a copy of the app's folder."""

    project: Project
    spec: TrialSpec
    copy: Path = Path()  # The working copy, while there is one.
    results: Path = Path()  # The command's folder, which the runs of a comparison share.
    started: int = 0  # When the command began to do its jobs, in nanoseconds.
    findings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def divide(cls, jobs: Sequence[Self], cores: int) -> tuple[list[list[int]], int]:
        # The longest go first, so that the cores finish together. One run may fill a GPU.
        places = sorted(range(len(jobs)), key=lambda at: not jobs[at]._trains_twice())
        return [[at] for at in places], 1 if torch.cuda.device_count() else min(cores, len(jobs))

    @classmethod
    def work(cls, jobs: Sequence[Self], listen: Listen) -> None:
        (job,) = jobs
        _print_to(job.folder / LOG)
        os.chdir(job.copy)
        sys.path.insert(0, str(job.copy))
        forget_modules_of(job.copy)  # A notebook may hold stale versions.
        can_make_messages()
        config = job.project.run_config
        calls = TimedCalls(
            loaded_on_first_call(job.spec), lambda text: listen(0, Warned(text=text))
        )
        calls.patience = float(job.spec.given.get("neighbor_timeout", calls.patience))
        grid = LocalGrid(calls, job.spec.nodes, config)
        job.spec.guard_files()
        inputs = InputWatch()

        def tell(event: Event) -> None:
            if isinstance(event, Finished):
                inputs.save(job.folder, job.copy)
            listen(0, event)

        trial = Trial(job.spec, grid, tell, router_for=grid.router_for)
        with diverted_warnings(_print_warning):
            trial.run(Context(RUN_ID, SERVER_ID, {}, RecordDict(), dict(config)))

    @contextmanager
    def as_flower_app(self) -> Iterator[FlowerApp]:
        """Yield the app's bundle, with our ServerApp and ClientApp in front of the user's."""
        pyproject = deepcopy(self.project.pyproject)
        app = pyproject["tool"]["flwr"]["app"]
        pyproject["tool"]["flwr"] = {"app": app}
        app["components"] = {
            f"{end}app": f"{components.__name__}:{end}" for end in ("server", "client")
        }
        sizes: dict[str, float] = {
            "num-supernodes": self.spec.nodes,
            "client-resources-num-cpus": 1,
        }
        if torch.cuda.device_count():
            sizes["client-resources-num-gpus"] = gpus_for_each(count_cores(), "cuda")
        with self.workspace(), bundle(self.project.folder, self.copy) as packed:
            spec = {components.SPEC_KEY: self.spec.model_dump_json()}
            app["config"] = self.project.run_config | spec
            (packed / FILE).write_text(tomli_w.dumps(pyproject), encoding="utf-8")
            yield FlowerApp(packed, self.copy, self.folder / LOG, sizes)

    @contextmanager
    def workspace(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / UNFINISHED, _process_mark(psutil.Process()))
        with workspace(self.project.folder, self.folder / FILES) as (scratch, self.copy):
            self.spec.safekeeping = Safekeeping(
                results=self.results.resolve(),
                app=self.project.folder,
                working_copy=self.copy,
                scratch=scratch,
                started=self.started,
            )
            yield

    def abandon(self) -> None:
        me, never = threading.get_ident(), threading.Event()

        def halt_the_app(path: str, access: Access) -> None:  # Or it could undo what is put back.
            if access != "read" and threading.get_ident() != me:
                never.wait()

        watch_files(halt_the_app)
        end_children(os.getpid())
        if kept := self.spec.safekeeping:
            with suppress(OSError):  # The other workers are at it too.
                put_back(kept.results, keeps_copies=True)
            shutil.rmtree(kept.scratch, ignore_errors=True)
        end_group(os.getpid())

    def error(self, event: Failed) -> InputError | RunError:
        text = event.text
        is_run = not (self.spec.cells or self.spec.is_check or event.is_bad_input)
        if is_run and (algorithm := self.spec.given.get("algorithm")):
            text += f"\nThat was under algorithm={algorithm}. Its log is {self.folder / LOG}"
        return super().error(event.model_copy(update={"text": text}))

    def finish(self, event: Finished) -> None:
        """Keep the findings. A SuperLink on another machine sends the scores, but no models."""
        self.findings = found = event.findings
        (self.folder / UNFINISHED).unlink(missing_ok=True)
        if "summary" in found and not (self.folder / "summary.json").exists():
            summary = found["summary"] | {"model-agents": []}
            summary["notes"].append(f"The models are on the SuperLink's machine, in {self.folder}")
            write_run(Run(summary, found["metrics"], {}), self.folder, report=False)

    def unfinished(self) -> RunError:
        log = self.folder / LOG
        return RunError(
            "The app's process ended too soon, as by os._exit, a crash in compiled code or a lack "
            f"of memory. {log} ends:\n{last_lines(log)}"
        )

    def was_misled(self) -> bool:
        """Tell whether the finished run went by the metric that is now given, but the other way."""
        summary = read_versioned(self.folder / "summary.json")
        used, wanted = summary.get("steered-by"), split_list(str(self.spec.given.get("metric", "")))
        if not (used and wanted and wanted[0][1:] == used["key"]):
            return False
        return used["basis"] == "unknown" or wanted[0][0] == "-+"[used["is-loss"]]

    def _trains_twice(self) -> bool:
        return rule_of(trial_settings(self.spec.given)).variables > 1


@dataclass
class AppSubject(Subject):
    """A Flower app, unchanged, on a fixed number of nodes."""

    project: Project

    def job(self, settings: Settings, given: Iterable[str], folder: Path) -> Job:
        if settings.resume:
            raise InputError(
                "The app's own loop starts at round 1, so this command cannot resume it. Put "
                "FJDGD(..., out_dir=DIR, resume=True) into the app, and start it with `flwr run`."
            )
        _clear_unfinished(folder)
        return self._job(self._given(settings), RunFolder(folder, resume=False).path)

    def plan(self, cells: Sequence[Settings], folder: Path) -> list[PlannedCell]:
        forget_edited_code(cells)
        wanted = [self._given(cell) for cell in cells]
        essences = [effective_cell(given, None) for given in wanted]
        values = {given.get("stubbornness") for given in wanted}
        varied = [value for value in values if isinstance(value, float) and len(values) > 1]
        if any(each.given != given for each, given in zip(essences, wanted, strict=True)):
            # If the app uses FJDGD itself, other settings are read. Only running it tells.
            found = self._ask({"algorithm": "app"}, cells=wanted)["essences"]
            essences = list(map(EffectiveCell.model_validate, found))
        _restore(folder.parent)
        identity = [self.project.digest(without=folder.parent), self.nodes, FORMAT]
        # A run keeps every number, so it serves any metric that is not set against another.
        free = {"metric"} if len({given.get("metric") for given in wanted}) == 1 else set()
        jobs, planned = dict[str, Job](), []
        for cell, essence in zip(cells, essences, strict=True):
            given, value = dict(essence.given), None
            if varied and essence.is_on_curve:
                value = float(given.pop("stubbornness"))
                given["trade_off"] = ",".join(map(str, sorted({*cell.trade_off, *varied})))
            hashed = {key: given[key] for key in given if key not in free}
            name = run_name(trial_settings(given), [hashed, identity])
            job = jobs.setdefault(name, self._job(given, folder / name))
            job.may_fail = given.get("algorithm") != "app"
            planned.append(
                PlannedCell(
                    job, value, essence.is_peer, essence.given, essence.unread, essence.ignored
                )
            )
        return planned

    def is_due(self, job: Job) -> bool:
        assert isinstance(job, AppJob)
        is_due = not (job.folder / "summary.json").exists() or inputs_have_changed(job.folder)
        if is_due := is_due or job.was_misled():
            shutil.rmtree(job.folder, ignore_errors=True)
        return is_due

    def check(self, settings: Settings, disturbance: float) -> dict[str, str]:
        found = self._ask(self._given(settings), is_check=True)
        for note in found["notes"]:
            warnings.warn(note, stacklevel=1)
        return dict(found["lines"])

    def run(self, jobs: Sequence[Job], on_progress: OnProgress | None, folder: Path) -> list[str]:
        """Do the jobs, and return a note if they wrote outside their copies of the app."""
        watched = [self.project.folder, *self.project.named_paths()]
        before, started = stamps(watched, without=folder), time.time_ns()
        for job in cast(Sequence[AppJob], jobs):
            job.results, job.started = folder, started
        try:
            super().run(jobs, on_progress, folder)
        finally:
            _restore(folder)
        changed = [
            p for p, stamp in stamps(watched, without=folder).items() if before.get(p) != stamp
        ]
        if replaced := [path for path in changed if path in before]:
            warnings.warn(
                f"The app has changed {_some(replaced)}, past its working copy and in a way that "
                "could not be undone. Have it write to a relative path inside its own folder.",
                stacklevel=1,
            )
        if len(jobs) < 2 or not changed:
            return []
        return [
            f"The app wrote {_some(changed)}. All runs share that place, and overwrite each other "
            "there."
        ]

    def notes(self, summaries: Mapping[Job, Mapping[str, Any]]) -> list[str]:
        # The answer tells of the metric's direction, from all runs together.
        doubts = {each["doubt"] for summary in summaries.values() for each in summary["metrics"]}
        notes = [n for summary in summaries.values() for n in summary["notes"] if n not in doubts]
        starts: dict[int, set[str]] = {}
        for summary in summaries.values():
            starts.setdefault(summary["config"]["seed"], set()).add(summary["app"].get("start"))
        if any(len(each) > 1 for each in starts.values()):
            notes.append(
                "The methods started from different models: the app draws its start from a "
                "generator that the seed does not reach. Seed it in the app, or use more --seeds."
            )
        if len({summary["rounds"] for summary in summaries.values()}) > 1:
            notes.append("The app ended after different numbers of rounds under different methods.")
        if sizes := {s["global-scored-on"] for s in summaries.values() if "global-scored-on" in s}:
            notes.append(
                f"The score on everyone's data is estimated: each model was scored on "
                f"{min(sizes)} nodes."
            )
        if any((job.folder / FILES).exists() for job in summaries):
            notes.append(f"What the app wrote in each run is in runs/*/{FILES}.")
        return list(dict.fromkeys(notes))

    def _given(self, settings: Settings) -> dict[str, Scalar]:
        flat, names = settings.flat(), settings.model_fields_set - {"out_dir", "resume"}
        given = {name: flat[key_name(name)] for name in sorted(names)}
        size = graph_size(trial_settings(given))  # It also finds a bad setting before any run.
        if size and size != self.nodes:
            raise InputError(f"The graph has {size} agents. Give --supernodes {size}.")
        return given

    def _job(self, given: dict[str, Scalar], folder: Path, **question: Any) -> AppJob:
        project = self.project
        app: dict[str, Any] = {
            "name": project.name,
            "components": project.components,
            "nodes": self.nodes,
        }
        return AppJob(
            folder, project, TrialSpec(given=given, folder=str(folder), **app, **question)
        )

    def _ask(self, given: dict[str, Scalar], **question: Any) -> dict[str, Any]:
        """Start the app until its strategy is known, and return the answer to a question."""
        with tempfile.TemporaryDirectory(prefix="fjdgd-") as folder:
            self.run([job := self._job(given, Path(folder), **question)], None, Path(folder))
        return job.findings


def _some(paths: Sequence[Path]) -> str:
    return ", ".join(map(str, paths[:3])) + (" and more" if len(paths) > 3 else "")


def _restore(results: Path) -> None:
    if changed := put_back(results):
        warnings.warn(
            f"The app wrote over {_some(changed)}. What was there is back, and what the app "
            f"wrote is in {results / WRITTEN}.",
            stacklevel=1,
        )


def _process_mark(process: psutil.Process) -> str:
    return f"{process.pid} {process.create_time():.0f}"


def _clear_unfinished(folder: Path) -> None:
    """Remove what a failed or stopped run of an app has left, so that it can be repeated."""
    if not (mark := folder / UNFINISHED).is_file() or (folder / "summary.json").exists():
        return
    with suppress(psutil.Error, ValueError, IndexError):
        owner = psutil.Process(int(mark.read_text().split()[0]))
        is_other = owner.pid != os.getpid() and owner.status() != psutil.STATUS_ZOMBIE
        if is_other and _process_mark(owner) == mark.read_text():
            raise RunError(f"Another run is using {folder}. Wait, or choose another folder.")
    _restore(folder)
    shutil.rmtree(folder / FILES, ignore_errors=True)
    for name in (LOG, INPUTS, "metrics.csv", "models.safetensors", UNBLENDED_FILE, UNFINISHED):
        (folder / name).unlink(missing_ok=True)


def _print_warning(text: str, category: type[Warning], file: str) -> bool:
    print(f"{file}: {category.__name__}: {text}")
    return True


def _print_to(path: Path) -> None:
    """Send all that this process prints or logs to a file."""
    file = open(path, "w", buffering=1, encoding="utf-8")  # noqa: SIM115
    for stream in (1, 2):
        os.dup2(file.fileno(), stream)
    sys.stdout = sys.stderr = file
    for handler in logging.getLogger("flwr").handlers:
        if type(handler).__module__.startswith("flwr") and isinstance(
            handler, logging.StreamHandler
        ):
            handler.setStream(file)
