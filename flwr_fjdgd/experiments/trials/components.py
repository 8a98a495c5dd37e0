"""The ServerApp and the ClientApp that wrap an app's own under `--engine flower`."""

import json
from dataclasses import replace
from functools import cache
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.apps.records import Setup
from flwr_fjdgd.errors import InputError, RunError, users_traceback
from flwr_fjdgd.experiments.trials.grids import Renumbered, answer, node_id
from flwr_fjdgd.experiments.trials.nodes import serve
from flwr_fjdgd.experiments.trials.trial import Order, Trial, loaded_on_first_call
from flwr_fjdgd.flower.connection import GridTransport
from flwr_fjdgd.flower.node.simulation import is_simulated
from flwr_fjdgd.flower.server.dispatcher import Federation
from flwr_fjdgd.flower.server.saved_state import Progress
from flwr_fjdgd.flower.server.session import Session

ORDER = "fjdgd-order"  # The run config's key for the trial's `Order`.
EVENT = "fjdgd-event "  # Marks an event in the log, since only the log reaches `flwr run`.
WAITING_SECONDS, MESSAGE_SECONDS = 300.0, 24 * 3600.0


def _tell(**event: Any) -> None:
    print(f"\n{EVENT}{json.dumps(event)}", flush=True)


def _apps_view(context: Context) -> tuple[Order, Context]:
    config = dict(context.run_config)
    return Order.model_validate_json(str(config.pop(ORDER))), replace(context, run_config=config)


server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    order, context = _apps_view(context)
    federation = Federation(GridTransport(grid), WAITING_SECONDS, WAITING_SECONDS)
    try:
        members = Session(federation, Setup(key=Progress().key)).greet_nodes(
            order.nodes, "Install flwr-fjdgd where it runs."
        )
    except (InputError, RunError) as error:
        return _tell(error=str(error), is_bad_input=isinstance(error, InputError))
    is_simulation = all(member.greeting.is_simulated for member in members)
    ids = {node_id(at) if is_simulation else m.node: m.node for at, m in enumerate(members)}
    trial = Trial(order, Renumbered(grid, ids, MESSAGE_SECONDS), _tell, is_simulation)
    if run := trial.run(context):
        _tell(summary=run.summary, metrics=run.metrics)


@cache
def _apps_client(order: str) -> App:
    return loaded_on_first_call(Order.model_validate_json(order), is_simulated())


class _InFront(ClientApp):
    def __call__(self, message: Message, context: Context) -> Message:
        order, own = _apps_view(context)
        if is_simulated():
            own.node_id = node_id(int(context.node_config["partition-id"]))
        try:
            return serve(_apps_client(order.model_dump_json()), message, own)
        except Exception as error:  # Flower would bury the user's traceback in its own.
            if not is_simulated():
                raise
            return answer(message, users_traceback(error))


client = _InFront()
