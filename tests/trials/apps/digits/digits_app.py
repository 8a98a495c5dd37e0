"""A deterministic softmax regression on the Message API. Each node lacks one of three classes."""

import json
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as strategies

server = ServerApp()
client = ClientApp()


def rows(node, split):
    random = np.random.default_rng([node, split == "test"])
    labels = (node + random.integers(2, size=40 + 10 * node)) % 3
    return np.eye(3)[labels] + random.normal(0, 0.8, (len(labels), 3)), labels


def trained(weights, bias, node, pull=0.0):
    (features, labels), start = rows(node, "train"), weights
    for _ in range(5):
        odds = np.exp(features @ weights + bias)
        errors = (odds / odds.sum(axis=1, keepdims=True) - np.eye(3)[labels]) / len(labels)
        weights = weights - features.T @ errors - pull * (weights - start)
        bias = bias - errors.sum(axis=0)
    return weights, bias


def scores(weights, bias, features, labels):
    logits = features @ weights + bias
    losses = np.log(np.exp(logits).sum(axis=1)) - logits[np.arange(len(labels)), labels]
    return {"loss": losses.mean().item(), "accuracy": (logits.argmax(1) == labels).mean().item()}


def model_in(message, context):
    arrays = message.content["arrays"]
    if context.run_config["quirk"] != "head":
        return arrays["weights"].numpy(), arrays["bias"].numpy()
    has_head = "head" in context.state
    return arrays["weights"].numpy(), context.state["head"][
        "bias"
    ].numpy() if has_head else np.zeros(3)


@client.train()
def train(message, context):
    node, quirk = context.node_config["partition-id"], context.run_config["quirk"]
    if quirk == "raises" or (quirk == "one raises" and node == 1):
        raise ZeroDivisionError("in my own code")
    if quirk == "imports":
        import a_package_that_is_not_there  # noqa: F401
    given = model_in(message, context)
    weights, bias = trained(*given, node, message.content["config"].get("proximal-mu", 0))
    if quirk == "draws":
        weights = weights + np.random.normal(0, 0.1, (3, 3))
    if quirk == "updates":
        weights, bias = weights - given[0], bias - given[1]
    arrays = ArrayRecord({"weights": Array(weights), "bias": Array(bias)})
    if quirk == "head":
        context.state["head"] = ArrayRecord({"bias": arrays.pop("bias")})
        context.state["optimizer"] = ArrayRecord([weights - given[0]])
    metrics = MetricRecord({"num-examples": len(rows(node, "train")[1])})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    if context.run_config["evaluates"] != "nodes":
        raise ValueError("No evaluate function registered with name 'default'")
    features, labels = rows(context.node_config["partition-id"], "test")
    found = scores(*model_in(message, context), features, labels)
    if context.run_config["quirk"] == "saves":
        Path("results").mkdir(exist_ok=True)
        Path("results/summary.json").touch()
        np.save(f"results/{context.node_config['partition-id']}", model_in(message, context)[0])
    if context.run_config["quirk"] == "loss only":
        del found["accuracy"]
    metrics = MetricRecord(found | {"num-examples": len(labels)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def on_server(round, arrays):
    return MetricRecord(scores(*arrays.to_numpy_ndarrays(), *rows(9, "test")))


class AddsUpdates(strategies.FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.given = arrays
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        mean, metrics = super().aggregate_train(server_round, replies)
        return ArrayRecord(
            {k: Array(self.given[k].numpy() + mean[k].numpy()) for k in mean}
        ), metrics


@server.main()
def main(grid, context):
    config = context.run_config
    arguments = {"fraction_train": config["fraction"], "min_available_nodes": config["least"]}
    arguments["min_train_nodes"] = config["least"]
    arguments["fraction_evaluate"] = float(config["evaluates"] == "nodes")
    if config["strategy"] == "FJDGD":
        from flwr_fjdgd import FJDGD

        private = {"private_keys": "bias"} if config["quirk"] == "private" else {}
        strategy = FJDGD("ring", 0.25, tie=0.5, gossip_steps=2, **arguments, **private)
    elif config["quirk"] == "updates":
        strategy = AddsUpdates(**arguments)
    else:
        arguments |= {"proximal_mu": 0.1} if config["strategy"] == "FedProx" else {}
        strategy = getattr(strategies, config["strategy"])(**arguments)
    start = np.random.normal(0, 0.1, (3, 3)) if config["quirk"] == "draws" else np.eye(3)
    arrays = ArrayRecord({"weights": Array(start), "bias": Array(np.zeros(3))})
    evaluate_fn = on_server if config["evaluates"] == "server" else None
    result = strategy.start(grid, arrays, config["rounds"], evaluate_fn=evaluate_fn)
    final = {key: array.numpy().tolist() for key, array in result.arrays.items()}
    metrics = dict(result.evaluate_metrics_clientapp.get(config["rounds"], {}))
    Path(config["result"]).write_text(json.dumps({"arrays": final, "metrics": metrics}))
