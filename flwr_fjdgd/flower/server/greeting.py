"""Greeting the nodes that a run starts with, without letting a broken or busy one block it."""

import re
import time
from collections.abc import Callable

from pydantic import ValidationError

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.commands import Greeting, Reply
from flwr_fjdgd.flower.connection import Request, Response
from flwr_fjdgd.flower.server.dispatcher import Dispatcher

GREETING_SECONDS = 20.0  # How long a deployed node's answer is waited for, once others have come.
TOO_FEW_NODES_FACTOR = 6  # The wait is multiplied by this while too few nodes have answered.
# The errors that a train function without fjdgd_mod raises on a greeting, which lacks its records.
WITHOUT_MOD = re.compile(r"KeyError|IndexError|StopIteration|ValueError|^'[\w.-]+'$")


def reply_in(response: Response) -> Reply | None:
    try:
        return Reply.read(response.content)
    except (KeyError, ValidationError):
        return None


def fault_in(response: Response, cure: str) -> str:
    """Return why a node cannot take part, given its `response` to a greeting, or "" if it can.

    `cure` is the advice to add if the node does not speak the protocol.
    """
    if reply := reply_in(response):
        return (
            reply.problem
            and f"Node {reply.result(Greeting).name or str(response.node)!r}: {reply.problem}"
        )
    error, node = response.error, response.node
    if error is None or WITHOUT_MOD.search(error):
        return f"Node {node} did not answer as an FJ-DGD node ({error or 'no error'}). {cure}"
    return f"Node {node} is broken ({error}). Its log has more."


def first_greetings(
    dispatcher: Dispatcher, greet: Callable[[int], Request], wanted: int, cure: str
) -> tuple[dict[int, Reply], dict[int, str]]:
    """Greet nodes as they connect, until all have answered or the wait is over.

    Return two dicts by node id: the replies of the usable nodes, and why each other one is
    unusable. As under FedAvg, every connected node counts toward the `wanted` minimum.
    """
    greetings, faults, partitions = dict[int, Reply](), dict[int, str](), 0
    started = latest = time.monotonic()
    while True:
        if dispatcher.push(map(greet, dispatcher.arrivals())):
            latest = time.monotonic()
        time.sleep(0.02)
        for _, response in dispatcher.pull():
            node, latest = response.node, time.monotonic()
            if response.error is not None and node not in dispatcher.online:
                continue
            if fault := fault_in(response, cure):
                faults[node] = fault
            elif reply := reply_in(response):
                greetings[node], partitions = reply, reply.result(Greeting).partitions or partitions
                faults.pop(node, None)
                if reply.failure:
                    return greetings, faults
        least, connected = min(wanted, partitions or wanted), len(dispatcher.online)
        heard, now = len(greetings) + len(faults), time.monotonic()
        patience = min(
            GREETING_SECONDS + min(latest - started, GREETING_SECONDS), dispatcher.patience
        )
        is_over = now > started + dispatcher.timeout
        has_waited = is_over or now > latest + patience * (
            1 if heard >= least else TOO_FEW_NODES_FACTOR
        )
        is_deployed = not any(each.result(Greeting).is_simulated for each in greetings.values())
        if faults and not greetings and (heard >= max(least, connected) or has_waited):
            raise InputError(next(iter(faults.values())))
        if heard >= max(least, connected, partitions):
            return greetings, faults
        if greetings and is_deployed and connected >= least and has_waited:
            return greetings, faults
        if is_over:
            cure = "Start the others." if connected < least else "The others are busy or stuck."
            raise RunError(
                f"Only {len(greetings)} of {max(least, connected)} nodes answered. {cure}"
            )
