"""The ServerApp and the ClientApp that wrap an app's own under `--engine flower`."""

from dataclasses import replace
from functools import cache

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.errors import InputError, RunError, users_traceback
from flwr_fjdgd.experiments.trials.grids import RenumberedGrid, answer, node_id
from flwr_fjdgd.experiments.trials.nodes import serve
from flwr_fjdgd.experiments.trials.trial import Trial, TrialSpec, loaded_on_first_call
from flwr_fjdgd.flower.commands import Setup
from flwr_fjdgd.flower.connection import GridConnection
from flwr_fjdgd.flower.node.auditing import audit_log_of, audited
from flwr_fjdgd.flower.node.simulation import is_simulated
from flwr_fjdgd.flower.server.dispatcher import Dispatcher
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.runs.events import Failed, tell_in_log

SPEC_KEY = "fjdgd-spec"  # The run config's key for the trial's `TrialSpec`.
WAITING_SECONDS = 300.0


def _apps_view(context: Context) -> tuple[TrialSpec, Context]:
    config = dict(context.run_config)
    return TrialSpec.model_validate_json(str(config.pop(SPEC_KEY))), replace(
        context, run_config=config
    )


server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    spec, context = _apps_view(context)
    spec.guard_files()
    dispatcher = Dispatcher(GridConnection(grid), WAITING_SECONDS, WAITING_SECONDS)
    try:
        members = Session(dispatcher, Setup(key=SavedState().key)).greet_nodes(
            spec.nodes, "Install flwr-fjdgd where it runs."
        )
    except (InputError, RunError) as error:
        return tell_in_log(Failed.of(error))
    is_simulation = all(member.greeting.is_simulated for member in members)
    ids = {node_id(at) if is_simulation else m.node: m.node for at, m in enumerate(members)}
    trial = Trial(spec, RenumberedGrid(grid, ids), tell_in_log, is_simulation)
    trial.run(context, sends_scores=True)


@cache
def _apps_client(spec: str) -> App:
    (parsed := TrialSpec.model_validate_json(spec)).guard_files()
    return loaded_on_first_call(parsed, is_simulated())


class _WrappingClientApp(ClientApp):
    def __call__(self, message: Message, context: Context) -> Message:
        spec, own = _apps_view(context)
        if is_simulated():
            own.node_id = node_id(int(context.node_config["partition-id"]))
        try:
            app = _apps_client(spec.model_dump_json())
            return audited(lambda: serve(app, message, own), message, audit_log_of(own))
        except Exception as error:  # Flower would bury the user's traceback in its own.
            if not is_simulated():
                raise
            return answer(message, users_traceback(error))


client = _WrappingClientApp()
