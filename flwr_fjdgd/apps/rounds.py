"""An app's requests or replies for many rounds, as one record of one Flower message."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from flwr_fjdgd.apps.serialization import from_bytes, to_bytes

TEST = "test"  # The kind of an evaluate request that only a defense uses, and that gets no reply.


class Call(NamedTuple):
    """One call of an app's function."""

    round: int
    kind: str  # A type of message, such as "train" or "evaluate.custom", or else `TEST`.


Calls = Mapping[Call, RecordDict]


def pack_calls(calls: Calls) -> ArrayRecord:
    """Pack the calls' records into a single array, since Flower spends time on each record."""
    records = RecordDict()
    for call, content in calls.items():
        records[f"{call.round}/{call.kind}/"] = ConfigRecord()  # A call may have no record.
        records.update({f"{call.round}/{call.kind}/{name}": each for name, each in content.items()})
    data = to_bytes(records)
    return ArrayRecord({"0": Array(dtype="uint8", shape=(len(data),), stype="raw", data=data)})


def unpack_calls(packed: ArrayRecord | None) -> dict[Call, RecordDict]:
    calls = defaultdict[Call, RecordDict](RecordDict)
    for key, record in from_bytes(packed["0"].data).items() if packed else ():
        round, kind, name = key.split("/", 2)
        calls[Call(int(round), kind)].update({name: record} if name else {})
    return dict(calls)
