"""The wrapper that a trial puts around an app's ClientApp, on either engine."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import cast

from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.apps.dialects import MessageApi, dialect_of
from flwr_fjdgd.apps.records import PREFIX, own_records_hidden
from flwr_fjdgd.apps.state import tracking_written_records
from flwr_fjdgd.core.randomness import seeded
from flwr_fjdgd.flower.mod import serving
from flwr_fjdgd.flower.node.app_host import AppHost

SEED = f"{PREFIX}.seed"

HostClass = Callable[[Message, MessageApi, Context, App], AppHost]


def with_seed(content: RecordDict, seed: int, round: int) -> RecordDict:
    """Return a message's content with the seed and the round added, to seed the node's call.

    A call from the app's own strategy then makes the same random draws as under any other method.
    """
    return RecordDict({**content, SEED: ConfigRecord({"seed": seed, "round": round})})


def serve(app: App, message: Message, context: Context, host: HostClass = AppHost) -> Message:
    """Answer a message as the app would with `fjdgd_mod`, whether or not it has that mod."""
    with serving():
        return _answer(app, message, context, host)


def _answer(app: App, message: Message, context: Context, host: HostClass) -> Message:
    if api := dialect_of(message.content):
        return host(message, api, context, app).answer()
    kind = message.metadata.message_type.partition(".")[0]
    with ExitStack() as stack:
        if marks := cast(dict[str, int] | None, message.content.pop(SEED, None)):
            round = 0 if kind == MessageType.EVALUATE else marks["round"]
            agent = int(context.node_config["partition-id"])
            stack.enter_context(seeded(marks["seed"], kind, agent, round))
        if kind == MessageType.TRAIN:
            stack.enter_context(tracking_written_records(context.state))
        stack.enter_context(own_records_hidden(context.state))
        return app(message, context)
