"""What the strategies for Flower's two APIs share: everything but the form of the messages."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from flwr.app import ArrayRecord, MetricRecord, RecordDict

from flwr_fjdgd.apps.arrays import is_same
from flwr_fjdgd.apps.records import RecordKeys
from flwr_fjdgd.clients.parts.usage import RunKind
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.connection import Connection, Request, Response
from flwr_fjdgd.flower.server.agenda import Agenda, Replies, replies_in
from flwr_fjdgd.flower.server.app_fleet import AppFleet, StartArguments
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.flower.strategies import guards, workarounds
from flwr_fjdgd.flower.strategies.metric_log import MetricLog
from flwr_fjdgd.flower.strategies.workarounds import calling_loop
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.earlier import keep_results
from flwr_fjdgd.results.folder import UNFINISHED, RunFolder, folder_for, holds_others_files
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.trackers import check_tracker
from flwr_fjdgd.runs.watching import Watcher, check_on_round
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.types import OnRound

LATE_CURVES = (
    "On links the nodes go on by themselves, so track gets their scores only when they report. To "
    "watch each evaluation as it ends, give on_round too. That costs a Flower message each time."
)
# The state of the last run on each Grid or ClientManager.
_LATEST: WeakKeyDictionary[Any, SavedState] = WeakKeyDictionary()


class StrategyRuns:
    """The runs of one strategy, on either of Flower's APIs.

    It opens and closes a fleet for each run, records the metrics, and checks that a subclass of the
    strategy does not change the models.
    """

    def __init__(
        self,
        owner: object,
        settings: Settings,
        hooks: tuple[str, str],
        keys: RecordKeys,
        kind: RunKind,
        on_round: "OnRound | None" = None,
    ) -> None:
        """Prepare to manage the runs of the strategy `owner`. No run is open yet.

        `hooks` names the owner's methods that configure and aggregate training.
        """
        if workarounds.overseer:
            settings = workarounds.overseer.settings_for(settings, kind)
        self.owner, self.settings, self.hooks = owner, settings, hooks
        check_on_round(on_round)
        check_tracker(settings.track)
        self.keys, self.kind, self.on_round = keys, kind, on_round
        self.fleet: AppFleet | None = None
        self.last_run: Run | None = None  # As of the last scored collection.
        self.training, self.evaluation = MetricLog(), MetricLog()
        self.first_round = 0  # The run's round when this loop began.
        self.is_closed = False
        self.is_replaying = False  # Whether the owner is shown a round that the nodes are past.
        self.mean: ArrayRecord | None = None
        self._ours: list[ArrayRecord] = []  # Models that the owner may hand back.
        self.failures: list[Response] = []  # From the nodes whose training has just failed.
        self._last_evaluated_round = 0
        self._loop_has_rounds = False  # Whether the calling loop tells how many rounds it has.
        self._results: Path | None = None  # The run folder.
        self._is_last = False  # Whether the evaluation under way ends an outside loop.
        self._awaited: int | None = None  # The round whose replies are due.
        self.agenda: Agenda | None = None  # For the next training, if that is on links.
        self.replies: Replies = {}  # Those of all rounds of the last training, if it was on links.

    @property
    def current(self) -> AppFleet:
        assert self.fleet
        return self.fleet

    @property
    def count(self) -> int:
        """The number of rounds trained since `open`, not counting those before a resume."""
        return self.current.round - self.first_round

    def open(
        self, nodes: object, connection: Connection, start: StartArguments, goes_on: bool = False
    ) -> None:
        """Begin a run on `nodes`, a Grid or ClientManager, or continue the last if `goes_on`."""
        guards.refuse_central_wrappers()
        settings, saved = self.settings, self.fleet.saved if self.fleet and goes_on else None
        folder = (
            RunFolder(Path(settings.out_dir), settings.resume or goes_on)
            if settings.out_dir
            else None
        )
        if folder:
            settings = folder.as_begun(settings)
            saved = saved or SavedState.load(folder.checkpoints) or SavedState(folder.key)
        elif settings.resume and not (saved := _LATEST.get(nodes)):
            raise InputError(
                "There is no run to resume on these nodes. To resume in a later `flwr run`, give "
                "both runs the same out_dir."
            )
        _LATEST[nodes] = saved = saved or SavedState()
        place = folder.checkpoints if folder else None
        fleet = AppFleet(settings, start, connection, saved, place, self.keys)
        fleet.kind = self.kind
        watcher = fleet.driver.watcher = Watcher(
            settings, folder.path if folder else None, self.on_round
        )
        watcher.shows_all = False
        if workarounds.overseer:
            workarounds.overseer.adopt(fleet)
        fleet.open()
        self._results = folder.path if folder else self._results if goes_on else None
        watcher.round = saved.round
        if not (self._results or workarounds.overseer) and settings.track != "none":
            with folder_for("run", None) as self._results:
                (self._results / UNFINISHED).touch()
        watcher.folder = watcher.folder or self._results
        if folder:
            if settings.resume and not goes_on:
                keep_results(folder.path)
            folder.key = saved.key
            folder.remember(settings)
        self.fleet, self.first_round, self.mean, self._awaited = fleet, saved.round, None, None
        self.training, self.evaluation = MetricLog(), MetricLog()
        self.is_closed = False
        if settings.resume and not goes_on and saved.round:
            log.info("%s", _where_it_ends(saved.round, calling_loop().rounds))
        initial = start.initial
        self._ours = [ArrayRecord(dict(initial) if isinstance(initial, ArrayRecord) else {})]

    def train(
        self, round: int, requests: Sequence[Request], models: Iterable[ArrayRecord]
    ) -> list[Request]:
        """Return the owner's training requests, with this package's commands added.

        `models` are the models that were taken out of the requests. The owner must not have changed
        them.
        """
        if self._awaited is not None:
            raise guards.unread_replies(self.owner, self.hooks[1])
        self._require_ours(models, self.hooks[0])
        if self.current.is_done or not requests:
            return []
        agenda, self.agenda = self.agenda, None
        if agenda and self.settings.track != "none" and agenda.evaluates_before(round):
            self.current.session.note(LATE_CURVES)
        outgoing = self.current.training(round, requests, agenda=agenda)
        self._awaited, self.is_closed = round, False
        return outgoing

    def accept_training(self, responses: Iterable[Response]) -> list[Answer]:
        """End the round's training, and return the answers of the honest nodes that trained."""
        round, self._awaited = self._awaited, None
        self.failures, self.replies = [], {}
        if round is None:
            return []
        everyone = self.current.session.answers(responses)
        answers = self.current.accept_training(round, everyone)
        failed = (answer for answer in everyone if answer.reply.problem)
        self.failures = [each.response._replace(error=each.reply.problem) for each in failed]
        self.replies = replies_in(everyone, self.current.plan.attackers)
        self.mean = self.current.shared.mean()
        return answers

    def record(self, split: str, round: int, replies: Mapping[int, RecordDict]) -> None:
        """Record the agents' metrics. `round` counts from the run's start, not this loop's."""
        names, kept = (
            self.current.plan.names,
            self.training if split == "train" else self.evaluation,
        )
        kept.add(round - self.first_round, {names[agent]: r for agent, r in replies.items()})
        with self.closing(on_success=False):  # The user's on_round may raise.
            self.current.record(split, round, replies)

    def accept(self, model: ArrayRecord | None, weights: Mapping[int, float]) -> None:
        """Check the aggregated model that the strategy returned, and raise if it was altered.

        It must equal `self.mean`, or the agents' models averaged by `weights`, as FedAvg would.
        """
        if model is None:
            return
        if not self._is_among(model, [self.mean] if self.mean else []):
            weighted = self.current.shared.mean(weights)
            self._require_ours([model], self.hooks[1], *[weighted] if weighted else [])
        self.remember(model)

    def remember(self, model: ArrayRecord) -> None:
        self._ours[1:] = [ArrayRecord(dict(model))]

    def evaluate(self, requests: Sequence[Request], is_last: bool) -> list[Request]:
        """Return the owner's evaluation requests, with this package's commands added."""
        is_idle = self.current.is_done and self._last_evaluated_round == self.count
        self._last_evaluated_round = self.count
        outgoing = self.current.evaluation([] if is_idle else requests, is_last)
        if not self.current.relays:
            self.current.save()
        self._is_last = is_last and self.current.may_end_any_round
        if not outgoing:
            self.end_round()
        return outgoing

    def end_round(self) -> None:
        """Close the run if this was the last round of an outside loop, such as Flower's."""
        if self._is_last:
            self._is_last = False
            self._close()

    def is_last(self, server_round: int) -> bool:
        self._loop_has_rounds = (rounds := calling_loop().rounds) is not None
        return server_round == rounds

    @property
    def _has_no_last_round(self) -> bool:
        """Whether an app's own loop drives the run. Then reading the results chooses λ."""
        has_rounds = self._loop_has_rounds or calling_loop().rounds is not None
        return self.current.may_end_any_round and not has_rounds

    def is_ours(self, model: ArrayRecord) -> bool:
        """Return whether `model` is the latest aggregate of this strategy, up to rounding."""
        return self._is_among(model, self._ours[1:])

    def results(self, is_scored: bool = False) -> AppFleet | None:
        """Return the run's fleet with its models up to date, or None before the first run.

        With `is_scored`, the models' scores are brought up to date too.
        """
        fleet = self.fleet
        if fleet and not self.is_closed and self._awaited is None:
            if is_scored and not (fleet.scored and fleet.collected_round == fleet.round):
                self._collect(fleet, is_final=False)
            elif fleet.collected_round != fleet.round:
                if self._has_no_last_round:
                    fleet.driver.choose_stubbornness()
                fleet.save_and_fetch_models()
        return fleet

    @contextmanager
    def closing(self, on_success: bool = True) -> Iterator[None]:
        """Close the run and save its models on an exception, and on success if `on_success`.

        An exception may be the app's way to stop early.
        """
        try:
            yield
        except (Exception, KeyboardInterrupt):
            if self.fleet and self.fleet.round:
                with suppress(InputError, RunError):  # The first error is the one to show.
                    self._close(scores_own_only=True)
            self.is_closed = True
            raise
        if on_success:
            self._close()

    def _close(self, scores_own_only: bool = False) -> None:
        if self.fleet and not self.is_closed:
            self.is_closed, self._awaited = True, None
            self._collect(self.fleet, is_final=True, scores_own_only=scores_own_only)

    def _collect(self, fleet: AppFleet, is_final: bool, scores_own_only: bool = False) -> None:
        """Score the models, write the run folder, and say where the models are."""
        fleet.scores_own_only = scores_own_only
        self.last_run = run = fleet.driver.finish(
            is_final, is_final or self._has_no_last_round
        ).to_run()
        if is_final:
            fleet.driver.watcher.close()
        if workarounds.overseer:
            return
        if self._results and holds_others_files(self._results):
            self._results /= "fjdgd"  # The app keeps results of its own in its out_dir.
        try:
            with folder_for("run", str(self._results or "")) as folder:
                write_run(run, folder)
                (folder / UNFINISHED).unlink(missing_ok=True)
        except (RunError, OSError) as error:
            warnings.warn(
                f"The run folder was not written ({error}). strategy.run and strategy.models still "
                "have the results. Give the strategy an out_dir that can be written to.",
                stacklevel=1,
            )
            return
        self._results = folder
        log.info("The scores and report.html are in %s", folder)
        if shared := run.summary["model-agents"]:
            load = f"flwr_fjdgd.load_arrays({str(folder)!r}, {shared[0]!r})"
            log.info("So are the personalized models. Load one with %s", load)
        for agent in fleet.model_paths.keys() - set(shared):
            log.info("Node %r keeps its personalized model in %s", agent, fleet.model_paths[agent])

    def _require_ours(self, models: Iterable[ArrayRecord], method: str, *more: ArrayRecord) -> None:
        for model in {id(model): model for model in models}.values():
            if len(model) and not self._is_among(model, [*more, *self._ours[::-1]]):
                raise guards.changed_model(self.owner, method)

    def _is_among(self, model: ArrayRecord, known: Sequence[ArrayRecord]) -> bool:
        return any(is_same(model, each) for each in known) or any(
            self.current.shared.is_close(model, each) for each in known
        )


