import time

from flwr_fjdgd import AdversarialClient


class Slow(AdversarialClient):
    def craft(self, models):
        time.sleep(0.05)
        return models
