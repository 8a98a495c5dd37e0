"""The same regression on Flower's older API."""

import numpy as np
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as strategies
from flwr.serverapp import ServerApp

from tests.trials.apps.digits.digits_app import rows, scores, trained


class Client(NumPyClient):
    def __init__(self, context):
        self.node, self.config = context.node_config["partition-id"], context.run_config

    def fit(self, parameters, config):
        if self.config["quirk"] == "exits":
            raise SystemExit("no data here")
        arrays = trained(*parameters, self.node, config.get("proximal_mu", 0))
        return list(arrays), len(rows(self.node, "train")[1]), {}

    def evaluate(self, parameters, config):
        if self.config["evaluates"] != "nodes":
            return 0.0, 1, {"accuracy": 0.0}
        features, labels = rows(self.node, "test")
        found = scores(*parameters, features, labels)
        if self.config["quirk"] == "no loss":
            return 0.0, len(labels), {"f1": found["accuracy"]}
        return found.pop("loss"), len(labels), found


def on_server(round, arrays, config):
    found = scores(*arrays, *rows(9, "test"))
    return found.pop("loss"), found


class Waits(strategies.FedAvg):
    def initialize_parameters(self, client_manager):
        client_manager.all()
        client_manager.wait_for(50)


def server_fn(context):
    config = context.run_config
    arguments = {
        "fraction_fit": config["fraction"],
        "fraction_evaluate": float(config["evaluates"] == "nodes"),
        "min_available_clients": config["least"],
        "initial_parameters": ndarrays_to_parameters([np.eye(3), np.zeros(3)]),
        "evaluate_fn": on_server if config["evaluates"] == "server" else None,
    }
    if config["strategy"] == "FJDGD":
        from flwr_fjdgd import LegacyFJDGD

        strategy = LegacyFJDGD("ring", 0.25, tie=0.5, gossip_steps=2, **arguments)
    else:
        arguments |= {"proximal_mu": 0.1} if config["strategy"] == "FedProx" else {}
        strategy = getattr(strategies, config["strategy"], Waits)(**arguments)
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=config["rounds"]))


server = ServerApp(server_fn=server_fn)
client = ClientApp(client_fn=lambda context: Client(context).to_client())
