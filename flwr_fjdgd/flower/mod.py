"""The mod that makes an existing ClientApp an FJ-DGD agent."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.apps.dialects import dialect_of
from flwr_fjdgd.apps.records import own_records_hidden
from flwr_fjdgd.flower.node.app_host import AppHost
from flwr_fjdgd.flower.node.storage import keeping_large_state_on_disk


def fjdgd_mod(message: Message, context: Context, call_next: App) -> Message:
    """Let a ClientApp train peer to peer under `FJDGD` or `LegacyFJDGD`.

    List it first: `ClientApp(mods=[fjdgd_mod, ...])`, with or without a `client_fn`. The app's
    training then stands in for the gradient step, and its evaluation sees the agent's personalized
    model. Messages from any other strategy pass through untouched.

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
    if api := dialect_of(message.content):
        return AppHost(message, api, context, call_next, _client_app).answer()
    with keeping_large_state_on_disk(context.state), own_records_hidden(context.state):
        return call_next(message, context)


def _client_app() -> App | None:
    from flwr_fjdgd.flower.strategies.workarounds import enclosing  # Only links need it.

    return found if isinstance(found := enclosing((ClientApp,)), ClientApp) else None
