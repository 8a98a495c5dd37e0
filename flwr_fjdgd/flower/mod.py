"""The mod that makes an existing ClientApp an FJ-DGD agent."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.apps.dialects import dialect_of
from flwr_fjdgd.apps.records import own_records_hidden
from flwr_fjdgd.flower.node.app_host import UNKNOWN_SPENDING, AppHost
from flwr_fjdgd.flower.node.auditing import audit_log_of, audited
from flwr_fjdgd.flower.node.limits import owners_config, refuse_budget
from flwr_fjdgd.flower.node.state_dir import label_of
from flwr_fjdgd.flower.node.storage import keeping_large_state_on_disk
from flwr_fjdgd.notes import log
from flwr_fjdgd.writing import owner_only_files

_is_serving = ContextVar("is_serving", default=False)


def fjdgd_mod(message: Message, context: Context, call_next: App) -> Message:
    """Let a ClientApp train peer to peer under `FJDGD` or `LegacyFJDGD`.

    List it first: `ClientApp(mods=[fjdgd_mod, ...])`, with or without a `client_fn`. The app's
    training then stands in for the gradient step, and its evaluation sees the agent's personalized
    model. Messages from any other strategy pass through untouched. On a deployed node it notes
    each reply in the audit log.

    Parameters
    ----------
    message, context, call_next
        What Flower gives every mod: the instruction, the node's context and the rest of the app.

    Returns
    -------
    flwr.app.Message
        The reply to the server.

    Notes
    -----
    The mod does not raise `InputError` itself. If the app returns no model that can be mixed, the
    reply says so and the strategy raises the error on the server. If the train function raises,
    the agent skips that round's step and the server warns of it.

    Examples
    --------
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_fjdgd import fjdgd_mod
    >>> app = ClientApp(mods=[fjdgd_mod])
    """
    if _is_serving.get():  # As when a train message on links calls the evaluate function.
        return call_next(message, context)
    with serving():
        audit = audit_log_of(context)
        return audited(partial(_serve, message, context, call_next), message, audit)


@contextmanager
def serving() -> Iterator[None]:
    """Have the mod pass messages straight on, since whoever makes them answers for the node."""
    before = _is_serving.set(True)
    try:
        yield
    finally:
        _is_serving.reset(before)


def _serve(message: Message, context: Context, call_next: App) -> Message:
    if api := dialect_of(message.content):
        return AppHost(message, api, context, call_next, _client_app).answer()
    refuse_budget(context.node_config, label_of(context), UNKNOWN_SPENDING)
    if owners_config(context.node_config).get("share-models", True) is not True:
        log.error("share-models=false is NOT enforced: this message is from another strategy.")
    with (
        owner_only_files(),
        keeping_large_state_on_disk(context.state),
        own_records_hidden(context.state),
    ):
        return call_next(message, context)


def _client_app() -> App | None:
    from flwr_fjdgd.flower.strategies.workarounds import enclosing  # Only links need it.

    return found if isinstance(found := enclosing((ClientApp,)), ClientApp) else None
