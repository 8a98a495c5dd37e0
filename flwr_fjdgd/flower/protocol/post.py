"""A node's mail in the records that the relay carries."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, RecordDict

from flwr_fjdgd.clients.node import Node, in_agent_order
from flwr_fjdgd.core.compression import Codec
from flwr_fjdgd.core.copies import Copy, as_mail, copies_after, read_updates, write_updates
from flwr_fjdgd.core.inbox import Mail
from flwr_fjdgd.core.network import Network
from flwr_fjdgd.flower.protocol.records import COPIES, pack, to_record, to_tensors, unpack


class Post:
    """For messages that travel as they are."""

    def __init__(self) -> None:
        self.copies: dict[int, Copy] = {}  # Of the compressed messages of agents on other nodes.

    def write(self, mail: Sequence[Mail], held: Mapping[int, int]) -> ArrayRecord:
        """`held` has the tags of the server's copies."""
        return to_record({"0": in_agent_order(mail).values})

    def read(self, record: ArrayRecord, senders: Sequence[int]) -> list[Mail]:
        arrays = list(map(to_tensors(record).__getitem__, map(str, range(len(record)))))
        return [Mail(np.array(senders), torch.cat(arrays))] if arrays else []

    def save(self, state: RecordDict) -> None:
        if self.copies:
            state[COPIES] = pack({str(agent): copy.row for agent, copy in self.copies.items()})


class CompressedPost(Post):
    def __init__(self, codec: Codec, copies: dict[int, Copy]) -> None:
        self.codec, self.copies = codec, copies

    def write(self, mail: Sequence[Mail], held: Mapping[int, int]) -> ArrayRecord:
        return updates_record(copies_after(in_agent_order(mail), {}), held)

    def read(self, record: ArrayRecord, senders: Sequence[int]) -> list[Mail]:
        copies = read_updates(record["0"].data, senders, self.copies, self.codec)
        self.copies |= copies
        return [as_mail(copies)] if copies else []


def updates_record(copies: Mapping[int, Copy], held: Mapping[int, int]) -> ArrayRecord:
    data = write_updates(copies, held)
    return ArrayRecord({"0": Array(dtype="uint8", shape=(len(data),), stype="raw", data=data)})


def post_of(node: Node, network: Network, state: RecordDict) -> Post:
    """Until a node hears otherwise, it takes its neighbors to start where it does."""
    if not node.codec:
        return Post()
    copies = dict.fromkeys(network.around(node.agents).tolist(), Copy.of(node.first_copy))
    stored = unpack(state, COPIES) if COPIES in state else {}
    fitting = (pair for pair in stored.items() if pair[1].shape == node.first_copy.shape)
    return CompressedPost(node.codec, copies | {int(k): Copy.of(row) for k, row in fitting})
