"""Sites whose classes lie in different directions, as samples and as a Flower app."""

from collections import Counter

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_fjdgd import FJDGD, fjdgd_mod
from tests.flower.local_grid import LocalGrid

WIDTH, CLASSES = 12, 4
ALIKE, TWO_GROUPS, OUTLIER = [0] * 6, [0, 1] * 4, [1, 0, 0, 0, 0, 0]
NETWORK = {"preset": "recommended", "model": "mlp", "hidden_units": 16, "num_rounds": 20}
NETWORK |= {"local_epochs": 1, "batch_size": 16, "step_size": 0.1, "test_fraction": 0.5}


def rows(site, shift, count=200, salt=0):
    """A site's samples. Its labels are those of the other sites, moved on by `shift`."""
    random = np.random.default_rng([site, salt])
    labels = random.integers(CLASSES, size=count)
    features = 2.5 * np.eye(WIDTH)[labels] + random.normal(size=(count, WIDTH))
    return features.astype(np.float32), (labels + shift) % CLASSES


def samples(shifts):
    return {site: rows(site, shift) for site, shift in enumerate(shifts)}


def own_scores(run):
    return np.array(list(run.summary["by-agent"]["local"].values()))


def trained(weights, site, shift):
    features, labels = rows(site, shift, 100)
    odds = np.exp(features @ weights)
    errors = odds / odds.sum(axis=1, keepdims=True) - np.eye(CLASSES)[labels]
    return weights - features.T @ errors / 100


def accuracy(weights, site, shift):
    features, labels = rows(site, shift, salt=1)
    return float(np.mean((features @ weights).argmax(axis=1) == labels))


def app_on(shifts, calls):
    """A softmax regression on these sites, which counts each one's train calls in `calls`."""
    app = ClientApp(mods=[fjdgd_mod])

    def given(message, context):
        site = context.node_config["partition-id"]
        return message.content["arrays"].to_numpy_ndarrays()[0], site, shifts[site]

    @app.train()
    def train(message, context):
        calls[context.node_config["partition-id"]] += 1
        reply = {"arrays": ArrayRecord([trained(*given(message, context))])}
        reply["metrics"] = MetricRecord({"num-examples": 100})
        return Message(RecordDict(reply), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        scores = {"accuracy": accuracy(*given(message, context)), "num-examples": 200}
        return Message(RecordDict({"metrics": MetricRecord(scores)}), reply_to=message)

    return app


class Federation:
    """That app's nodes, in this process."""

    def __init__(self, folder, shifts, configs=None):
        self.calls = Counter()
        app = app_on(shifts, self.calls)
        own = ((configs or {}).get(site, {}) for site in range(len(shifts)))
        nodes = [{"partition-id": n, "share-models": True} | more for n, more in enumerate(own)]
        self.grid, self.out = LocalGrid(app, folder / "nodes", nodes), folder / "run"

    def run(self, rounds=20, watch=None, **settings):
        settings = {"preset": "recommended", "out_dir": self.out} | settings
        strategy = FJDGD(min_available_nodes=len(self.grid.nodes), **settings)
        start = ArrayRecord([np.zeros((WIDTH, CLASSES))])
        callback = watch and (lambda round, arrays: watch(strategy, round))
        strategy.start(self.grid, start, rounds, evaluate_fn=callback)
        return strategy
