"""The ClientApp. The mod is the only change, and under FedAvg it does nothing."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import nn
from torch.utils.data import TensorDataset

from flwr_fjdgd import fjdgd_mod
from torch_app import task

app = ClientApp(mods=[fjdgd_mod])


def unpack(message: Message, context: Context) -> tuple[nn.Module, tuple[TensorDataset, ...]]:
    network = task.build_network()
    network.load_state_dict(message.content["arrays"].to_torch_state_dict())
    node, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    return network, task.load_data(node, nodes, str(context.run_config["mnist-dir"]))


@app.train()
def train(message: Message, context: Context) -> Message:
    network, (data, _, _) = unpack(message, context)
    loss = task.train(network, data, message.content["config"]["learning-rate"])
    metrics = MetricRecord({"loss": loss, "num-examples": len(data)})
    content = RecordDict({"arrays": ArrayRecord(network.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    network, (_, own, common) = unpack(message, context)
    metrics = {
        "local-accuracy": task.accuracy(network, own),
        "global-accuracy": task.accuracy(network, common),
        "num-examples": len(own),
    }
    return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)
