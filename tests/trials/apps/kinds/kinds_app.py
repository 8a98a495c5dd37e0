"""Small apps of many kinds, chosen by the run config. All data is made up from the node's id."""

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server, client = ServerApp(), ClientApp()
TOWNS = ["Aalborg", "Bergen", "Cork", "Delft", "Évora", "Faro", "Graz", "Haifa"]


def draws(*key):
    return np.random.default_rng(key)


def logistic(w, x, y, steps, weights=1.0):
    for _ in range(steps):
        w = w - x.T @ (weights * (1 / (1 + np.exp(-x @ w)) - y)) / len(y)
    return w


def least_squares(w, x, y):
    for _ in range(10):
        w = w - 0.1 * x.T @ (x @ w - y) / (x**2).mean() / len(y)
    return w


def ranked_right(scores, y):
    """The share of pairs with different outcomes that the scores put in order."""
    pairs = y[:, None] > y
    ahead = (scores[:, None] > scores) + 0.5 * (scores[:, None] == scores)
    return float(ahead[pairs].mean()) if pairs.any() else float("nan")


class Kind:
    def __init__(self, site=0, state=None):
        self.site, self.state = site, state


class Segmentation(Kind):
    """Pixels by brightness, with scanners that differ. Nearly all pixels are background."""

    start = np.zeros(2)

    def rows(self, split):
        random = draws(self.site, split)
        y = 1.0 * (random.random(2000) < 0.1)
        return np.c_[y + 0.3 * random.normal(size=2000) + 0.6 * self.site, np.ones(2000)], y

    def train(self, w):
        return logistic(w, *self.rows(0), 100)

    def test(self, w):
        x, y = self.rows(1)
        found = x @ w > 0
        dice = 2 * y[found].sum() / (y.sum() + found.sum())
        return {"pixel_accuracy": (found == y).mean(), "dice": dice, "num-examples": 20}


class Forecasting(Kind):
    """Demand from its last days. Each site has its own rhythm, and is 5 times the one before."""

    start = np.zeros(3)

    def rows(self, split):
        x = draws(self.site, split).normal(size=(200, 3))
        rhythm = 0.4 + draws(self.site).normal(0, 0.3, 3)
        y = x @ rhythm + 0.2 * draws(self.site, split, 1).normal(size=200)
        return 5.0**self.site * x, 5.0**self.site * y

    def train(self, w):
        return least_squares(w, *self.rows(0))

    def test(self, w):
        x, y = self.rows(1)
        return {"mae": abs(x @ w - y).mean(), "num-examples": len(y)}


class RareClass(Kind):
    """One patient in twenty is ill, and the sites are alike. Site 2 has no ill test patient."""

    start = np.zeros(40)

    def rows(self, split, count):
        y = (np.arange(count) < count // 20) & ((self.site, split) != (2, 1))
        return draws(self.site, split).normal(size=(count, 40)) + 0.3 * y[:, None], y

    def train(self, w):
        x, y = self.rows(0, 100)
        return logistic(w, x, y, 3, np.where(y, 1.9, 0.1))

    def test(self, w):
        x, y = self.rows(1, 400)
        right = ((x @ w > 2) == y).mean()
        return {"accuracy": right, "auc": ranked_right(x @ w, y), "num-examples": len(y)}


class Recommender(Kind):
    """Items' vectors are shared, and each node keeps its users' in its state."""

    start = draws(5).normal(size=(3, 30))

    def ratings(self, split):
        true = draws(self.site).normal(size=(6, 3)) @ draws(99).normal(size=(3, 30))
        return true + draws(self.site, split, 1).normal(0, 0.5, true.shape)

    def train(self, items):
        users = self.ratings(0) @ np.linalg.pinv(items)
        self.state["users"] = ArrayRecord([users])
        return np.linalg.pinv(users) @ self.ratings(0)

    def test(self, items):
        (users,) = self.state["users"].to_numpy_ndarrays()
        return {"rmse": np.std(users @ items - self.ratings(1)), "num-examples": 180}


class Survival(Kind):
    """A risk score from few patients, with the same risks at all sites."""

    start = np.zeros(20)

    def rows(self, split, count):
        x = draws(self.site, split).normal(size=(count, 20))
        return x, x.sum(axis=1) + 2 * draws(self.site, split, 1).normal(size=count)

    def train(self, w):
        return least_squares(w, *self.rows(0, 12))

    def test(self, w):
        x, y = self.rows(1, 100)
        events = int((y > 0).sum())
        return {"num_events": events, "c_index": ranked_right(x @ w, y), "num-examples": 100}


class Control(Survival):
    """The same fit, under a name that tells no direction."""

    def test(self, w):
        x, y = self.rows(1, 100)
        return {"regret": ((x @ w - y) ** 2).mean(), "num-examples": 100}


class Coding(Kind):
    """A diagnosis that half of the sites code the other way round."""

    start = np.zeros(5)

    def rows(self, split):
        x = draws(self.site, split).normal(size=(150, 5))
        return x, (x[:, 0] + x[:, 1] > 0) != self.site % 2

    def train(self, w):
        return logistic(w, *self.rows(0), 5)

    def test(self, w):
        x, y = self.rows(1)
        return {"accuracy": ((x @ w > 0) == y).mean(), "num-examples": len(y)}


class Trees(Kind):
    """Boosted trees, which travel as the bytes of a file."""

    start = np.zeros(0, np.uint8)

    def train(self, model):
        return np.frombuffer(model.astype(np.uint8).tobytes() + b'{"tree": 1}', np.uint8)

    def test(self, model):
        return {"auc": 0.5 + len(model) / 1000, "num-examples": 50}


KINDS = {kind.__name__.lower(): kind for kind in (*Kind.__subclasses__(), Control)}


def opened(message, context):
    kind = KINDS[context.run_config["kind"]](context.node_config["partition-id"], context.state)
    return kind, message.content["arrays"].to_numpy_ndarrays()[0]


@client.train()
def train(message, context):
    kind, model = opened(message, context)
    content = {"arrays": ArrayRecord([kind.train(model)]), "m": MetricRecord({"num-examples": 100})}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    kind, model = opened(message, context)
    numbers = MetricRecord({key: float(value) for key, value in kind.test(model).items()})
    content = {"metrics": numbers, "about": ConfigRecord({"site": TOWNS[kind.site % len(TOWNS)]})}
    return Message(RecordDict(content), reply_to=message)


@server.main()
def main(grid, context):
    start = ArrayRecord([KINDS[context.run_config["kind"]].start])
    FedAvg().start(grid, start, context.run_config["rounds"])
