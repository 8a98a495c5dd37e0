"""An app that trains on each transport in turn, and whose receivers write down all that arrives."""

import hashlib
import json
from unittest.mock import patch

import numpy as np
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from flwr_fjdgd import FJDGD, fjdgd_mod
from flwr_fjdgd.flower.node.auditing import parts_of
from flwr_fjdgd.links.links import Links
from tests.flower.linked_app import WIDTH, Calls, newer_app

ROUNDS = {"relay": 1, "direct": 3, "hub": 3}
PING_BYTES = 16  # A header alone.


def sha256(parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()


def witnessing_links(witness):
    """Have `witness` called with the sender, the size and the hash of each frame that arrives."""
    deliver = Links._deliver

    def noting(links, frame, context):
        if len(frame) > PING_BYTES:
            witness(links._link_of(context).peer.name, len(frame), sha256([frame]))
        return deliver(links, frame, context)

    return patch.object(Links, "_deliver", noting)


def write_down(context, *arrival):
    with open(context.run_config["result"], "a") as file:
        file.write(json.dumps(arrival) + "\n")


def witness_mod(message, context, call_next):
    with witnessing_links(lambda *frame: write_down(context, "neighbor", *frame)):
        return call_next(message, context)


client = newer_app(Calls(), ClientApp(mods=[witness_mod, fjdgd_mod]))
server = ServerApp()


@server.main()
def main(grid, context):
    pull = grid.pull_messages

    def noting(ids):
        for reply in (replies := list(pull(ids))):
            asked = reply.metadata.reply_to_message_id
            write_down(context, "server", asked, sha256(parts_of(reply.content)))
        return replies

    grid.pull_messages = noting
    for transport, rounds in ROUNDS.items():
        hub = context.run_config["hub"] * (transport == "hub")
        folder = f"{context.run_config['result']}-{transport}"
        strategy = FJDGD(transport=transport, hub=hub, out_dir=folder, trade_off="")
        strategy.start(grid, ArrayRecord([np.zeros(WIDTH)]), rounds)
