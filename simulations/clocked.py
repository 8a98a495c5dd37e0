"""FJ-DGD-2 with a stopwatch. Sleep stands for training, since the hosts share a few cores."""

import os
import time
from pathlib import Path
from typing import Any

from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import FJDGD2, Message, State

SLOW_AGENT = 0


def clock_of(home: Path, agent: int) -> Path:
    """Its lines have a round, and the time at which it began."""
    return home / f"clock-{agent}"


class Clocked(FJDGD2):
    seconds, slowness = 0.0, 1

    def send(self, state: Any, learner: Learner, round: int) -> tuple[Message, State]:
        (agent,) = learner.agents
        with clock_of(Path(os.environ["FLWR_HOME"]), agent).open("a") as clock:
            print(round, time.time(), file=clock)
        time.sleep(self.seconds * (self.slowness if agent == SLOW_AGENT else 1))
        return super().send(state, learner, round)


class Even(Clocked):
    seconds = 0.1


class OneSlow(Even):
    slowness = 10
