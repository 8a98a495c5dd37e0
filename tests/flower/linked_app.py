"""One small app, on each of Flower's APIs."""

import json
import time
from collections import Counter

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from flwr_fjdgd import FJDGD, LegacyFJDGD, fjdgd_mod

NODES, WIDTH = 5, 6
ROWS = np.random.default_rng(0).normal(size=(NODES, 40, WIDTH))
LABELS = np.einsum("nrw,nw->nr", ROWS, np.random.default_rng(1).normal(1, 0.3, (NODES, WIDTH))) > 0


class Site(NumPyClient):
    """Logistic regression, at a step that the config may change by round."""

    def __init__(self, node, calls):
        self.node, self.calls = node, calls

    def fit(self, parameters, config):
        self.calls["fit", self.node] += 1
        self.calls.on_round(self.node, config["server-round"])
        (weights,), rows = parameters, ROWS[self.node]
        errors = 1 / (1 + np.exp(-rows @ weights)) - LABELS[self.node]
        step = rows.T @ errors / 40 / config["server-round"] ** 0.3
        return [weights - step], 40, {"norm": float(np.linalg.norm(step))}

    def evaluate(self, parameters, config):
        self.calls["evaluate", self.node] += 1
        margins = ROWS[self.node] @ parameters[0] * (2 * LABELS[self.node] - 1)
        return (
            float(np.logaddexp(0, -margins).mean()),
            40,
            {"accuracy": float(np.mean(margins > 0))},
        )


class Calls(Counter):
    def on_round(self, node, round):
        pass


def newer_app(calls, app=None):
    app = app or ClientApp(mods=[fjdgd_mod])

    def call(method, message, context):
        site = Site(context.node_config["partition-id"], calls)
        return method(
            site, message.content["arrays"].to_numpy_ndarrays(), message.content["config"]
        )

    @app.train()
    def train(message, context):
        arrays, count, metrics = call(Site.fit, message, context)
        metrics = MetricRecord(metrics | {"num-examples": count})
        return Message(RecordDict({"arrays": ArrayRecord(arrays), "m": metrics}), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        loss, count, metrics = call(Site.evaluate, message, context)
        metrics = MetricRecord(metrics | {"loss": loss, "num-examples": count})
        return Message(RecordDict({"m": metrics}), reply_to=message)

    return app


def older_app(calls):
    def client_fn(context):
        return Site(context.node_config["partition-id"], calls).to_client()

    return ClientApp(client_fn, mods=[fjdgd_mod])


def older_parts(context):
    strategy = LegacyFJDGD(
        initial_parameters=ndarrays_to_parameters([np.zeros(WIDTH)]),
        on_fit_config_fn=lambda round: {"server-round": round},
        **json.loads(context.run_config["settings"]),
    )
    return ServerAppComponents(strategy=strategy, config=ServerConfig(context.run_config["rounds"]))


class Slowly(Calls):
    def on_round(self, node, round):
        time.sleep(0.02)


older_client = older_app(Calls())
newer_client = newer_app(Slowly())
older_server = ServerApp(server_fn=older_parts)
newer_server = ServerApp()


@newer_server.main()
def main(grid, context):
    strategy = FJDGD(**json.loads(context.run_config["settings"]))
    strategy.start(grid, ArrayRecord([np.zeros(WIDTH)]), context.run_config["rounds"])
