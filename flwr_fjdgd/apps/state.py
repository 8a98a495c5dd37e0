"""The arrays that an app keeps in `context.state`, such as a private head or an optimizer's.

Each of an agent's two models has its own copy of those that training writes. Those that
evaluation reads are a part of the model: they are blended, scored and saved with it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import quote, unquote

from flwr.app import Array, ArrayRecord, Context, RecordDict

from flwr_fjdgd.apps.arrays import is_same
from flwr_fjdgd.apps.records import PREFIX, Payload, apps_records
from flwr_fjdgd.results.arrays import STATE_PREFIX
from flwr_fjdgd.results.blending import blend_array

LEARNED, OWN_ARRAYS = f"{PREFIX}.app.learned", f"{PREFIX}.app.variable-"

Records = dict[str, ArrayRecord]


class LearnedRecords(Payload):
    """The names of the ArrayRecords in a node's state that belong to its model."""

    calls: int = 0
    # The records that training writes. A cache that only the first call fills is dropped.
    written: frozenset[str] = frozenset()
    needed: frozenset[str] = frozenset()  # The records found to affect evaluation.

    @classmethod
    def of(cls, state: RecordDict) -> "LearnedRecords":
        return cls.model_validate_json(str(state[LEARNED]["json"])) if LEARNED in state else cls()


def _arrays_in(state: RecordDict) -> Records:
    records = apps_records(state).items()
    return {key: ArrayRecord(dict(r)) for key, r in records if isinstance(r, ArrayRecord)}


def numbers_in(state: RecordDict) -> dict[str, float]:
    """Return the single numbers in the app's records, each under "record.key"."""
    return {
        f"{name}.{key}": value
        for name, record in apps_records(state).items()
        for key, value in record.items()
        if isinstance(value, int | float)
    }


@contextmanager
def tracking_written_records(state: RecordDict) -> Iterator[None]:
    """Remember which ArrayRecords a call of the train function writes."""
    before = _arrays_in(state)
    yield
    if after := _arrays_in(state):
        learned = LearnedRecords.of(state)
        written = {k for k, r in after.items() if k not in before or not is_same(r, before[k])}
        learned.written = frozenset(written).union(learned.written if learned.calls > 1 else ())
        learned.calls += 1
        state[LEARNED] = learned.record()


@contextmanager
def with_own_arrays(context: Context, variable: int) -> Iterator[Context]:
    """Yield a copy of `context` that stores ArrayRecords separately for one model `variable`.

    An agent's shared and local models thus each keep their own arrays in the app's state. Other
    records, such as a privacy accountant's count, are common to all calls on the node.
    """
    state, prefix = context.state, f"{OWN_ARRAYS}{variable}."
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


def forget_local_records(state: RecordDict) -> None:
    """Drop the local model's own records. While it is not trained, it has the shared model's."""
    for key in [key for key in state if key.startswith(OWN_ARRAYS)]:
        del state[key]


def learned_records(state: RecordDict, stubbornness: float) -> Records:
    """Return the state records that training wrote, blended as λ·local + (1 − λ)·shared."""
    records, written = {}, LearnedRecords.of(state).written
    for name, shared in _arrays_in(state).items() if written else ():
        if name in written:
            local = state.array_records.get(f"{OWN_ARRAYS}1.{name}", shared)
            records[name] = _blend(local, shared, stubbornness)
    return records


def _blend(local: ArrayRecord, shared: ArrayRecord, stubbornness: float) -> ArrayRecord:
    nearer = local if stubbornness > 0.5 else shared
    blended = ArrayRecord(dict(nearer))
    for key in local.keys() & shared.keys() if 0 < stubbornness < 1 else ():
        if local[key].stype == shared[key].stype == "numpy.ndarray":
            blended[key] = Array(blend_array(local[key].numpy(), shared[key].numpy(), stubbornness))
    return blended


@contextmanager
def records_replaced(state: RecordDict, records: Records) -> Iterator[None]:
    """Replace the records of the same names in `state` for the duration of the context."""
    own = {name: state[name] for name in records}
    state.update(records)
    try:
        yield
    finally:
        state.update(own)


def join_model(arrays: ArrayRecord, records: Mapping[str, ArrayRecord]) -> ArrayRecord:
    """Return a whole model in one record: `arrays`, then the state `records` under a prefix."""
    extra = {
        f"{STATE_PREFIX}{quote(name, safe='')}/{key}": array
        for name, record in records.items()
        for key, array in record.items()
    }
    return ArrayRecord({**arrays, **extra})


def split_model(model: ArrayRecord) -> tuple[ArrayRecord, Records]:
    """Split a whole model into the app's arrays and its state records, undoing `join_model`."""
    arrays, records = ArrayRecord(), Records()
    for key, array in model.items():
        if key.startswith(STATE_PREFIX):
            name, _, inner = key.removeprefix(STATE_PREFIX).partition("/")
            records.setdefault(unquote(name), ArrayRecord())[inner] = array
        else:
            arrays[key] = array
    return arrays, records
