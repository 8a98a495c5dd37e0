"""An app's train function as a learner: a step is what it changed."""

import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, RecordDict
from pydantic import TypeAdapter
from torch import Tensor

from flwr_fjdgd.core.inbox import is_sound, norms
from flwr_fjdgd.core.layout import check_private_keys
from flwr_fjdgd.core.learner import Errors, Learner, Losses
from flwr_fjdgd.core.network import Indices
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.apps.arrays import Arrays, Flattener, is_same, read_arrays, write_arrays
from flwr_fjdgd.flower.apps.dialects import Trained
from flwr_fjdgd.flower.apps.judge import BY_DISTANCE, Evaluate, chance, error_in
from flwr_fjdgd.flower.protocol.host import log
from flwr_fjdgd.flower.protocol.packing import from_bytes, to_bytes
from flwr_fjdgd.flower.protocol.records import PREFIX, Spec, apps_records

Train = Callable[[ArrayRecord, int, Context], Trained]  # Is given the round too.

SPEC, KEPT, OWN_ARRAYS = (f"{PREFIX}.app.{name}" for name in ("spec", "kept", "variable-"))
_SPEC = TypeAdapter(Spec)


class AppLearner(Learner):
    """Trains one agent. Its first variable is the shared one, whose reply alone leaves the node."""

    flattener: Flattener

    def __init__(
        self, train: Train, evaluate: Evaluate | None, context: Context, agents: Indices
    ) -> None:
        """Only a message that asks for an evaluation can reach the `evaluate` function."""
        self._evaluate = evaluate
        self._tested: dict[int, float] = {}  # By a model's checksum.
        self._is_rate, self._chance = True, 0.0
        self.agents, self.examples = agents, np.zeros(1, np.int64)
        self.replies: dict[int, RecordDict] = {}  # By round.
        self.problem = ""  # Why it took no step in the last round.
        self._train, self._context = train, context
        self._initial: ArrayRecord | None = None
        self._first: dict[int, Trained | Exception] = {}  # By variable: a call made in advance.

    @staticmethod
    def stored_flattener(state: RecordDict, private: Sequence[str]) -> Flattener | None:
        record = state.config_records.get(SPEC)
        return Flattener(_SPEC.validate_json(str(record["json"])), private) if record else None

    def carry_on(self, flattener: Flattener) -> None:
        """Take up a model that an earlier message began. Its saved state replaces the start."""
        self.flattener, self.layout = flattener, flattener.layout
        self._start = flattener.row(flattener.completed({}, {}), {})

    def try_out(self, initial: ArrayRecord, variable: int, round: int) -> None:
        """Make the round's first call now, since only its reply tells what the model is."""
        try:
            self._first[variable] = self._call(ArrayRecord(dict(initial)), variable, round)
        except InputError:
            raise
        except Exception as error:  # The user's code can raise anything.
            self._first[variable] = error

    def begin(self, initial: ArrayRecord, private: Sequence[str], agreed: Spec | None) -> None:
        """Settle the model's arrays: those that training returned, if the other nodes' match."""
        given, first = read_arrays(initial), next(iter(self._first.values()), None)
        has_arrays = isinstance(first, Trained) and first.arrays is not None
        trained = read_arrays(first.arrays) if has_arrays else {}  # type: ignore[union-attr, arg-type]
        if trained:
            check_private_keys(private, [*given, *trained])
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
        self._context.state[SPEC] = ConfigRecord({"json": _SPEC.dump_json(flattener.spec).decode()})
        self._context.state[KEPT] = write_arrays(flattener.kept(start, start))

    def start(self) -> Tensor:
        return self._start

    def steps(self, variables: Sequence[Tensor], round: int) -> Sequence[Tensor]:
        """An agent that cannot train takes no step, but still mixes and passes models on."""
        self.problem = ""
        try:
            if self.active is None or self.active.all():
                # The shared variable comes last, so that its metrics cover the whole round.
                order = reversed(range(len(variables)))
                return [variables[at] - self._trained(variables[at], at, round) for at in order][
                    ::-1
                ]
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
        return Losses(each, np.array([blank]), np.array([self._chance * (self._is_rate or blank)]))

    def errors(self, messages: Tensor) -> Errors | None:
        if (blank := self._blank()) is None:
            return None
        own, local = self.candidates(messages, *np.zeros((2, 1), np.int64))[0], self.local_models
        found = np.array([[self._test(own)], [np.nan if local is None else self._test(local)]])
        shared, own_local = found / (1 if self._is_rate else max(blank, 1e-12))
        return Errors(shared, own_local, np.array([self._chance]))

    def _blank(self) -> float | None:
        """Return the error of a model of zeros, or None if the app's evaluation tells none."""
        if not self._evaluate:
            return None
        if np.isnan(blank := self._test(self._start * 0)):
            warnings.warn(
                f"{BY_DISTANCE} Evaluation must report an accuracy or a loss.", stacklevel=1
            )
            return None
        return blank

    def _test(self, rows: Tensor) -> float:
        """Evaluation may write to the state, which must not remember a neighbor's model."""
        key = zlib.crc32(rows.contiguous().numpy().data)
        if self._evaluate and key not in self._tested:
            scratch = replace(
                self._context, state=from_bytes(to_bytes(apps_records(self._context.state)))
            )
            try:
                reply = self._evaluate(self.arrays(rows), scratch)
            except Exception:  # A hostile model can make the user's code raise anything.
                reply = RecordDict()
            self._tested[key], self._is_rate = error_in(reply) or (np.nan, self._is_rate)
            self._chance = chance(reply) if reply else self._chance
        return self._tested[key]

    def report(self, error: Exception) -> None:
        log.error("%s", "".join(traceback.format_exception(error)))
        self.problem = f"{type(error).__name__}: {error}"

    @property
    def kept(self) -> Arrays:
        return read_arrays(self._context.state.array_records[KEPT])

    def arrays(self, rows: Tensor) -> ArrayRecord:
        return write_arrays(self.flattener.arrays(rows, self.kept))

    def _trained(self, rows: Tensor, variable: int, round: int) -> Tensor:
        is_start = self._initial is not None and torch.equal(rows, self._start)
        given = self._initial if self._initial is not None and is_start else self.arrays(rows)
        reply = self._first.pop(variable, None) if is_start else None
        reply = reply or self._call(ArrayRecord(dict(given)), variable, round)
        if isinstance(reply, Exception):
            raise reply
        if variable == 0:
            self.replies[round] = reply.rest
            self.examples = np.array([1 if reply.examples is None else reply.examples])
        if reply.examples == 0 or not (
            reply.examples or reply.arrays
        ):  # It has nothing to learn from.
            return rows
        if reply.arrays is None:
            raise ValueError(
                "its reply does not have exactly one ArrayRecord, nor one of that name"
            )
        self.flattener.check(arrays := read_arrays(reply.arrays))
        trained = self.flattener.row(
            arrays, kept := self.flattener.kept(arrays, read_arrays(given))
        )
        if not is_sound(norms(trained)).all():
            raise ValueError("its trained model is not finite")
        if variable == 0:
            self._context.state[KEPT] = write_arrays(kept)
        return trained

    def _call(self, arrays: ArrayRecord, variable: int, round: int) -> Trained:
        if variable == 0:
            return self._train(arrays, round, self._context)
        with _with_own_arrays(self._context, f"{OWN_ARRAYS}{variable}.") as context:
            return self._train(arrays, round, context)


@contextmanager
def _with_own_arrays(context: Context, prefix: str) -> Iterator[Context]:
    """Give a call the app's state, but keep the ArrayRecords that it writes for its model alone.

    Those are an optimizer's moments or a private head. Other records, such as a privacy
    accountant's count, are about the node, and all calls share them.
    """
    state = context.state
    own = {key.removeprefix(prefix): r for key, r in state.items() if key.startswith(prefix)}
    seen = RecordDict({**apps_records(state), **own})
    common = {key: record for key, record in seen.array_records.items() if key not in own}
    seen.update({key: ArrayRecord(dict(record)) for key, record in common.items()})
    try:
        yield replace(context, state=seen)
    finally:
        for key in own:
            del state[prefix + key]
        for key in apps_records(state).keys() - seen.keys() - state.array_records.keys():
            del state[key]
        for key, record in seen.items():
            if not isinstance(record, ArrayRecord):
                state[key] = record
            elif key not in common or not is_same(record, common[key]):
                state[prefix + key] = record
