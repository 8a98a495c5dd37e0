"""One run of an unchanged app under one method, in the process of its ServerApp."""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid
from pydantic import BaseModel

from flwr_fjdgd.apps.calls import App, seed_everything, seeded
from flwr_fjdgd.apps.dialects import is_legacy
from flwr_fjdgd.core.learning.capabilities import OF_UNCHANGED_APP
from flwr_fjdgd.errors import InputError, RunError, users_traceback
from flwr_fjdgd.experiments.trials.methods import Ask, AsWritten, Method, Peers
from flwr_fjdgd.experiments.trials.project import app_failure, load_component
from flwr_fjdgd.experiments.trials.stand_in import StandIn
from flwr_fjdgd.flower.connection import GridTransport
from flwr_fjdgd.flower.node.simulation import own_warnings
from flwr_fjdgd.flower.server.app_fleet import AppWorkload, Start
from flwr_fjdgd.flower.server.saved_state import Progress
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.flower.strategies import guards, oversight
from flwr_fjdgd.flower.strategies.arguments import app_settings
from flwr_fjdgd.flower.strategies.workarounds import Loop
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.settings.choices import TOPOLOGIES
from flwr_fjdgd.settings.model import Scalar, Settings, field_name, key_name

# Settings that describe the scenario, not the method. If an app's own FJDGD strategy sets them,
# they apply to every method in a comparison.
SITUATION = (
    *("private_keys", "metric", "drop_rate", "neighbor_timeout", "min_live_fraction"),
    *("attack", "num_attackers", "attackers", "attack_from_round"),
    *("attack_eta", "attack_kappa", "attack_strength", "defense", "trim", "max_norm"),
)

Tell = Callable[..., None]  # Sends an event to the waiting command: see `Job.hear`.


class Order(BaseModel):
    """The specification of a trial, sent as JSON to the process that runs it."""

    name: str
    components: dict[str, str]
    nodes: int
    given: dict[str, Scalar]  # The settings that the user gave.
    folder: str  # The run folder.


def loaded_on_first_call(order: Order, is_simulated: bool = True) -> App:
    """Return the app's ClientApp, wrapped so that it is imported on its first call.

    The ServerApp thus loads first, and the ClientApp's import cannot shift its random draws.
    """

    @cache
    def load() -> App:
        with seeded(int(order.given.get("seed", 0)), "import") if is_simulated else nullcontext():
            return load_component(order.components["clientapp"])

    return lambda message, context: load()(message, context)


def trial_settings(given: dict[str, Any]) -> Settings:
    """Return the settings for running an app that does not use `FJDGD` or `LegacyFJDGD`.

    The preset defaults to "recommended". Direct transport is refused, since the app's own strategy
    has to start each round.
    """
    if given.get("transport") == "direct":
        raise InputError(
            "On direct links the nodes do many rounds without the server, but an unchanged app's "
            "strategy starts each round. Remove transport, or put FJDGD into the app."
        )
    return app_settings({"preset": "recommended"} | given, OF_UNCHANGED_APP)


