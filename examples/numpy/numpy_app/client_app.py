"""Linear regression in plain NumPy. Each node's true line is a little different."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_fjdgd import fjdgd_mod

app = ClientApp(mods=[fjdgd_mod])


def load_data(context: Context) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(int(context.node_config["partition-id"]))
    features = random.normal(size=(200, 3))
    return features, features @ random.normal([1, 2, 3], 0.3) + 5


@app.train()
def train(message: Message, context: Context) -> Message:
    features, targets = load_data(context)
    weights, intercept = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(5):
        errors = features @ weights + intercept - targets
        weights -= 0.1 * features.T @ errors / len(errors)
        intercept -= 0.1 * errors.mean()
    metrics = MetricRecord({"num-examples": len(targets)})
    content = RecordDict({"arrays": ArrayRecord([weights, intercept]), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    features, targets = load_data(context)
    weights, intercept = message.content["arrays"].to_numpy_ndarrays()
    error = float(np.sqrt(np.mean((features @ weights + intercept - targets) ** 2)))
    metrics = MetricRecord({"rmse": error, "num-examples": len(targets)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
