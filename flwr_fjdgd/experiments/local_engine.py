"""The engine that does jobs on this machine: in worker processes, or in this one."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NoReturn, cast

import psutil
import torch

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.jobs import Job, Listen
from flwr_fjdgd.notes import own_warnings
from flwr_fjdgd.runs.devices import count_cores, keep_to_quota
from flwr_fjdgd.runs.events import Event, Failed, Finished, Warned, from_line, to_line
from flwr_fjdgd.runs.stopping import deferred_stop

SAVING_SECONDS = 10  # How long a worker that is stopped may take to save its run.


class LocalEngine:
    """Does jobs without Flower's runtime, spread over the cores."""

    has_nodes = False

    def run(self, jobs: Sequence[Job], listen: Listen) -> None:
        keep_to_quota()
        kind, cores = type(jobs[0]), min(count_cores(), torch.get_num_threads())
        shares, at_once = kind.divide(jobs, cores)
        if shares:
            _in_workers(jobs, shares, at_once, max(1, cores // at_once), listen)
        if rest := sorted(set(range(len(jobs))).difference(*shares)):
            kind.work([jobs[place] for place in rest], lambda at, event: listen(rest[at], event))


def raise_stopped() -> NoReturn:
    raise RunError(
        "Stopped. Finished runs are kept, and a comparison with the same --out reuses them."
    )


def _in_workers(
    jobs: Sequence[Job], shares: list[list[int]], at_once: int, threads: int, listen: Listen
) -> None:
    """Give each share of the jobs a fresh process, so that no run's globals affect the next."""
    waiting, unfinished = list(shares), {place for share in shares for place in share}
    running: dict[Connection, tuple[list[int], ExitStack]] = {}
    with deferred_stop(on_stop=raise_stopped), ExitStack() as everything:
        while waiting or running:
            while waiting and len(running) < at_once:
                share, stack = waiting.pop(0), everything.enter_context(ExitStack())
                events = stack.enter_context(_worker([jobs[place] for place in share], threads))
                running[events] = share, stack
            for events in cast(list[Connection], wait(list(running), timeout=1)):
                share, stack = running[events]
                try:
                    at, _, line = events.recv_bytes().partition(b" ")
                except EOFError:
                    raise jobs[min(unfinished.intersection(share))].unfinished() from None
                listen(place := share[int(at)], event := from_line(line))
                if isinstance(event, Finished | Failed):
                    unfinished.remove(place)
                if unfinished.isdisjoint(share):
                    del running[events]
                    stack.close()


@contextmanager
def _worker(jobs: Sequence[Job], threads: int) -> Iterator[Connection]:
    """Yield the events of a process that does the jobs. It ends with the context."""
    # A forked process has nothing to import, but forking is safe only on Linux.
    processes: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ExitStack() as stack:
        for job in jobs:
            stack.enter_context(job.workspace())
        events, sender = processes.Pipe(duplex=False)
        process = processes.Process(target=_work, args=(jobs, threads, sender, os.getpid()))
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
            end_children(process.pid)
            process.terminate()  # A built-in task saves a checkpoint, and then ends.
            process.join(SAVING_SECONDS)
            process.kill()
            process.join()
            end_group(process.pid)  # Its children's children may have lost their parents.
            events.close()


def end_children(parent: int) -> None:
    """Kill a worker's descendants, also those that have left its process group."""
    with suppress(psutil.Error):
        for child in psutil.Process(parent).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


def end_group(leader: int) -> None:
    """Kill a worker's process group, which holds all that it has started."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _outlive_no_command(jobs: Sequence[Job], parent: int) -> None:
    """End this worker once the command that started it is gone, as after kill -9."""
    while os.getppid() == parent:
        time.sleep(0.2)
    for job in jobs:
        job.abandon()
    os.kill(os.getpid(), signal.SIGTERM)  # A built-in task saves a checkpoint, and then ends.


def _work(jobs: Sequence[Job], threads: int, events: Connection, parent: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle,
    if sys.platform != "win32":  # even once a run has set its own handler.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        os.setpgid(0, 0)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    sys.stdout = sys.__stdout__  # Undo the redirection by the parent's progress bar.
    torch.set_num_threads(threads)
    os.environ.setdefault("OMP_NUM_THREADS", str(threads))  # For libraries that are still to load.
    watcher = threading.Thread(target=_outlive_no_command, args=(jobs, parent), daemon=True)
    watcher.start()

    def listen(at: int, event: Event) -> None:
        with suppress(BrokenPipeError):  # The command was killed.
            events.send_bytes(f"{at} {to_line(event)}".encode())

    try:
        with own_warnings(lambda text: listen(0, Warned(text=text))):
            type(jobs[0]).work(jobs, listen)
    except (InputError, RunError) as error:
        listen(0, Failed.of(error))
    except Exception as error:  # Say so now: the app's threads may keep the process alive.
        traceback.print_exc()
        listen(0, Failed.of(RunError(f"A run failed with {error!r}. Its traceback is above.")))
    if os.getppid() != parent:
        watcher.join()
