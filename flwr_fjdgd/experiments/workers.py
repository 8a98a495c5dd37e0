"""Running a comparison's small runs in parallel. A large run uses every core by itself."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import cycle
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch

from flwr_fjdgd.errors import RunError
from flwr_fjdgd.experiments.joint import kind_of, train_jointly
from flwr_fjdgd.results.folder import read_versioned
from flwr_fjdgd.runs.devices import keep_to_quota
from flwr_fjdgd.runs.simulation import Progress, noted_set_up, run_in_process
from flwr_fjdgd.runs.stopping import deferred_stop
from flwr_fjdgd.runs.summary import repeat_warnings
from flwr_fjdgd.settings.choices import SYNTHETIC
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.tasks.data.builtin import SYNTHETIC_SAMPLES

MOST_SAMPLES, MOST_TABLE_BYTES = 20_000, 2_000_000
MOST_TOGETHER = 12  # Runs that are trained jointly. More would not stay in the CPU cache.
SAVING_SECONDS = 10

Waits = Mapping[str, Callable[[], None]]  # By run folder: a function that waits for that run.


@contextmanager
def working_ahead(runs: Sequence[Settings]) -> Iterator[Callable[[Settings], bool]]:
    """Start those `runs` that are small and not yet begun, in worker processes where possible.

    Yield a function that waits for a run and returns whether its folder is complete. If not, the
    caller does that run itself, and so sees any error that a worker met.
    """
    small = [run for run in runs if _is_small(run) and not Path(run.out_dir).exists()]
    keep_to_quota()
    count = min(torch.get_num_threads(), len(small))
    can_fork = count > 1 and sys.platform == "linux"  # Elsewhere a fork is not safe.
    with _forked(small, count) if can_fork else nullcontext(_here(small)) as waits:

        def has_done(run: Settings) -> bool:
            summary = Path(run.out_dir, "summary.json")
            if run.out_dir in waits and not summary.exists():
                waits[run.out_dir]()
            if is_done := run.out_dir in waits and summary.exists():
                repeat_warnings(read_versioned(summary))
            return is_done

        yield has_done


def _here(runs: Sequence[Settings]) -> Waits:
    batches = (batch for batch in _batches(runs) if len(batch) > 1)
    return {run.out_dir: partial(_finish, batch) for batch in batches for run in batch}


@contextmanager
def _forked(runs: Sequence[Settings], count: int) -> Iterator[Waits]:
    fork = multiprocessing.get_context("fork")  # Forked workers have nothing to import.
    workers = [fork.Process(target=_work, args=(runs[at::count],)) for at in range(count)]
    for worker in workers:
        worker.start()
    try:
        yield {run.out_dir: partial(_wait, by, run) for run, by in zip(runs, cycle(workers))}
    finally:
        for worker in workers:
            worker.join(0.5)  # It got any Ctrl-C too, and a second signal would skip its save.
            worker.terminate()  # The worker saves a checkpoint, and then ends.
            worker.join(SAVING_SECONDS)
            worker.kill()
            worker.join()


def _wait(worker: BaseProcess, run: Settings) -> None:
    summary = Path(run.out_dir, "summary.json")
    with deferred_stop() as stop:
        while worker.is_alive() and not summary.exists() and not stop.is_set():
            worker.join(0.02)
    if stop.is_set():
        raise RunError("Stopped. To go on, repeat the command with this comparison's --out.")


def _is_small(run: Settings) -> bool:
    if (
        run.model not in ("logistic", "mlp")
        or run.device != "cpu"
        or not isinstance(run.dataset, str)
    ):
        return False
    if run.dataset in SYNTHETIC:
        return run.num_agents * (run.samples_per_agent or SYNTHETIC_SAMPLES) <= MOST_SAMPLES
    return os.path.isfile(run.dataset) and os.path.getsize(run.dataset) <= MOST_TABLE_BYTES


def _work(runs: Sequence[Settings]) -> None:
    torch.set_num_threads(1)
    sys.stdout = sys.__stdout__  # Undo the redirection by the parent's progress bar.
    parent = os.getppid()

    def stop_if_orphaned(*_: int) -> None:
        if os.getppid() != parent:
            signal.raise_signal(signal.SIGTERM)

    with suppress(Exception, KeyboardInterrupt):
        for batch in _batches(runs):
            stop_if_orphaned()
            _finish(batch, stop_if_orphaned)


def _batches(runs: Sequence[Settings]) -> Iterator[Sequence[Settings]]:
    kinds = defaultdict(list)
    for run in runs:
        kinds[kind_of(run) or run.out_dir].append(run)
    for alike in kinds.values():
        for first in range(0, len(alike), MOST_TOGETHER):
            yield alike[first : first + MOST_TOGETHER]


def _finish(runs: Sequence[Settings], progress: Progress | None = None) -> None:
    with warnings.catch_warnings(action="ignore"):  # Each run's summary records its warnings.
        begun = list(map(noted_set_up, runs))
        is_fit = len(runs) == 1 or train_jointly([simulation for simulation, _ in begun])
        for run, each in zip(runs, begun, strict=True):
            run_in_process(run, progress, report=False, begun=each if is_fit else None)
