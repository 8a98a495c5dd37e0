"""An app's train and evaluate functions as a `Learner`. A step is what training changed."""

import json
import traceback
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, MessageType, RecordDict
from pydantic import TypeAdapter
from torch import Tensor

from flwr_fjdgd.apps import state as app_state
from flwr_fjdgd.apps.arrays import Flattener, read_arrays, refuse_serialized, write_arrays
from flwr_fjdgd.apps.calls import CALL_KEY_ERROR, AppCalls
from flwr_fjdgd.apps.dialects import TrainReply
from flwr_fjdgd.apps.memory import release_memory
from flwr_fjdgd.apps.metrics import DISTANCES_ONLY_NOTE, metrics_in, sampling_margin
from flwr_fjdgd.apps.records import PREFIX, Metrics, Spec, apps_records, copy_of
from flwr_fjdgd.core.graphs.graph import Indices
from flwr_fjdgd.core.learning.capabilities import APP_CAPABILITIES
from flwr_fjdgd.core.learning.layout import check_private_keys, matches
from flwr_fjdgd.core.learning.learner import ErrorRates, Learner, Losses
from flwr_fjdgd.core.learning.metrics import Metric
from flwr_fjdgd.core.learning.statistics import Statistics, statistics_in
from flwr_fjdgd.core.mixing.inbox import is_valid_norm, norms
from flwr_fjdgd.errors import InputError, Unmixable, listing, users_traceback
from flwr_fjdgd.notes import log
from flwr_fjdgd.results.arrays import Arrays

SPEC, KEPT, OMITS_CALL_KEY = (f"{PREFIX}.app.{name}" for name in ("spec", "kept", "untold"))
_SPEC = TypeAdapter(Spec)


