"""Packing a node's messages into the records that the relay carries, and unpacking them."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, RecordDict

from flwr_fjdgd.apps.records import to_record, view_of
from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.graphs.graph import Graph
from flwr_fjdgd.core.messages.compression import Codec
from flwr_fjdgd.core.messages.copies import Copy, copies_after, updated_copies, write_updates
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.flower.commands import COPIES
from flwr_fjdgd.flower.node.storage import TensorStore


class MessagePacker:
    """Converts a node's uncompressed messages to and from the records that the server relays.

    Received messages are read straight into the mixing table, the matrix of models to be averaged.
    """

    def __init__(self, agents: int) -> None:
        """Prepare for a node that hosts this many `agents`, each with a row in the mixing table."""
        self.agents = agents
        self.copies: dict[int, Copy] = {}  # Decoded compressed messages from other nodes' agents.

    def write(self, messages: Sequence[Messages], held: Mapping[int, int]) -> ArrayRecord:
        """Pack the node's outgoing messages into one record.

        `held` is for compression only: by agent, the version tag of the server's copy.
        """
        return to_record({"0": in_agent_order(messages).values})

    def read(self, record: ArrayRecord, senders: Sequence[int]) -> list[Messages]:
        if not (arrays := [view_of(record[str(at)]) for at in range(len(record))]):
            return []
        room = np.empty((self.agents, arrays[0].shape[1]), arrays[0].dtype)
        table = torch.from_numpy(np.concatenate([room, *arrays]))
        return [Messages(np.array(senders), table[self.agents :], table=table)]

    def save(self, state: RecordDict, tensor_store: TensorStore) -> None:
        """Move any decoded copies of compressed messages into `state`, freeing their memory."""
        if self.copies:
            rows = {f"{agent}:{copy.tag}": copy.row for agent, copy in self.copies.items()}
            state[COPIES], self.copies = tensor_store.pack(rows), {}


class CompressedPacker(MessagePacker):
    """Writes and reads compressed messages, as updates to copies that both ends hold."""

    def __init__(self, agents: int, codec: Codec, copies: dict[int, Copy]) -> None:
        self.agents, self.codec, self.copies = agents, codec, copies

    def write(self, messages: Sequence[Messages], held: Mapping[int, int]) -> ArrayRecord:
        return updates_record(copies_after(in_agent_order(messages), {}), held)

    def read(self, record: ArrayRecord, senders: Sequence[int]) -> list[Messages]:
        codec, heard = self.codec, list[int]()
        table = torch.empty(self.agents + len(senders), codec.width, dtype=codec.dtype)
        for agent, copy in updated_copies(record["0"].data, senders, self.copies, codec):
            row = table[self.agents + len(heard), None].copy_(copy.row)
            self.copies[agent] = Copy(row, copy.tag)
            heard.append(agent)
        table = table[: self.agents + len(heard)]
        return [Messages(np.array(heard), table[self.agents :], table=table)] if heard else []


def updates_record(copies: Mapping[int, Copy], held: Mapping[int, int]) -> ArrayRecord:
    """Pack the compressed changes that bring a receiver's copies of messages up to `copies`.

    `held` maps each agent to the version tag of the copy that the receiver has now.
    """
    data = write_updates(copies, held)
    return ArrayRecord({"0": Array(dtype="uint8", shape=(len(data),), stype="raw", data=data)})


def packer_of(
    node: Node, graph: Graph, state: RecordDict, tensor_store: TensorStore
) -> MessagePacker:
    """Return the node's `MessagePacker`, with its stored copies of neighbors' compressed messages.

    A neighbor that has not been heard yet is assumed to start where the node does.
    """
    if not node.codec:
        return MessagePacker(len(node.agents))
    neighbors, shape = graph.around(node.agents).tolist(), (1, node.width)
    stored = tensor_store.unpack(state.config_records[COPIES]) if COPIES in state else {}
    copies = {}
    for key, row in stored.items():
        agent, tag = map(int, key.split(":"))
        if agent in neighbors and row.shape == shape:
            copies[agent] = Copy(row, tag)
    if unheard := set(neighbors) - copies.keys():
        copies |= dict.fromkeys(unheard, Copy.of(node.first_copy))
    return CompressedPacker(len(node.agents), node.codec, copies)
