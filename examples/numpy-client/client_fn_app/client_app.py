"""Logistic regression in a NumPyClient. Each node's true boundary is a little different."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, Scalar

from flwr_fjdgd import fjdgd_mod

Config = dict[str, Scalar]


class LogisticClient(NumPyClient):
    def __init__(self, node: int) -> None:
        random = np.random.default_rng(node)
        features = random.normal(size=(300, 5))
        labels = features @ random.normal(1, 0.5, 5) > 0
        self.train, self.test = (features[:100], labels[:100]), (features[100:], labels[100:])

    def get_parameters(self, config: Config) -> NDArrays:
        return [np.zeros(5)]

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Config]:
        (weights,), (features, labels) = parameters, self.train
        for _ in range(10):
            errors = 1 / (1 + np.exp(-features @ weights)) - labels
            weights = weights - float(config["learning-rate"]) * errors @ features / len(labels)
        return [weights], len(labels), {}

    def evaluate(self, parameters: NDArrays, config: Config) -> tuple[float, int, Config]:
        (weights,), (features, labels) = parameters, self.test
        margins = features @ weights * (2 * labels - 1)
        loss, accuracy = np.logaddexp(0, -margins).mean(), (margins > 0).mean()
        return float(loss), len(labels), {"accuracy": float(accuracy)}


def client_fn(context: Context) -> Client:
    return LogisticClient(int(context.node_config["partition-id"])).to_client()


app = ClientApp(client_fn=client_fn, mods=[fjdgd_mod])
