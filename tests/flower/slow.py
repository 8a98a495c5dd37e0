import os
import time
from pathlib import Path

from flwr_fjdgd import AdversarialClient


class Slow(AdversarialClient):
    def craft(self, models):
        time.sleep(0.05)
        return models


class Gated(AdversarialClient):
    """Holds its node in round 4, until the test opens the gate."""

    def craft(self, models):
        while self.round == 4 and not Path(os.environ["FLWR_HOME"], "gate").exists():
            time.sleep(0.1)
        return models
