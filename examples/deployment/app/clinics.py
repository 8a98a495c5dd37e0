"""An ordinary Flower app, but for `fjdgd_mod` and `FJDGD`. Each node reads a table of its own."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd import FJDGD, fjdgd_mod

client = ClientApp(mods=[fjdgd_mod])
server = ServerApp()


def load(context: Context, part: slice) -> tuple[np.ndarray, np.ndarray]:
    age, dose, is_well = np.loadtxt(context.node_config["table"], delimiter=",", skiprows=1)[part].T
    return np.stack([(age - 60) / 10, (dose - 5) / 2, np.ones_like(age)], axis=1), is_well


@client.train()
def train(message: Message, context: Context) -> Message:
    rows, labels = load(context, slice(100, None))
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    weights -= rows.T @ (1 / (1 + np.exp(-rows @ weights)) - labels) / len(rows)
    metrics = MetricRecord({"num-examples": len(rows)})
    content = RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics})
    return Message(content, reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    rows, labels = load(context, slice(100))
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    accuracy = float(np.mean((rows @ weights > 0) == labels))
    metrics = MetricRecord({"num-examples": len(rows), "accuracy": accuracy})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    hub, rounds = str(context.run_config["hub"]), int(context.run_config["num-rounds"])
    strategy = FJDGD(stubbornness=0.5, transport="hub", hub=hub, min_available_nodes=3)
    result = strategy.start(grid, ArrayRecord([np.zeros(3)]), rounds)
    print(f"Accuracy on own data: {result.evaluate_metrics_clientapp[rounds]['accuracy']:.3f}")