class AppLearner(Learner):
    """Trains and scores one agent by calling an app's functions.

    Variable 0 is the shared model. Only the reply from training that variable leaves the node.
    """

    capabilities = APP_CAPABILITIES
    flattener: Flattener
    returns_arrays = False  # Whether the server wants the trained arrays.

    def __init__(self, context: Context, agents: Indices, calls: AppCalls | None = None) -> None:
        self.context, self.agents, self.examples = context, agents, np.zeros(1, np.int64)
        self._metric: Metric | None = None  # That of the last test of a model.
        self._sampling_margin = 0.0
        self._moved: set[str] = set()  # The numbers in the state that the local call changed.
        self._initial: ArrayRecord | None = None
        self._first: dict[int, TrainReply | Exception] = {}  # By variable: a call made in advance.
        self.use(calls)

    def use(self, calls: AppCalls | None) -> None:
        """Call the app through `calls` from now on. With None, the agent takes no step."""
        self._calls = calls
        self.replies: dict[int, RecordDict] = {}  # The train function's replies, by round.
        self.last_trained: ArrayRecord | None = None  # The shared variable, as the app gave it.
        self.problem = self.trace = ""  # Why it took no step in the last round.
        self.test_with(calls if calls and calls.kind.startswith(MessageType.EVALUATE) else None)

    def test_with(self, calls: AppCalls | None) -> None:
        """Score models through `calls` from now on. With None, a defense cannot test them."""
        self._tester = calls
        self._tested: dict[int, float] = {}  # The errors of tested models, by checksum.

    @staticmethod
    def stored_flattener(state: RecordDict, private: Sequence[str]) -> Flattener | None:
        record = state.config_records.get(SPEC)
        return Flattener(_SPEC.validate_json(str(record["json"])), private) if record else None

    def restore_layout(self, flattener: Flattener) -> None:
        """Restore the model's layout, which was fixed while serving an earlier Flower message.

        The initial parameters are set to zeros, a placeholder that the saved state replaces.
        """
        self.flattener, self.layout = flattener, flattener.layout
        self._start = torch.from_numpy(np.zeros(1, flattener.dtype)).expand(1, self.layout.size)
        # Checkpoints older than format 3 have no statistics.
        stored = self.context.state.config_records[SPEC].get("statistics", "[]")
        self.statistics = Statistics(*map(tuple, json.loads(str(stored))))

    def train_once_in_advance(self, initial: ArrayRecord, variable: int, round: int) -> None:
        """Train once from `initial` to learn the model's keys and shapes, and cache the outcome.

        The call counts as the round's training of `variable`, so it is not repeated.
        """
        try:
            self._first[variable] = self._call(initial, variable, round)
        except InputError:
            raise
        except Exception as error:  # The user's code can raise anything.
            self._first[variable] = error

    def begin(self, initial: ArrayRecord, private: Sequence[str], agreed: Spec | None) -> None:
        """Fix the model's layout and initial parameters, from `initial` and the first training.

        If the shared arrays differ in key or shape from `agreed`, the nodes' common layout, that
        layout is used instead.
        """
        given, first = read_arrays(initial), next(iter(self._first.values()), None)
        has_arrays = isinstance(first, TrainReply) and first.arrays is not None
        trained = read_arrays(first.arrays) if has_arrays else {}  # type: ignore[union-attr, arg-type]
        if trained:
            check_private_keys(private, [*given, *trained])
            refuse_serialized(trained, given)
        flattener = Flattener.of(trained or given, given, private)
        if (
            agreed
            and flattener.shared_shapes != (theirs := Flattener(agreed, private)).shared_shapes
        ):
            flattener = theirs
        if not flattener.layout.size:
            if isinstance(first, Exception):
                raise first
            raise InputError("The train function returns no array of numbers. Return the model's.")
        self.flattener, self.layout, self._initial = flattener, flattener.layout, initial
        start = flattener.completed(given, trained)
        self._start = flattener.first_row(given, flattener.completed(trained, {}))
        named = self.layout.unflatten(self._start[0])
        self.statistics = statistics_in({key: named[key] for key in flattener.spec if key in named})
        spec, statistics = _SPEC.dump_json(flattener.spec).decode(), json.dumps(self.statistics)
        self.context.state[SPEC] = ConfigRecord({"json": spec, "statistics": statistics})
        self.context.state[KEPT] = write_arrays(flattener.kept(start, given))

    def join(
        self, initial: ArrayRecord, private: Sequence[str], agreed: Spec, calls: AppCalls
    ) -> bool:
        """Adopt `agreed`, the other nodes' array layout. Return whether the model was reset."""
        theirs = Flattener(agreed, private)
        if self._initial is not None and self.flattener.shared_shapes == theirs.shared_shapes:
            return False
        self._first, given = {}, read_arrays(initial)
        if self._initial is None and (private or Flattener.of(given, given, ()).spec != agreed):
            # Only training tells what this node's model is. It must leave no trace in the state.
            scratch = replace(self.context, state=copy_of(self.context.state))
            probe = AppLearner(scratch, self.agents, calls)
            probe.train_once_in_advance(initial, 0, 1)
            self._first = probe._first
        self.begin(initial, private, agreed)
        self._first = {}
        self.use(None)
        return True

    def start(self) -> Tensor:
        return self._start

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        """Train each variable with the app, and return the steps: old minus trained values.

        An agent that cannot train takes zero steps, but still mixes and passes models on.
        """
        self.problem = ""
        try:
            if self._calls and (self.active is None or self.active.all()):
                if len(variables) == 1:
                    app_state.forget_local_records(self.context.state)
                # The shared variable comes last, so that its metrics cover the whole round.
                order = reversed(range(len(variables)))
                steps = [variables[at] - self._trained(variables[at], at, round) for at in order]
                release_memory(steps[0].nbytes)
                return steps[::-1]
        except InputError:
            raise
        except Exception as error:  # The user's code can raise anything.
            self.report(error)
            self.replies.pop(round, None)
        return [torch.zeros_like(rows) for rows in variables]

    def losses(self, messages: Tensor, rows: Indices, receivers: Indices) -> Losses | None:
        models, rows = self.candidates(messages, rows, receivers)
        if (blank := self._blank()) is None:
            return None
        each = np.array([self._test(models[row, None]) for row in rows])
        noise = self._sampling_margin * self._unit(blank)
        return Losses(each, np.array([blank]), np.array([noise]))

    def errors(self, messages: Tensor) -> ErrorRates | None:
        if (blank := self._blank()) is None:
            return None
        own, local = self.candidates(messages, *np.zeros((2, 1), np.int64))[0], self.local_models
        found = np.array([[self._test(own)], [np.nan if local is None else self._test(local)]])
        shared, own_local = found / self._unit(blank)
        return ErrorRates(shared, own_local, np.array([self._sampling_margin]))

    def _unit(self, blank: float) -> float:
        """Return the size of an error at which a model is useless."""
        return 1 if self._metric and self._metric.scale else max(abs(blank), 1e-12)

    def _blank(self) -> float | None:
        """Return the error of an all-zero model, or None if models cannot be tested yet."""
        if not self._tester:
            return None
        if np.isfinite(blank := self._test(self._start.new_zeros(1).expand_as(self._start))):
            return blank
        if isinstance(metric := self._tester.metric, Metric):
            cause = f"A node's evaluation gives no {metric.key!r} for a model of zeros."
            cause = metric.doubt if metric.basis == "unknown" else cause
            warnings.warn(f"{DISTANCES_ONLY_NOTE} {cause}", stacklevel=1)
        return None

    def _test(self, rows: Tensor) -> float:
        """Return a model's error on this node's data, by the run's metric."""
        key = zlib.crc32(rows.contiguous().numpy().data)
        if key not in self._tested:
            numbers, _ = self.score(self.arrays(rows))
            self._tested[key] = np.nan
            if (
                metric := self._tester and self._tester.metric_for(numbers)
            ) and metric.key in numbers:
                self._metric, self._sampling_margin = metric, sampling_margin(numbers)
                self._tested[key] = metric.error(numbers[metric.key])
        return self._tested[key]

    def score(
        self, arrays: ArrayRecord, records: app_state.Records | None = None
    ) -> tuple[Metrics, str]:
        """Evaluate any model on this node's data. Return the numbers, or else why there are none.

        It works on a copy of the state, so that the app keeps no trace of the model. `records`
        replace those that this node's training has written.
        """
        assert self._tester
        state = copy_of(apps_records(self.context.state))
        if records is not None:
            for name in app_state.LearnedRecords.of(self.context.state).written:
                state.pop(name, None)
            state.update(copy_of(RecordDict({k: r for k, r in records.items() if k not in state})))
        try:
            scratch, agent = replace(self.context, state=state), int(self.agents[0])
            is_scoring = records is not None
            reply = self._tester.evaluate(
                arrays, scratch, agent, "trial", self.context.state, is_scoring
            )
        except Exception as error:  # A hostile or foreign model can make the user's code raise.
            return {}, f"{type(error).__name__}: {error}"[:300]
        status = reply.config_records.get("evaluateres.status", {"code": 0})
        failure = str(status["message"]) if status["code"] else ""
        return metrics_in(reply, self._tester.keys.weight_key), failure

    def report(self, error: Exception) -> None:
        log.error("%s", "".join(traceback.format_exception(error)))
        self.problem, self.trace = f"{type(error).__name__}: {error}", users_traceback(error)

    @property
    def kept(self) -> Arrays:
        return read_arrays(self.context.state.array_records[KEPT])

    def arrays(self, rows: Tensor) -> ArrayRecord:
        return write_arrays(self.flattener.arrays(rows, self.kept))

    def _trained(self, rows: Tensor, variable: int, round: int) -> Tensor:
        is_start = self._initial is not None and torch.equal(rows, self._start)
        given = self._initial if self._initial is not None and is_start else self.arrays(rows)
        reply = self._first.pop(variable, None) if is_start else None
        reply = reply or self._call(given, variable, round)
        if isinstance(reply, Exception):
            raise reply
        if variable == 0:
            self.replies[round] = reply.rest
            self.last_trained = reply.arrays if self.returns_arrays else None
            self.examples = np.array([1 if reply.examples is None else reply.examples])
            self._note_examples(reply.examples)
        if reply.examples == 0 or not (reply.examples or reply.arrays):
            return rows  # The node has no data to learn from.
        if reply.arrays is None:
            raise Unmixable("its reply has no single ArrayRecord, and none with the model's name")
        self.flattener.check(arrays := read_arrays(reply.arrays))
        trained = self.flattener.row(
            arrays, kept := self.flattener.kept(arrays, read_arrays(given), self.kept)
        )
        if not is_valid_norm(norms(trained)).all():
            raise ValueError("its trained model is not finite, or has a norm above 1e12")
        if variable == 0:
            self.context.state[KEPT] = write_arrays(kept)
            self._warn_of_unmixed(kept, given)
        return trained

    def _note_examples(self, count: float | None) -> None:
        assert self._calls
        if count is None:
            warnings.warn(
                f"A train reply has no {self._calls.keys.weight_key!r} in its MetricRecord, which "
                "FedAvg would refuse. That node counts as having one example, and its metrics are "
                "left out. Return the count under that key, or name yours in weighted_by_key.",
                stacklevel=1,
            )
        if (count == 0) != self.has_no_data:
            self.context.state.config_records[SPEC]["has-no-data"] = count == 0

    @property
    def has_no_data(self) -> bool:
        return SPEC in self.context.state and self.context.state[SPEC].get("has-no-data") is True

    def _warn_of_unmixed(self, kept: Arrays, given: ArrayRecord) -> None:
        """Warn if training changes an array that is neither mixed nor private.

        A single integer is taken for a counter. Several, or complex numbers, may be learned values.
        """
        for key in kept.keys() & given.keys() - self.layout.shapes.keys() - self._private_keys():
            is_counter = kept[key].size == 1 and kept[key].dtype.kind != "c"
            if not is_counter and not np.array_equal(kept[key], given[key].numpy()):
                warnings.warn(
                    f"Training changes {key!r}, whose {kept[key].dtype} values are not mixed but "
                    "stay with each agent. To mix them, send them as real floats. To keep them, "
                    "list them in private_keys.",
                    stacklevel=1,
                )

    def _private_keys(self) -> set[str]:
        return {key for key in self.flattener.spec if matches(key, self.flattener.private)}

    def _call(self, arrays: ArrayRecord, variable: int, round: int) -> TrainReply:
        assert self._calls
        before = app_state.numbers_in(self.context.state)
        if variable == 0:
            with app_state.tracking_written_records(self.context.state):
                trained = self._train(
                    arrays, round, self.context, is_shared=not self._calls.is_alone
                )
        else:
            with app_state.with_own_arrays(self.context, variable) as context:
                trained = self._train(arrays, round, context, is_shared=False)
        after = app_state.numbers_in(self.context.state)
        moved = {key for key in before.keys() & after.keys() if before[key] != after[key]}
        if variable == 0 and (twice := moved & self._moved):
            warnings.warn(
                f"Both of a round's calls of the train function change {listing(sorted(twice), 3)} "
                "in context.state. A schedule or a counter there moves twice as fast as under "
                "FedAvg. Move it only where the config's fjdgd-call is 'shared', or set tie=1.",
                stacklevel=1,
            )
        self._moved = moved if variable else set()
        return trained

    def _train(
        self, arrays: ArrayRecord, round: int, context: Context, is_shared: bool
    ) -> TrainReply:
        """Call the train function, with `fjdgd-call` set to "shared" or "local" in its config.

        If the app fails on that key, as when it passes its whole config to another function, the
        call is repeated without the key, and later calls omit it too.
        """
        assert self._calls
        train = partial(self._calls.train, arrays, round, context, int(self.agents[0]))
        if OMITS_CALL_KEY not in self.context.state:
            before = copy_of(context.state)
            try:
                return train("shared" if is_shared else "local")
            except (TypeError, ValueError, KeyError, AssertionError) as error:
                if not CALL_KEY_ERROR.search(str(error)):
                    raise
            context.state.clear()
            context.state.update(before)
        trained = train(None)
        self.context.state[OMITS_CALL_KEY] = ConfigRecord()
        return trained
