"""An attack of one's own."""

from torch import Tensor

from flwr_fjdgd import AdversarialClient


class Drift(AdversarialClient):
    """Behave for 100 rounds, then push every weight further up each round."""

    def craft(self, models: Tensor) -> Tensor:
        return models + 0.01 * max(0, self.round - 100)