def _where_it_ends(done: int, rounds: int | None) -> str:
    """Say at which round a resumed run ends. A strategy's loop counts the rounds of one call."""
    opening = f"Resuming after round {done}."
    if rounds is None:
        return f"{opening} The rounds of this loop come on top of those."
    cure = f" To end at round {rounds}, give num_rounds={rounds - done}." if rounds > done else ""
    return f"{opening} With {rounds} more, the run will end at round {done + rounds}.{cure}"


class PeerStrategy:
    """A mixin that gives `FJDGD` and `LegacyFJDGD` `stop` and their result attributes."""

    _peer_runs: StrategyRuns

    def stop(self) -> None:
        """End the run after this round, and keep its models. Call it from any callback."""
        if fleet := self._peer_runs.fleet:
            fleet.is_done = True
            if self._peer_runs.is_replaying:
                fleet.session.note(
                    f"stop() came after the nodes had done round {fleet.round}, since on links "
                    "they go on by themselves. To have them wait, give FJDGD eval_every, "
                    "or override configure_fit of LegacyFJDGD."
                )

    @property
    def models(self) -> dict[str, ArrayRecord]:
        if "models" in vars(self):
            return vars(self)["models"]
        return fleet.models if (fleet := self._peer_runs.results()) else {}

    @models.setter
    def models(self, value: dict[str, ArrayRecord]) -> None:
        vars(self)["models"] = value

    @property
    def run(self) -> Run | None:
        if "run" in vars(self):  # A subclass may have an attribute of that name.
            return vars(self)["run"]
        fleet = self._peer_runs.results(is_scored=True)
        return self._peer_runs.last_run if fleet and fleet.scored else None

    @run.setter
    def run(self, value: Any) -> None:
        vars(self)["run"] = value

    @property
    def neighbors(self) -> dict[str, Any]:
        return fleet.neighbors if (fleet := self._peer_runs.results()) else {}

    @property
    def train_metrics(self) -> dict[int, dict[str, MetricRecord]]:
        return self._peer_runs.training.by_agent

    @property
    def evaluate_metrics(self) -> dict[int, dict[str, MetricRecord]]:
        return self._peer_runs.evaluation.by_agent
