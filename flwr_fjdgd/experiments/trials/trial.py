"""One run of an unchanged app under one method, in the process of its ServerApp."""

import hashlib
import json
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import ArrayRecord, Context, Message
from flwr.serverapp import Grid
from pydantic import BaseModel

from flwr_fjdgd.apps.arrays import read_arrays
from flwr_fjdgd.apps.calls import App
from flwr_fjdgd.apps.dialects import is_legacy
from flwr_fjdgd.apps.records import RecordKeys
from flwr_fjdgd.clients.parts.derived import uses_graph
from flwr_fjdgd.clients.parts.usage import APP_IN_OTHERS_LOOP, RunKind, warn_of_ignored
from flwr_fjdgd.core.randomness import seed_everything, seeded
from flwr_fjdgd.errors import InputError, RunError, users_traceback
from flwr_fjdgd.experiments.check import describe_graph
from flwr_fjdgd.experiments.trials.file_state import FileStateWatch
from flwr_fjdgd.experiments.trials.grids import SynchronousGrid
from flwr_fjdgd.experiments.trials.intercepting_grid import InterceptingGrid
from flwr_fjdgd.experiments.trials.methods import AsWritten, Method, ModelRequest, PeerMethod
from flwr_fjdgd.experiments.trials.originals import Safekeeping
from flwr_fjdgd.experiments.trials.overrides import (
    OwnStrategy,
    effective_cell,
    effective_settings,
    kept_from,
)
from flwr_fjdgd.experiments.trials.project import app_failure, load_component
from flwr_fjdgd.flower.commands import START
from flwr_fjdgd.flower.connection import GridConnection
from flwr_fjdgd.flower.server.app_fleet import AppFleet, StartArguments
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.flower.server.session import Router, Session
from flwr_fjdgd.flower.strategies import guards, workarounds
from flwr_fjdgd.flower.strategies.workarounds import CallingLoop, calling_loop
from flwr_fjdgd.notes import own_warnings
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.events import Advanced, Failed, Finished, Tell
from flwr_fjdgd.runs.summary import Results
from flwr_fjdgd.settings.model import Scalar, Settings, field_name, key_name


class TrialSpec(BaseModel):
    """The specification of a trial, sent as JSON to the process that runs it."""

    name: str
    components: dict[str, str]
    nodes: int
    given: dict[str, Scalar]  # The settings that the user gave.
    folder: str  # The run folder.
    # With one of these the trial only answers a question, and ends before the app trains.
    cells: list[dict[str, Scalar]] = []  # What is the `EffectiveCell` of each of these?
    is_check: bool = False  # What would run?
    safekeeping: Safekeeping | None = None

    def guard_files(self) -> None:
        if self.safekeeping:
            self.safekeeping.begin()

    def with_own_paths(self, value: Any) -> Any:
        """Return a JSON value with the app's own folder wherever it names the working copy."""
        if not (kept := self.safekeeping):
            return value
        copy, own = (json.dumps(str(path))[1:-1] for path in (kept.working_copy, kept.app))
        return json.loads(json.dumps(value).replace(copy, own))


class _Answered(InputError):
    """Ends the app, once the trial's question has its answer."""


def loaded_on_first_call(spec: TrialSpec, is_simulated: bool = True) -> App:
    """Return the app's ClientApp, wrapped so that it is imported on its first call.

    The ServerApp thus loads first, and the ClientApp's import cannot shift its random draws.
    """

    @cache
    def load() -> App:
        with seeded(int(spec.given.get("seed", 0)), "import") if is_simulated else nullcontext():
            return load_component(spec.components["clientapp"])

    def call(message: Message, context: Context) -> Message:
        try:
            return load()(message, context)
        except SystemExit as exit:  # Under Flower that ends only this node's process.
            error = RuntimeError(f"it called sys.exit({exit.code!r})")
            raise error.with_traceback(exit.__traceback__) from None

    return call if spec.given.get("algorithm") in ("app", "local") else FileStateWatch(call)


