"""An ordinary app on images of 784 pixels, for nodes that come and go."""

import json
import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from scipy.special import softmax

from flwr_fjdgd import FJDGD, fjdgd_mod

client = ClientApp(mods=[fjdgd_mod])
server = ServerApp()
SHARDS = 6  # The last is everyone's test set.


def _shard(context: Context, number: int) -> tuple[np.ndarray, np.ndarray]:
    data = np.load(Path(str(context.run_config["folder"]), "data.npz"))
    return data["x"][number::SHARDS] / 255 - 0.3, data["y"][number::SHARDS]


@client.train()
def train(message: Message, context: Context) -> Message:
    number, config = int(context.node_config["partition-id"]), message.content["config"]
    (weights,), (x, y) = message.content["arrays"].to_numpy_ndarrays(), _shard(context, number)
    with Path(str(context.run_config["folder"]), f"calls-{number}.txt").open("a") as calls:
        print(config["server-round"], np.linalg.norm(weights), file=calls)
    for at in np.array_split(np.arange(len(y)), 20):
        errors = softmax(x[at] @ weights, axis=1) - np.eye(10)[y[at]]
        weights -= 0.05 * x[at].T @ errors / len(at)
    if not Path(str(context.run_config["folder"]), "hurry").exists():
        time.sleep(float(context.run_config["seconds-a-call"]))
    content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": len(y)})}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    (weights,), (x, y) = message.content["arrays"].to_numpy_ndarrays(), _shard(context, SHARDS - 1)
    scores = {"accuracy": float(np.mean((x @ weights).argmax(axis=1) == y)), "num-examples": len(y)}
    return Message(RecordDict({"metrics": MetricRecord(scores)}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    settings = json.loads(str(config["settings"])) | {"out_dir": f"{config['folder']}/run"}
    start = ArrayRecord([np.zeros((784, 10), np.float32)])
    FJDGD(**settings, min_available_nodes=3).start(grid, start, int(config["num-rounds"]))
