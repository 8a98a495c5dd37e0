"""A node's replies to the server, as lines of its audit log."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from flwr.app import Array, Context, Message, RecordDict

from flwr_fjdgd.apps.dialects import own_records_in
from flwr_fjdgd.apps.records import PREFIX
from flwr_fjdgd.audit import FILE, SERVER, AuditLog
from flwr_fjdgd.flower import commands
from flwr_fjdgd.flower.node.simulation import is_simulated_node
from flwr_fjdgd.flower.node.state_dir import check_writable, label_of, state_dir_of
from flwr_fjdgd.notes import log

OWN_KINDS = {
    commands.MESSAGES: "shared model",
    commands.TRAINED: "trained model",
    commands.MODELS: "personal model",
    commands.UNBLENDED_MODELS: "local and shared model",
    commands.EXTREMES: "fixed entries of the model",
    commands.TABLES: "results",
    commands.ROUNDS: "metrics",
}
RESULT_KINDS = {"greeting": "greeting", "probes": "link check", "scores": "metrics"}
RESULT_KINDS |= {"description": "row counts", "sketches": "sketch of updates"}


def audit_log_of(context: Context) -> AuditLog:
    """Return a node's log. A simulated node has none, nor has one that can write nowhere."""
    if is_simulated_node(context.node_config):
        return AuditLog()
    folder = state_dir_of(context.node_config)
    try:
        if not os.path.exists(folder / FILE):
            check_writable(folder)
    except OSError as error:
        log.error("This node keeps NO audit log: it cannot write to %s (%s).", folder, error)
        return AuditLog()
    return AuditLog(
        folder / FILE, {"run": context.run_id, "app": _app(), "node": label_of(context)}
    )


def audited(serve: Callable[[], Message], message: Message, audit: AuditLog) -> Message:
    """Return the reply that `serve` makes, once the log has it. Flower sends an error's text."""
    about = {"reply-to": message.metadata.message_id}
    try:
        reply = serve()
    except Exception as error:
        audit.record(SERVER, "error", [str(error).encode(errors="replace")], **about)
        raise
    if reply.has_error():
        audit.record(SERVER, "error", [str(reply.error.reason).encode(errors="replace")], **about)
    elif audit.path:
        kinds = ", ".join(dict.fromkeys(_kinds_in(reply.content))) or "status"
        audit.record(SERVER, kinds, parts_of(reply.content), **about)
    return reply


def parts_of(content: RecordDict) -> Iterator[bytes]:
    """Yield a reply's bytes, in an order that does not depend on how Flower carries them."""
    for name, record in sorted(content.items()):
        for key in sorted(record):
            yield f"{name}/{key}".encode()
            for value in held if isinstance(held := record[key], list) else [held]:
                value = value.data if isinstance(value, Array) else value
                yield value if isinstance(value, bytes) else json.dumps(value).encode()


def _kinds_in(content: RecordDict) -> Iterator[str]:
    ours, theirs = own_records_in(content)
    if PREFIX in ours:
        reply = commands.Reply.read(ours)
        yield from filter(None, (RESULT_KINDS.get(result.kind) for result in reply.results))
        yield from ["column summary"] * bool(reply.result(commands.Greeting).profile)
        yield from ["warning"] * bool(reply.notes) + ["error"] * bool(
            reply.problem or reply.failure
        )
    yield from (kind for key, kind in OWN_KINDS.items() if ours.get(key))
    yield from ["the app's arrays"] * any(theirs.array_records.values())
    yield from ["metrics"] * any([*theirs.metric_records.values(), *theirs.config_records.values()])


def _app() -> str:
    """Return the app's publisher, name, version and hash, from the folder that Flower runs."""
    folders = (Path(each) for each in sys.path)
    return next((each.name for each in folders if each.parent.name == "apps"), "unknown")
