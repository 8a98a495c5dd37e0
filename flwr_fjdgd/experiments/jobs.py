"""A job: one run to be done, by either engine. A subject turns settings into jobs."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.runs.driver import OnProgress
from flwr_fjdgd.runs.events import Advanced, Event, Failed, Finished, Warned
from flwr_fjdgd.settings.model import Scalar, Settings

# Called with each event of a job, and the job's place among those being done.
Listen = Callable[[int, Event], object]


class FlowerApp(NamedTuple):
    """A job in the form that `flwr run` takes."""

    folder: Path
    working_folder: Path | None
    log: Path
    sizes: dict[str, float]  # The federation config of its simulation, as in num-supernodes=2.
    stop_file: Path | None = None  # Making it has the run save and end. Without it, it is killed.


@dataclass(eq=False)
class Job(ABC):
    """One run, of a built-in task or of an app, which writes its run folder but for the report."""

    folder: Path
    # Set for a job that is done alone, and knows its rounds from the start.
    counts_rounds: bool = field(default=False, kw_only=True)
    # Set for one method of a comparison, whose failure leaves the others their scores.
    may_fail: bool = field(default=False, kw_only=True)
    failure: Failed | None = field(default=None, kw_only=True)

    @classmethod
    @abstractmethod
    def divide(cls, jobs: Sequence[Self], cores: int) -> tuple[list[list[int]], int]:
        """Return the places of the jobs for each worker process, and how many may work at once.

        The other jobs are done in this process.
        """

    @classmethod
    @abstractmethod
    def work(cls, jobs: Sequence[Self], listen: Listen) -> None:
        """Do the jobs in the current process, and tell `listen` how they go."""

    @abstractmethod
    def as_flower_app(self) -> AbstractContextManager[FlowerApp]: ...

    def workspace(self) -> AbstractContextManager[object]:
        """Return the context in which a worker process may do the job."""
        return nullcontext()

    def abandon(self) -> None:  # noqa: B027
        """In the worker process: clear up after a command that was killed."""

    def error(self, event: Failed) -> InputError | RunError:
        return (InputError if event.is_bad_input else RunError)(event.text)

    def finish(self, event: Finished) -> None:  # noqa: B027
        """Take in what the job has found."""

    def unfinished(self) -> RunError:
        """Return the error for a job whose process ended without a word."""
        return RunError(f"The run in {self.folder} ended too soon. Repeat the command.")


class Engine(Protocol):
    """What does jobs: this machine's processes, or `flwr run`."""

    has_nodes: bool  # Whether a built-in task runs on Flower's nodes.

    def run(self, jobs: Sequence[Job], listen: Listen) -> None:
        """Do the jobs, which are all of one class, and tell `listen` how they go."""
        ...


def run_jobs(engine: Engine, jobs: Sequence[Job], on_progress: OnProgress | None = None) -> None:
    """Do the jobs, pass on their warnings, and raise their first error.

    Progress is in percent, unless a job `counts_rounds`, so that
    its total holds while the jobs' lengths become known.
    """
    shares = [0.0] * len(jobs)

    def listen(place: int, event: Event) -> None:
        match event:
            case Warned():
                warnings.warn(event.text, stacklevel=1)
            case Failed(is_bad_input=False) if jobs[place].may_fail:
                jobs[place].failure, shares[place] = event, 1
            case Failed():
                raise jobs[place].error(event)
            case Advanced(done=done, total=total):
                # With no total, as in an app's own loop, the share only approaches 1.
                shares[place] = min(0.99, done / (total or done + 10))
            case Finished():
                jobs[place].finish(event)
                shares[place] = 1
        if on_progress and not jobs[place].counts_rounds:
            on_progress(int(100 * sum(shares) / len(jobs)), 100)
        elif on_progress and isinstance(event, Advanced):
            on_progress(event.done, event.total or 0)

    if jobs:
        engine.run(jobs, listen)


class PlannedCell(NamedTuple):
    """How one cell of a comparison gets its scores."""

    job: Job
    stubbornness: float | None  # The λ to read from the run's curve, if not the run's own.
    is_peer: bool  # Whether its algorithm is peer to peer, and no baseline.
    given: Mapping[str, Scalar]  # The settings that the user gave, as far as they have an effect.
    unread: Collection[str]  # The settings that cannot change its scores,
    ignored: Mapping[str, str]  # and a warning for each of those that the user gave.


@dataclass
class Subject(ABC):
    """What a command works on: a built-in task with its data, or a Flower app."""

    engine: Engine
    nodes: int

    @abstractmethod
    def job(self, settings: Settings, given: Iterable[str], folder: Path) -> Job:
        """Return the job of a single run. `given` names the settings that the user gave."""

    @abstractmethod
    def plan(self, cells: Sequence[Settings], folder: Path) -> list[PlannedCell]:
        """Check a comparison's cells, and return a job for each, with its run folder in `folder`.

        Cells that differ only in what their runs do not read share a job.
        """

    @abstractmethod
    def is_due(self, job: Job) -> bool:
        """Return whether a comparison's job has yet to be done, and clear a stale folder."""

    @abstractmethod
    def check(self, settings: Settings, disturbance: float) -> dict[str, str]:
        """Return what `fjdgd check` prints, as {label: text}, without training."""

    def run(self, jobs: Sequence[Job], on_progress: OnProgress | None, folder: Path) -> list[str]:
        """Do jobs whose results are in `folder`, and return any notes on how that went."""
        run_jobs(self.engine, jobs, on_progress)
        return []

    def notes(self, summaries: Mapping[Job, Mapping[str, Any]]) -> list[str]:
        """Return what a comparison must say of its runs, besides their scores."""
        return []
