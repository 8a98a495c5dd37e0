"""The server's model under a baseline. Where Flower has a strategy for it, that computes it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, FedMedian, FedTrimmedAvg, MultiKrum

from flwr_fjdgd.clients.parts.derived import participation_of
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.mixing.inbox import is_valid_norm, norms
from flwr_fjdgd.core.updates import server_rules
from flwr_fjdgd.flower.server.last_messages import SERVER, LastMessages
from flwr_fjdgd.runs.plan import Plan

# By a rule's `aggregate`: Flower's own strategy, given the rule and the number of models.
FLOWER_STRATEGIES: dict[Any, Callable[[Any, int], FedAvg]] = {
    server_rules.FedAvg.aggregate: lambda rule, count: FedAvg(),
    server_rules.FedMedian.aggregate: lambda rule, count: FedMedian(),
    server_rules.FedTrimmedAvg.aggregate: lambda rule, count: FedTrimmedAvg(beta=rule.trim),
    server_rules.MultiKrum.aggregate: lambda rule, count: MultiKrum(
        num_malicious_nodes=int(rule.trim * count),
        num_nodes_to_select=count - int(rule.trim * count),
    ),
}


def aggregate(
    plan: Plan, round: int, last_messages: LastMessages, examples: Floats
) -> LastMessages:
    """Aggregate the agents' valid messages, and return the server's model if there were any."""
    participation, models = participation_of(plan.settings, len(examples)), []
    absent = participation.absence(round).now if participation else np.zeros(len(examples), bool)
    for agent, count in enumerate(examples.tolist()):
        row = None if absent[agent] or not count else last_messages.row(agent)
        if row is not None and is_valid_norm(
            norms(torch.from_numpy(row[None])), plan.settings.max_norm
        ):
            models.append((row[np.newaxis], count))
    if not models:
        return LastMessages()
    if not (strategy := FLOWER_STRATEGIES.get(type(plan.rule).aggregate)):
        rows, counts = zip(*models, strict=True)
        model = plan.rule.aggregate(torch.from_numpy(np.concatenate(rows)), torch.tensor(counts))
        return LastMessages({SERVER: model.numpy()})
    like = Message(RecordDict(), 0, MessageType.TRAIN)
    replies = [Message(_content(row, count), reply_to=like) for row, count in models]
    arrays, _ = strategy(plan.rule, len(replies)).aggregate_train(round, replies)
    return LastMessages({SERVER: arrays["model"]} if arrays else {})


def _content(row: Floats, examples: float) -> RecordDict:
    arrays, metrics = ArrayRecord({"model": Array(row)}), MetricRecord({"num-examples": examples})
    return RecordDict({"arrays": arrays, "metrics": metrics})
