"""The server baselines, as Flower's own strategies compute them."""

from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, FedMedian, FedTrimmedAvg, MultiKrum

from flwr_fjdgd.clients.parts.derived import participation_of
from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.mixing.inbox import is_sound, norms
from flwr_fjdgd.core.updates import server_rules
from flwr_fjdgd.core.updates.rules import Rule
from flwr_fjdgd.flower.server.last_messages import SERVER, Mailbox
from flwr_fjdgd.runs.plan import Plan


def aggregate(plan: Plan, round: int, mailbox: Mailbox, examples: Floats) -> Mailbox:
    """Aggregate the agents' valid messages with Flower's strategy, and return the server model."""
    participation, replies = participation_of(plan.settings, len(examples)), []
    absent = participation.absence(round).now if participation else np.zeros(len(examples), bool)
    like = Message(RecordDict(), 0, MessageType.TRAIN)
    for agent, count in enumerate(examples.tolist()):
        row = None if absent[agent] or not count else mailbox.row(agent)
        if row is not None and is_sound(norms(torch.from_numpy(row[None])), plan.settings.max_norm):
            records: dict[str, Any] = {
                "arrays": ArrayRecord({"model": Array(row[np.newaxis])}),
                "metrics": MetricRecord({"num-examples": count}),
            }
            replies.append(Message(RecordDict(records), reply_to=like))
    arrays, _ = _strategy(plan.rule, len(replies)).aggregate_train(round, replies)
    return Mailbox({SERVER: arrays["model"]} if arrays else {})


def _strategy(rule: Rule, agents: int) -> FedAvg:
    match rule:
        case server_rules.FedMedian():
            return FedMedian()
        case server_rules.FedTrimmedAvg():
            return FedTrimmedAvg(beta=rule.trim)
        case server_rules.MultiKrum():
            distrusted = int(rule.trim * agents)
            return MultiKrum(
                num_malicious_nodes=distrusted, num_nodes_to_select=agents - distrusted
            )
    return FedAvg()
