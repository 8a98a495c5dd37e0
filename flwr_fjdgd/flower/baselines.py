"""The server baselines, as Flower's own strategies compute them."""

from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, FedMedian, FedTrimmedAvg, MultiKrum

from flwr_fjdgd.config import Settings
from flwr_fjdgd.core.mixing import is_sound, norms
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.flower.mailbox import Mailbox


def aggregate(
    settings: Settings, mailbox: Mailbox, examples: Indices, like: Message
) -> Array | None:
    """Give Flower's strategy one reply for each agent, in the order of the agents."""
    replies = []
    for agent, count in enumerate(examples.tolist()):
        row = mailbox.row(agent)
        if (
            row is not None
            and is_sound(norms(torch.from_numpy(row[None])), settings.max_norm).all()
        ):
            records: dict[str, Any] = {
                "arrays": ArrayRecord({"model": Array(row[np.newaxis])}),
                "metrics": MetricRecord({"num-examples": count}),
            }
            replies.append(Message(RecordDict(records), reply_to=like))
    arrays, _ = _strategy(settings, len(replies)).aggregate_train(mailbox.round, replies)
    return arrays["model"] if arrays else None


def _strategy(settings: Settings, agents: int) -> FedAvg:
    distrusted = int(settings.trim * agents)
    match settings.algorithm:
        case "fedmedian":
            return FedMedian()
        case "fedtrimmedavg":
            return FedTrimmedAvg(beta=settings.trim)
        case "multikrum":
            return MultiKrum(
                num_malicious_nodes=distrusted, num_nodes_to_select=agents - distrusted
            )
    return FedAvg()
