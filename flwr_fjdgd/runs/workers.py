"""Doing a comparison's small runs on every core. A large run uses them all by itself."""

import multiprocessing
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch

from flwr_fjdgd.choices import SYNTHETIC
from flwr_fjdgd.config import Settings
from flwr_fjdgd.results.folder import read_versioned
from flwr_fjdgd.runs.devices import keep_to_quota
from flwr_fjdgd.runs.joint import kind_of, train_jointly
from flwr_fjdgd.runs.simulation import noted_set_up, run_in_process
from flwr_fjdgd.runs.summary import repeat_warnings
from flwr_fjdgd.tasks.builtin import SYNTHETIC_SAMPLES

MOST_SAMPLES, MOST_TABLE_BYTES = 20_000, 2_000_000
MOST_TOGETHER = 12  # More would not stay in cache.


@contextmanager
def working_ahead(runs: Sequence[Settings]) -> Iterator[Callable[[Settings], bool]]:
    """Start the new and small ones. Yield a function that waits for one and tells if it is done.

    A worker only leaves run folders. Where it fails, the caller does that run and sees why.
    """
    small = [run for run in runs if _is_small(run) and not Path(run.out_dir).exists()]
    worker_of = _start(small) if len(small) > 1 else {}

    def has_done(run: Settings) -> bool:
        worker, summary = worker_of.get(run.out_dir), Path(run.out_dir, "summary.json")
        while worker and worker.is_alive() and not summary.exists():
            worker.join(0.02)
        if is_done := run.out_dir in worker_of and summary.exists():
            repeat_warnings(read_versioned(summary))
        return is_done

    try:
        yield has_done
    finally:
        for worker in filter(None, set(worker_of.values())):
            worker.kill()  # Files are written whole or not at all.
            worker.join()


def _start(runs: Sequence[Settings]) -> Mapping[str, BaseProcess | None]:
    keep_to_quota()
    count = min(torch.get_num_threads(), len(runs))
    if count == 1 or sys.platform != "linux":  # Elsewhere a fork is not safe.
        _work(runs)
        return dict.fromkeys(run.out_dir for run in runs)
    fork = multiprocessing.get_context("fork")  # It leaves the workers nothing to import.
    workers = [fork.Process(target=_work_alone, args=(runs[at::count],)) for at in range(count)]
    for worker in workers:
        worker.start()
    return {run.out_dir: workers[at % count] for at, run in enumerate(runs)}


def _is_small(run: Settings) -> bool:
    if run.model not in ("logistic", "mlp") or run.device != "cpu":
        return False
    if run.dataset in SYNTHETIC:
        return run.num_agents * (run.samples_per_agent or SYNTHETIC_SAMPLES) <= MOST_SAMPLES
    return os.path.isfile(run.dataset) and os.path.getsize(run.dataset) <= MOST_TABLE_BYTES


def _work_alone(runs: Sequence[Settings]) -> None:
    torch.set_num_threads(1)
    sys.stdout = sys.__stdout__  # The progress bar's own belongs to the parent.
    with suppress(Exception, KeyboardInterrupt):
        _work(runs, os.getppid())


def _work(runs: Sequence[Settings], parent: int | None = None) -> None:
    kinds = defaultdict(list)
    for run in runs:
        kinds[kind_of(run) or run.out_dir].append(run)
    with warnings.catch_warnings(action="ignore"):  # The summaries have the notes.
        for alike in kinds.values():
            for first in range(0, len(alike), MOST_TOGETHER):
                if parent not in (None, os.getppid()):
                    return
                _finish(alike[first : first + MOST_TOGETHER])


def _finish(runs: Sequence[Settings]) -> None:
    begun = list(map(noted_set_up, runs))
    is_fit = len(runs) == 1 or train_jointly([simulation for simulation, _ in begun])
    for run, each in zip(runs, begun, strict=True):
        run_in_process(run, report=False, begun=each if is_fit else None)
