"""Each node has rows of its own. Only the model that it sends is trained with noise."""

import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from flwr_fjdgd import fjdgd_mod

FEATURES, ROWS, BATCH_SIZE = 10, 640, 64

app = ClientApp(mods=[fjdgd_mod])


def new_model() -> nn.Module:
    return nn.Sequential(nn.Linear(FEATURES, 16), nn.ReLU(), nn.Linear(16, 2))


def load_rows(context: Context) -> TensorDataset:
    """The nodes' boundaries between the two classes differ a little."""
    random = torch.Generator().manual_seed(int(context.node_config["partition-id"]))
    features = torch.randn(ROWS, FEATURES, generator=random)
    boundary = 1 + 0.5 * torch.randn(FEATURES, generator=random)
    return TensorDataset(features, (features @ boundary > 0).long())


@app.train()
def train(message: Message, context: Context) -> Message:
    model, config = new_model(), context.run_config
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    trained, optimizer = model, torch.optim.SGD(model.parameters(), lr=0.3)
    loader = DataLoader(load_rows(context), BATCH_SIZE, shuffle=True)
    # Under FedAvg there is no such key, and the one call is shared.
    if is_shared := message.content["config"].get("fjdgd-call") != "local":
        engine = PrivacyEngine(accountant="prv")
        trained, optimizer, loader = engine.make_private(
            module=model,
            optimizer=optimizer,
            data_loader=loader,
            noise_multiplier=config["noise-multiplier"],
            max_grad_norm=config["clip-norm"],
        )
    for features, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(trained(features), labels).backward()
        optimizer.step()

    metrics = MetricRecord({"num-examples": ROWS})  # A loss would tell of the rows.
    if is_shared:  # ε is that of all of this node's shared calls so far.
        ((noise, rate, steps),) = engine.accountant.history
        spent = context.state.setdefault("spent", ConfigRecord({"steps": 0}))
        spent["steps"] += steps
        engine.accountant.history = [(noise, rate, spent["steps"])]
        metrics["epsilon"] = float(engine.get_epsilon(config["delta"]))
    content = {"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}
    return Message(RecordDict(content), reply_to=message)
