"""The two engines that run trials, each in a process of its own: directly, or by `flwr run`."""

import json
import logging
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, cast

import psutil
import tomli_w
import torch
from flwr.app import Context, RecordDict

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.flower_engine import check_flower, count_cores
from flwr_fjdgd.experiments.superlink import SuperLink
from flwr_fjdgd.experiments.trials import components
from flwr_fjdgd.experiments.trials.identity import RUN_ID, SERVER_ID, can_make_messages
from flwr_fjdgd.experiments.trials.local_grid import LocalGrid
from flwr_fjdgd.experiments.trials.project import FILE, Project
from flwr_fjdgd.experiments.trials.trial import Order, Tell, Trial, loaded_on_first_call
from flwr_fjdgd.experiments.trials.workspace import workspace
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.devices import gpus_for_each, keep_to_quota

LOG, FILES = "log.txt", "files"  # In a run folder: what the app has printed, and written.


@dataclass(eq=False)
class Job:
    """One run of an app in another process: its specification (`order`) and its progress."""

    order: Order
    on_progress: Callable[[], object] = lambda: None
    done: int = 0
    total: int | None = None
    is_finished: bool = False
    paths: tuple[str, str] = ("", "")  # The app's working copy, and its original folder.

    @property
    def folder(self) -> Path:
        return Path(self.order.folder)

    @contextmanager
    def workspace(self, project: Project) -> Iterator[Path]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with workspace(project.folder, self.folder / FILES) as copy:
            self.paths = str(copy), str(project.folder)
            yield copy

    def hear(self, event: dict[str, Any]) -> None:
        """Handle an event from the trial's process: raise its error, or record its progress."""
        if "error" in event:
            algorithm = self.order.given.get("algorithm")
            where = f"\nThat was under algorithm={algorithm}. Its log is {self.folder / LOG}"
            is_bad_input = event["is_bad_input"]
            raise (InputError if is_bad_input else RunError)(
                event["error"].replace(*self.paths)
                + (where if algorithm and not is_bad_input else "")
            )
        if "done" in event:
            self.done, self.total = event["done"], event["total"]
            self.on_progress()

    def end(self) -> None:
        if not (self.folder / "summary.json").exists():
            last = "\n".join((self.folder / LOG).read_text(errors="replace").splitlines()[-15:])
            raise RunError(f"The app's process ended too soon. {self.folder / LOG} ends:\n{last}")
        self.is_finished = True
        self.on_progress()