class Trial:
    """One run of an app's ServerApp under one method.

    The ServerApp gets a `StandIn` as its grid. If its strategy is already ours, the trial overrides
    that strategy's settings instead.
    """

    def __init__(
        self,
        order: Order,
        grid: Grid,
        tell: Tell,
        is_simulated: bool = True,
        adapt: Callable[[Session], Session] = lambda session: session,
    ) -> None:
        """Prepare the run that `order` specifies, on the nodes of `grid`.

        `tell` sends progress and errors to the waiting command. `adapt` lets an engine replace the
        run's `Session` with its own.
        """
        self.order, self.grid, self.tell, self.adapt = order, grid, tell, adapt
        self.seed = Settings.parse(order.given).seed
        self.stand_in = StandIn(
            grid, self.seed if is_simulated else None, self._method_for, self.fail
        )
        self._is_simulated = is_simulated
        self._workload: AppWorkload | None = None
        self._facts: dict[str, Any] = {"name": order.name}

    def run(self, context: Context) -> Run | None:
        """Run the app, write its folder without the report, and return the run.

        On an `InputError` or a `RunError`, send the error through `tell` and return None.
        """
        oversight.overseer = self
        try:
            seed_everything(self.seed, "server")
            app = load_component(self.order.components["serverapp"])
            with own_warnings() as notes:
                run = self._result_of(app, context)
            run.summary["notes"] = list(dict.fromkeys([*notes, *run.summary["notes"]]))
            write_run(run, Path(self.order.folder), report=False)
            return run
        except (InputError, RunError) as error:
            self.fail(error)
            return None
        finally:
            oversight.overseer = None

    def fail(self, error: Exception) -> None:
        self.tell(error=str(error), is_bad_input=isinstance(error, InputError))

    def settings_for(self, own: Settings) -> Settings:
        given: dict[str, Any] = dict(self.order.given) | {"seed": own.seed + self.seed}
        apps = {name: getattr(own, name) for name in own.model_fields_set}
        if apps.pop("out_dir", None):  # Each trial has its own folder, and never resumes.
            apps.pop("resume", None)
        self._facts["is-ours"] = True
        if given.get("algorithm", "app") == "app":
            given.pop("algorithm", None)
            if given.get("preset") == "recommended":
                apps = {name: apps[name] for name in SITUATION if name in apps}
            return app_settings(apps | given)
        if own.topology not in TOPOLOGIES:  # The app's graph says which nodes can connect.
            given.setdefault("topology", own.topology)
        kept = {name: apps[name] for name in SITUATION if name in apps}
        flat, defaults = own.flat(), Settings().flat()
        keys = map(key_name, [*kept, *given.keys() & {"topology"}])
        self._facts["kept"] = {field_name(k): flat[k] for k in keys if flat[k] != defaults[k]}
        return trial_settings(kept | given)

    def adopt(self, workload: AppWorkload) -> None:
        workload.session = self.adapt(workload.session)
        workload.session.setup.seeds_calls = self._is_simulated
        workload.tries_evaluation = self._is_simulated
        workload.on_step = self._show_progress
        workload.on_server = self._evaluate_on_server
        start = workload.start.initial
        if isinstance(start, ArrayRecord):
            digest = hashlib.sha256(b"".join(array.data for array in start.values()))
            self._facts.setdefault("start", digest.hexdigest()[:16])
        self._workload = workload

    def _show_progress(self, done: int) -> None:
        """Report progress to the command. Scoring the models at one λ counts as one round."""
        rounds, workload = self.stand_in.loop.rounds, self._workload
        self.tell(done=done, total=rounds and workload and rounds + 1 + len(workload.curve))

    def _result_of(self, app: Callable[[Grid, Context], None], context: Context) -> Run:
        try:
            app(self.stand_in, context)
        except SystemExit as exit:
            if exit.code:
                raise app_failure(users_traceback(exit)) from None
        except Exception as error:  # The user's code can raise anything.
            cause = self.stand_in.failure or error
            if isinstance(cause, InputError | RunError):
                raise cause from None
            raise app_failure(users_traceback(cause)) from None
        self.stand_in.finish()
        if not (workload := self._workload):
            raise InputError(
                "The app ended without sending a model to be trained, so there is nothing to run. "
                "Its strategy must send train messages that hold an ArrayRecord."
            )
        if not (workload.run and workload.collected_round == workload.progress.round):
            workload.collect(is_final=True, is_scored=True)
        assert workload.run
        if workload.session.trace:
            workload.run.summary["notes"].append(
                f"The first failure was:\n{workload.session.trace}"
            )
        strategy = self.stand_in.loop.strategy
        facts = {"strategy": type(strategy).__name__ if strategy else "the strategy"}
        facts |= (
            {"proximal-mu": mu}
            if (mu := getattr(strategy, "proximal_mu", None)) is not None
            else {}
        )
        is_older = hasattr(strategy, "configure_fit")
        workload.run.summary["app"] = {"is-legacy": is_older} | facts | self._facts
        return workload.run

    def _evaluate_on_server(self, arrays: ArrayRecord) -> dict[str, float]:
        evaluate, workload = self.stand_in.loop.evaluate, self._workload
        try:
            return evaluate(workload.progress.round, arrays) if evaluate and workload else {}
        except Exception as error:  # The user's code can raise anything.
            warnings.warn(
                f"The server could not evaluate an agent's model: {error!r}", stacklevel=1
            )
            return {}

    def _method_for(self, first: Ask, loop: Loop) -> Method:
        settings = trial_settings(dict(self.order.given))
        is_as_written, strategy = settings.algorithm == "app", loop.strategy
        if isinstance(strategy, guards.PRIVATE_WRAPPERS):
            warnings.warn(
                f"Only the app as written has the noise of {type(strategy).__name__}. The other "
                "methods have none, so they gain from that, and give no privacy.",
                stacklevel=1,
            )
        elif not is_as_written:
            guards.refuse_central_wrappers()
        names = {
            "arrays_key": first.key,
            "config_key": getattr(strategy, "configrecord_key", "config"),
            "weight_key": getattr(strategy, "weighted_by_key", "num-examples"),
        }
        start = Start(ArrayRecord(dict(first.model)), self.order.nodes, lambda nodes: nodes)
        workload = AppWorkload(settings, start, GridTransport(self.grid), Progress(), None, names)
        workload.is_open_ended = False
        self._facts["is-legacy"] = is_legacy(first.message.content)
        self.adopt(workload)
        workload.open()
        return (AsWritten if is_as_written else Peers)(workload, self.grid)
