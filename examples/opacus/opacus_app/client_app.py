"""Each node has rows of its own. Only the model that it sends is trained with noise."""

import os

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from opacus import GradSampleModule
from opacus.accountants import PRVAccountant
from opacus.optimizers import DPOptimizer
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


def secret_uniform(count: int) -> torch.Tensor:
    """Draw from the operating system's secure generator, which no seed reaches."""
    bits = np.frombuffer(os.urandom(8 * count), np.uint64) >> 12
    return torch.from_numpy((bits + 0.5) / 2**52)


class SecretlyNoised(DPOptimizer):
    def add_noise(self) -> None:
        for weights in self.params:
            noise = torch.special.ndtri(secret_uniform(weights.numel())).view_as(weights)
            noised = weights.summed_grad + self.noise_multiplier * self.max_grad_norm * noise
            weights.grad = noised.to(weights)


def private_epoch(
    model: nn.Module, plain: torch.optim.SGD, rows: TensorDataset, noise: float, clip_norm: float
) -> None:
    """DP-SGD, where each step draws every row by chance."""
    trained = GradSampleModule(model)
    optimizer = SecretlyNoised(
        plain, noise_multiplier=noise, max_grad_norm=clip_norm, expected_batch_size=BATCH_SIZE
    )
    for _ in range(ROWS // BATCH_SIZE):
        features, labels = rows[secret_uniform(ROWS) < BATCH_SIZE / ROWS]
        optimizer.zero_grad()
        nn.functional.cross_entropy(trained(features), labels).backward()
        optimizer.step()


@app.train()
def train(message: Message, context: Context) -> Message:
    model, config = new_model(), context.run_config
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    optimizer, rows = torch.optim.SGD(model.parameters(), lr=0.3), load_rows(context)
    # Under FedAvg there is no such key, and the one call is shared.
    if is_shared := message.content["config"].get("fjdgd-call") != "local":
        private_epoch(model, optimizer, rows, config["noise-multiplier"], config["clip-norm"])
    else:
        for features, labels in DataLoader(rows, BATCH_SIZE, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(features), labels).backward()
            optimizer.step()

    metrics = MetricRecord({"num-examples": ROWS})  # A loss would tell of the rows.
    if is_shared:  # ε is that of all of this node's shared calls so far.
        spent = context.state.setdefault("spent", ConfigRecord({"steps": 0}))
        spent["steps"] += ROWS // BATCH_SIZE
        accountant = PRVAccountant()
        accountant.history = [(config["noise-multiplier"], BATCH_SIZE / ROWS, spent["steps"])]
        metrics["epsilon"] = float(accountant.get_epsilon(config["delta"]))
    content = {"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}
    return Message(RecordDict(content), reply_to=message)