def run_in_process(project: Project, jobs: Sequence[Job]) -> None:
    """Run the jobs in parallel over the cores, without Flower's runtime.

    Each job gets a fresh process, so that one run's globals cannot affect the next.
    """
    keep_to_quota()
    cores = min(count_cores(), torch.get_num_threads())
    at_once = 1 if torch.cuda.device_count() else min(cores, len(jobs))  # One run may fill a GPU.
    waiting, running = list(jobs), dict[Connection, tuple[Job, ExitStack]]()
    with ExitStack() as everything:
        while waiting or running:
            while waiting and len(running) < at_once:
                job, stack = waiting.pop(0), everything.enter_context(ExitStack())
                events = stack.enter_context(_worker(project, job, max(1, cores // at_once)))
                running[events] = job, stack
            for events in cast(list[Connection], wait(list(running), timeout=1)):
                job, stack = running[events]
                try:
                    event = json.loads(events.recv_bytes())
                except EOFError:
                    event = {"ended": True}
                job.hear(event)
                if "ended" in event:
                    del running[events]
                    stack.close()
                    job.end()


@contextmanager
def _worker(project: Project, job: Job, threads: int) -> Iterator[Connection]:
    # A forked process has nothing to import, but forking is safe only on Linux.
    processes: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with job.workspace(project) as copy:
        events, sender = processes.Pipe(duplex=False)
        process = processes.Process(target=_work, args=(project, job.order, copy, threads, sender))
        sys.stdout.flush()
        # A fork of a thread that has used OpenMP hangs in any parallel loop. Use a new thread.
        starter = threading.Thread(target=process.start)
        starter.start()
        starter.join()
        sender.close()
        try:
            yield events
            process.join(2)  # It may have exit handlers, or threads that never end.
        finally:
            with suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()
            process.join()
            events.close()


def _work(project: Project, order: Order, copy: Path, threads: int, events: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle.
    log = open(Path(order.folder, LOG), "w", buffering=1, encoding="utf-8")  # noqa: SIM115
    for stream in (1, 2):
        os.dup2(log.fileno(), stream)
    sys.stdout = sys.stderr = log
    for handler in logging.getLogger("flwr").handlers:
        if type(handler).__module__.startswith("flwr") and isinstance(
            handler, logging.StreamHandler
        ):
            handler.setStream(log)
    warnings.showwarning = lambda *warning: print(warnings.formatwarning(*warning[:4]), end="")
    torch.set_num_threads(threads)
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))  # For libraries that are still to load.
    os.chdir(copy)
    sys.path.insert(0, str(copy))
    _forget_modules_of(copy)
    parent = os.getppid()

    def tell(**event: Any) -> None:
        if os.getppid() != parent:  # The command was killed.
            os._exit(1)
        events.send_bytes(json.dumps(event).encode())

    try:
        _run_here(project, order, tell)
    except (InputError, RunError) as error:
        tell(error=str(error), is_bad_input=isinstance(error, InputError))
    except Exception:
        traceback.print_exc()
    tell(ended=True)


def _forget_modules_of(app: Path) -> None:
    """Drop the app's modules from `sys.modules`, since a notebook may hold stale versions."""
    own = {path.stem for path in (*app.glob("*.py"), *(p.parent for p in app.glob("*/*.py")))}
    for name in list(sys.modules):
        top = name.partition(".")[0]
        is_installed = "site-packages" in str(getattr(sys.modules[name], "__file__", ""))
        if top in own - {"flwr_fjdgd", "__main__", *sys.stdlib_module_names} and not is_installed:
            del sys.modules[name]


def _run_here(project: Project, order: Order, tell: Tell) -> None:
    can_make_messages()
    grid = LocalGrid(loaded_on_first_call(order), order.nodes, project.run_config)
    trial = Trial(order, grid, tell, adapt=grid.in_process)
    trial.run(Context(RUN_ID, SERVER_ID, {}, RecordDict(), dict(project.run_config)))


@dataclass(frozen=True)
class FlowerEngine:
    """Runs each job with `flwr run`, on a SuperLink of its own unless the user has named one."""

    superlink: str = ""  # A connection in the user's Flower configuration.
    ray_address: str = ""

    def __call__(self, project: Project, jobs: Sequence[Job]) -> None:
        check_flower()
        for job in jobs:
            with job.workspace(project) as copy, ExitStack() as stack:
                _stand_in_front(project, job.order, copy)
                scripts = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
                environment = os.environ | {"PATH": scripts, "PYTHONUNBUFFERED": "1"}
                if not self.superlink:
                    environment = stack.enter_context(self._own_superlink(copy)).environment
                self._follow(job, copy, environment)
            job.end()

    def _own_superlink(self, copy: Path) -> SuperLink:
        # The user's own rules and attacks are imported from where the command was given.
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), os.getcwd()]))
        ray = {"RAY_ADDRESS": self.ray_address} if self.ray_address else {}
        return SuperLink(simulation=True, environment={"PYTHONPATH": paths} | ray, folder=copy)

    def _follow(self, job: Job, copy: Path, environment: dict[str, str]) -> None:
        named = [self.superlink] if self.superlink else []
        sizes = f"num-supernodes={job.order.nodes}"
        if not named:
            sizes += " client-resources-num-cpus=1"
            if torch.cuda.device_count():
                sizes += f" client-resources-num-gpus={gpus_for_each(count_cores(), 'cuda')}"
        command = ["flwr", "run", str(copy), *named, "--stream", "--federation-config", sizes]
        run_id, is_over = "", False
        with (
            (job.folder / LOG).open("w", buffering=1, encoding="utf-8") as log,
            subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                text=True,
                errors="replace",
            ) as process,
        ):
            try:
                for line in process.stdout or ():
                    if line.startswith(components.EVENT):
                        event = json.loads(line.removeprefix(components.EVENT))
                        is_over = "done" not in event
                        job.hear(event)
                        if is_over:
                            return _keep_results(job, event)
                    else:
                        log.write(line)
                        if started := re.search(r"started run (\d+)", line):
                            run_id = started[1]
            finally:
                process.kill()
                if named and run_id and not is_over:
                    stop = ["flwr", "stop", run_id, *named]
                    subprocess.run(stop, env=environment, capture_output=True, check=False)


def _stand_in_front(project: Project, order: Order, copy: Path) -> None:
    """Point the pyproject.toml in `copy` at our ServerApp and ClientApp, which wrap the user's."""
    pyproject = deepcopy(project.pyproject)
    app = pyproject["tool"]["flwr"]["app"]
    pyproject["tool"]["flwr"] = {"app": app}
    app["components"] = {
        f"{end}app": f"{components.__name__}:{end}" for end in ("server", "client")
    }
    app["config"] = project.run_config | {components.ORDER: order.model_dump_json()}
    (copy / FILE).write_text(tomli_w.dumps(pyproject), encoding="utf-8")


def _keep_results(job: Job, event: dict[str, Any]) -> None:
    """Write the run folder from a job's last event, unless the run has written it here.

    A SuperLink on another machine writes the folder there, and sends only the scores.
    """
    if not (job.folder / "summary.json").exists():
        summary = event["summary"] | {"model-agents": []}
        summary["notes"].append(f"The models are on the SuperLink's machine, in {job.folder}")
        write_run(Run(summary, event["metrics"], {}), job.folder, report=False)
