"""A Flower app of two numbers, for tests to vary. Node i's optimum is (i, 1)."""

from pathlib import Path

PROJECT = """[project]
name = "tiny"
version = "1.0.0"
[tool.flwr.app]
publisher = "tests"
[tool.flwr.app.components]
serverapp = "tiny_app:server"
clientapp = "tiny_app:client"
"""
CODE = """import os, subprocess, sys, time
from pathlib import Path
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr_fjdgd import FJDGD

server, client = ServerApp(), ClientApp()

@client.train()
def train(message, context):
    node, (w,) = context.node_config["partition-id"], message.content["arrays"].to_numpy_ndarrays()
    w = (w + [node, 1]) / 2
    {train}
    content = {{"arrays": ArrayRecord([w]), "metrics": MetricRecord({{"num-examples": 50}})}}
    return Message(RecordDict(content), reply_to=message)

@client.evaluate()
def evaluate(message, context):
    node, (w,) = context.node_config["partition-id"], message.content["arrays"].to_numpy_ndarrays()
    loss = float(((w - [node, 1]) ** 2).sum())
    {evaluate}
    metrics = MetricRecord({{"num-examples": 50}} | {metrics})
    return Message(RecordDict({{"metrics": metrics}}), reply_to=message)

@server.main()
def main(grid, context):
    result = {strategy}.start(grid, ArrayRecord([np.full(2, -3.0)]), {rounds}, {timeout})
    {end}
"""
USUAL = {"train": "", "evaluate": "", "end": "", "metrics": '{"loss": loss}'}
USUAL |= {"strategy": "FedAvg()", "rounds": 4, "timeout": 3600}


def write_app(folder="tiny", **parts):
    (folder := Path(folder).absolute()).mkdir(parents=True, exist_ok=True)
    (folder / "pyproject.toml").write_text(PROJECT)
    (folder / "tiny_app.py").write_text(CODE.format(**USUAL | parts))
    return folder
