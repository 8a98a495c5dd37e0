"""Keeping the public copies of compressed messages in sync between sender and receiver.

The receiver reports the tag of the copy that it holds. The sender answers with the changes since
that copy, so a lost change arrives with the next one. A receiver that is too far behind gets the
whole row.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from flwr_fjdgd.core.messages.compression import TAG, Codec, tag_of
from flwr_fjdgd.core.mixing.inbox import Messages

# An update is this header, then the whole row if it is needed, then the changes.
UPDATE_HEADER = struct.Struct(
    "<I?B"
)  # The new tag, whether the row follows, and the number of changes.
MOST_CHANGES = 32


class Copy(NamedTuple):
    """An agent's public copy: its compressed message as neighbors decode it.

    `tag` is the checksum of `row`, and the `recent` changes let a lagging receiver catch up.
    """

    row: Tensor  # [1, width]
    tag: int
    recent: tuple[bytes, ...] = ()  # The changes that led here, the latest last.

    @classmethod
    def of(cls, row: Tensor, recent: Iterable[bytes] = ()) -> Self:
        """Build a copy of `row`, with at most as many `recent` changes as fit in the row's size."""
        kept = tuple(recent)
        most = min(MOST_CHANGES, max(1, row.nbytes // len(kept[0]))) if kept else 0
        return cls(row.cpu(), tag_of(row), kept[-most:])

    def update_for(self, tag: int | None) -> bytes:
        """Return the encoded update for a receiver whose copy has `tag`, or that has none."""
        if tag == self.tag:
            return UPDATE_HEADER.pack(self.tag, False, 0)
        for count in range(1, len(self.recent) + 1):
            if tag == base_of(self.recent[-count]):
                return b"".join([UPDATE_HEADER.pack(self.tag, False, count), *self.recent[-count:]])
        last = self.recent[-1:]  # A relay can forward this change to holders of the previous copy.
        return b"".join(
            [
                UPDATE_HEADER.pack(self.tag, True, len(last)),
                self.row.contiguous().numpy().data,
                *last,
            ]
        )


def base_of(change: bytes) -> int:
    """Return the tag of the copy that an encoded change applies to."""
    return int(np.frombuffer(change, TAG, 1)[0])


def longest_update(codec: Codec) -> int:
    """Return the largest size of one agent's update, in bytes."""
    return UPDATE_HEADER.size + codec.width * codec.dtype.itemsize + codec.size


def copies_after(messages: Messages, before: Mapping[int, Copy]) -> dict[int, Copy]:
    """Return the senders' public copies after `messages`, given their copies `before` it."""
    assert messages.changes is not None
    copies = {}
    for agent, row, change in zip(
        messages.senders.tolist(), messages.values, messages.changes, strict=True
    ):
        earlier, latest = before.get(agent), change.tobytes()
        recent = earlier.recent if earlier and earlier.tag == base_of(latest) else ()
        copies[agent] = Copy.of(row[None], (*recent, latest))
    return copies


def write_updates(copies: Mapping[int, Copy], held: Mapping[int, int]) -> bytes:
    """Encode the updates to `copies` for a receiver, whose own copies have the tags in `held`."""
    return b"".join(copy.update_for(held.get(agent)) for agent, copy in copies.items())


def read_updates(
    data: bytes | memoryview, agents: Sequence[int], held: Mapping[int, Copy], codec: Codec
) -> dict[int, Copy]:
    return dict(updated_copies(data, agents, held, codec))


def updated_copies(
    data: bytes | memoryview, agents: Sequence[int], held: Mapping[int, Copy], codec: Codec
) -> Iterator[tuple[int, Copy]]:
    """Apply the updates in `data` to the `held` copies, and yield each agent with its new copy.

    An agent is skipped if its update is malformed or does not fit the held copy.
    """
    rest = memoryview(data)
    for agent in agents:
        if len(rest) < UPDATE_HEADER.size:
            break
        tag, is_whole, count = UPDATE_HEADER.unpack_from(rest)
        first = UPDATE_HEADER.size + is_whole * codec.width * codec.dtype.itemsize
        if len(rest) < (end := first + count * codec.size):
            break
        changes = np.frombuffer(rest[first:end], np.uint8).reshape(count, 1, codec.size)
        copy, recent = held.get(agent), [change.tobytes() for change in changes]
        if is_whole:
            row = torch.frombuffer(bytearray(rest[UPDATE_HEADER.size : first]), dtype=codec.dtype)
            copy = Copy.of(row[None], recent)
        elif copy and copy.tag != tag:
            row = copy.row
            for change in changes:
                row = codec.apply(row, change)
            copy = Copy.of(row, (*copy.recent, *recent))
        if copy and copy.tag == tag:
            yield agent, copy
        rest = rest[end:]


def as_messages(copies: Mapping[int, Copy]) -> Messages:
    rows = [copy.row for copy in copies.values()]
    return Messages(np.array(list(copies)), torch.cat(rows) if len(rows) > 1 else rows[0])


def tags_of(copies: Mapping[int, Copy]) -> dict[int, int]:
    return {agent: copy.tag for agent, copy in copies.items()}
