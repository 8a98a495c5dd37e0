"""Measuring cases side by side, so that a busy machine slows them all alike."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

from flwr_fjdgd.runs.devices import threads_for
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.settings.model import Settings

Timer = Callable[[], float]  # Does some work, and returns the seconds that a unit of it took.
HEADER = ("case", "time", "compared with", "time", "ratio")


def interleave(repeats: int, *timers: Timer) -> list[float]:
    """Return each timer's median."""
    laps = [[timer() for timer in timers] for _ in range(repeats)]
    return [median(seconds) for seconds in zip(*laps, strict=True)]


def timer(work: Callable[[], object], times: int = 1) -> Timer:
    def measure() -> float:
        started = time.perf_counter()
        for _ in range(times):
            work()
        return (time.perf_counter() - started) / times

    work()  # The first call loads kernels and takes memory.
    return measure


def round_timer(settings: Settings, rounds: int) -> Timer:
    fleet = LocalFleet.set_up(settings)
    play = partial(fleet.train, settings.num_rounds)
    return threads_for(fleet.task_node.products)(timer(play, rounds))


def row(case: str, seconds: float, other: str, other_seconds: float) -> list[str]:
    ratio = seconds / other_seconds
    verdict = f"{ratio:.2f}× the time" if ratio > 0.9 else f"{1 / ratio:.1f}× faster"
    return [case, duration(seconds), other, duration(other_seconds), verdict]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