class Trial:
    """One run of an app's ServerApp under one method.

    The ServerApp gets a `InterceptingGrid` as its grid. If its strategy is already ours, the trial
    overrides that strategy's settings instead.
    """

    def __init__(
        self,
        spec: TrialSpec,
        grid: SynchronousGrid,
        tell: Tell,
        is_simulated: bool = True,
        router_for: Callable[[Session], Router] | None = None,
    ) -> None:
        """Prepare the run that `spec` specifies, on the nodes of `grid`.

        `tell` sends progress and errors to the waiting command. `router_for` makes the router of
        an engine that mixes in memory.
        """
        self.spec, self.grid, self.tell, self.router_for = spec, grid, tell, router_for
        self.seed = int(spec.given.get("seed", 0))
        self.intercepting_grid = InterceptingGrid(
            grid, self.seed if is_simulated else None, self._method_for, self.fail
        )
        self._is_simulated = is_simulated
        self._fleet: AppFleet | None = None
        self._own: OwnStrategy | None = None
        self._notes: list[str] = []
        self._facts: dict[str, Any] = {"name": spec.name}

    def run(self, context: Context, sends_scores: bool = False) -> None:
        """Run the app, write its folder without the report, and tell of the outcome.

        With `sends_scores`, the last event has the scores, since the folder may be far away.
        """
        workarounds.overseer = self
        try:
            seed_everything(self.seed, "server")
            app = load_component(self.spec.components["serverapp"])
            with own_warnings() as self._notes:
                results = self._results_of(app, context)
            results.summary.add_notes(self._notes)
            run = results.to_run()
            run = replace(run, summary=self.spec.with_own_paths(run.summary))
            write_run(run, Path(self.spec.folder), report=False)
            scores = {"summary": run.summary, "metrics": run.metrics}
            self.tell(Finished(findings=scores if sends_scores else {}))
        except _Answered:
            pass
        except (InputError, RunError) as error:
            self.fail(error)
        finally:
            workarounds.overseer = None

    def fail(self, error: Exception) -> None:
        failed = Failed.of(error)
        failed.text = self.spec.with_own_paths(failed.text)
        self.tell(failed)

    def settings_for(self, own: Settings, kind: RunKind) -> Settings:
        given, self._own = self.spec.given, OwnStrategy(own, kind)
        self._facts |= {"is-ours": True, "own-metric": own.metric}
        if given.get("algorithm", "app") != "app":
            keys = map(key_name, kept_from(own, given))
            flat, defaults = own.flat(), Settings().flat()
            self._facts["kept"] = {field_name(k): flat[k] for k in keys if flat[k] != defaults[k]}
        return self._settings()

    def _settings(self) -> Settings:
        if cells := self.spec.cells:
            self._answer(essences=[effective_cell(each, self._own).model_dump() for each in cells])
        settings = effective_settings(self.spec.given, self._own)
        warn_of_ignored(
            self.spec.given, settings, self._own.kind if self._own else APP_IN_OTHERS_LOOP
        )
        return settings

    def _answer(self, **findings: Any) -> NoReturn:
        self.tell(Finished(findings=self.spec.with_own_paths(findings | {"notes": self._notes})))
        raise _Answered

    def _describe(self, fleet: AppFleet) -> NoReturn:
        """Answer with what `fjdgd check` prints."""
        load_component(self.spec.components["clientapp"])
        fleet.open()
        loop, plan = calling_loop() if self._own else self.intercepting_grid.loop, fleet.plan
        arrays = read_arrays(fleet.session.members[0].start.array_records[START]).values()
        strategy = type(loop.strategy).__name__ if loop.strategy else "a loop of its own"
        lines = {
            "app": f"{self.spec.name}, with {strategy}",
            "nodes": f"{len(plan.names)}",
            "rounds": f"{loop.rounds or 'not known before the run'}",
            "model": f"{sum(each.size for each in arrays):,} numbers in {len(arrays)} array(s)",
            "algorithm": str(plan.settings.flat()["algorithm"]),
        }
        self._answer(lines=lines | (describe_graph(plan) if uses_graph(plan.rule) else {}))

    def adopt(self, fleet: AppFleet) -> None:
        if self.router_for:
            fleet.session.router = self.router_for(fleet.session)
        fleet.session.setup.seeds_calls = self._is_simulated
        fleet.tries_evaluation = self._is_simulated
        fleet.on_step = self._show_progress
        if not self.spec.is_check and Path(self.spec.folder).is_dir():
            fleet.driver.watcher.folder = Path(self.spec.folder)
        fleet.on_server = self._evaluate_on_server
        start = fleet.start.initial
        if isinstance(start, ArrayRecord):
            digest = hashlib.sha256(b"".join(array.data for array in start.values()))
            self._facts.setdefault("start", digest.hexdigest()[:16])
        self._fleet = fleet
        if self._own:
            self.intercepting_grid.timeout = fleet.start.timeout
        if self.spec.is_check:
            self._describe(fleet)

    def _show_progress(self, done: int) -> None:
        """Report progress to the command. Scoring the models at one λ counts as one round."""
        rounds, fleet = self.intercepting_grid.loop.rounds, self._fleet
        total = rounds + 1 + len(fleet.curve) if rounds and fleet else None
        self.tell(Advanced(done=done, total=total))

    def _results_of(self, app: Callable[[Grid, Context], None], context: Context) -> Results:
        try:
            app(self.intercepting_grid, context)
        except SystemExit as exit:
            if exit.code:
                raise app_failure(users_traceback(exit)) from None
        except Exception as error:  # The user's code can raise anything.
            cause = self.intercepting_grid.failure or error
            if isinstance(cause, InputError | RunError):
                raise cause from None
            raise app_failure(users_traceback(cause)) from None
        self.intercepting_grid.finish()
        if not (fleet := self._fleet):
            raise InputError(
                "The app ended without sending a model to be trained, so there is nothing to run. "
                "Its strategy must send train messages that hold an ArrayRecord."
            )
        results = (fleet.collected_round == fleet.round and fleet.scored) or fleet.driver.finish()
        if fleet.session.trace:
            results.summary.notes.append(f"The first failure was:\n{fleet.session.trace}")
        strategy = self.intercepting_grid.loop.strategy
        facts = {"strategy": type(strategy).__name__ if strategy else "the strategy"}
        facts |= (
            {"proximal-mu": mu}
            if (mu := getattr(strategy, "proximal_mu", None)) is not None
            else {}
        )
        is_older = hasattr(strategy, "configure_fit")
        results.summary.app = {"is-legacy": is_older} | facts | self._facts
        return results

    def _evaluate_on_server(self, arrays: ArrayRecord) -> dict[str, float]:
        evaluate, fleet = self.intercepting_grid.loop.evaluate, self._fleet
        try:
            return evaluate(fleet.round, arrays) if evaluate and fleet else {}
        except Exception as error:  # The user's code can raise anything.
            warnings.warn(
                f"The server could not evaluate an agent's model: {error!r}", stacklevel=1
            )
            return {}

    def _method_for(self, first: ModelRequest, loop: CallingLoop) -> Method:
        settings = self._settings()
        is_as_written, strategy = settings.algorithm == "app", loop.strategy
        if isinstance(strategy, guards.PRIVATE_WRAPPERS):
            warnings.warn(
                f"Only the app as written has the noise of {type(strategy).__name__}. The other "
                "methods have none, so they gain from that, and give no privacy.",
                stacklevel=1,
            )
        elif not is_as_written:
            guards.refuse_central_wrappers()
        keys = RecordKeys(
            arrays_key=first.key,
            config_key=getattr(strategy, "configrecord_key", "config"),
            weight_key=getattr(strategy, "weighted_by_key", "num-examples"),
        )
        start = StartArguments(ArrayRecord(dict(first.model)), self.spec.nodes, lambda nodes: nodes)
        fleet = AppFleet(settings, start, GridConnection(self.grid), SavedState(), None, keys)
        fleet.may_end_any_round = False
        self._facts["is-legacy"] = is_legacy(first.message.content)
        self.adopt(fleet)
        fleet.open()
        return (AsWritten if is_as_written else PeerMethod)(fleet, self.grid)
