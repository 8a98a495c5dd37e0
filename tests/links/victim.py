"""A node with one neighbor, run as a process. It does a round for each line of its input."""

import json
import sys

import numpy as np
import torch

from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.links.identity import Identity
from flwr_fjdgd.links.link import Peer
from flwr_fjdgd.links.links import Links
from flwr_fjdgd.links.wire import Format

FORMAT = Format(run=5, width=3, dtype=np.dtype("float32"))

if __name__ == "__main__":
    identity, peer = Identity.model_validate_json(input()), Peer.model_validate_json(input())
    with Links(identity, [peer], FORMAT, round=0, timeout=0.2) as links:
        print("ready", flush=True)
        for _ in sys.stdin:
            mail = links.exchange(Messages(np.array([0]), torch.zeros(1, 3)))
            print(json.dumps([parcel.values.tolist() for parcel in mail]), flush=True)
