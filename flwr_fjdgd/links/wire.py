"""The wire format of a link. A frame is a header, its senders, and a row or an update for each.

A header alone is a ping: it asks for the receiver's status, and says that no more messages up to
its round will follow.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from flwr_fjdgd.core.messages.compression import TAG, Codec
from flwr_fjdgd.core.messages.copies import (
    Copy,
    as_messages,
    longest_update,
    read_updates,
    write_updates,
)
from flwr_fjdgd.core.mixing.inbox import Messages

SERVICE = "fjdgd.v2.Link"
DELIVER, STREAM, STOP, PAUSE, ECHO = "Deliver", "Stream", "Stop", "Pause", "Echo"
# A longer frame is streamed in chunks of this size. gRPC takes no message of over 2 GiB, and the
# receiver can tell from the chunks that a frame is on its way.
CHUNK_BYTES = 2**18
HEADER = struct.Struct("<QQ")  # The run and the round.
STATUS = struct.Struct("<Q?")
SENDER = np.dtype("<i8")


class Frame(NamedTuple):
    """The decoded content of one transmission over a link: a round and its messages, if any.

    A frame without messages is a ping.
    """

    round: int
    messages: Messages | None = None
    copies: Mapping[int, Copy] = {}  # Under compression: each sender's decoded copy.


class Receipt(NamedTuple):
    """The receiver's reply to a frame, which reports its status."""

    round: int  # The round that the receiver is in.
    is_waiting: bool  # Whether the receiver is waiting for messages.
    tags: list[int]  # Under compression: the tags of the copies that the receiver holds.

    def encode(self) -> bytes:
        return STATUS.pack(self.round, self.is_waiting) + np.array(self.tags, TAG).tobytes()

    @classmethod
    def decode(cls, data: bytes) -> "Receipt | None":
        if len(data) < STATUS.size or (len(data) - STATUS.size) % TAG.itemsize:
            return None
        round, is_waiting = STATUS.unpack_from(data)
        return cls(round, is_waiting, np.frombuffer(data[STATUS.size :], TAG).tolist())


class Format(NamedTuple):
    """The layout of a run's frames, with their encoder and decoder.

    Both ends know it from the plan, so a frame need not be trusted to describe itself.
    """

    run: int
    width: int
    dtype: np.dtype
    codec: Codec | None = None

    def size(self, senders: int) -> int:
        """Return the bytes in a frame with `senders` rows, or an upper bound under compression."""
        each = longest_update(self.codec) if self.codec else self.width * self.dtype.itemsize
        return HEADER.size + senders * (SENDER.itemsize + each)

    def encode(self, frame: Frame, held: Mapping[int, int]) -> bytes:
        return b"".join(self.parts(frame, held))

    def parts(self, frame: Frame, held: Mapping[int, int]) -> list[memoryview]:
        """Encode a frame as buffers: the header, then any messages, without copying their rows.

        `held` is for compression only: by agent, the version tag of the receiver's copy.
        """
        header = HEADER.pack(self.run, frame.round)
        if not (messages := frame.messages):
            return [memoryview(header)]
        if self.codec:
            body = memoryview(write_updates(frame.copies, held))
        else:
            rows = np.ascontiguousarray(
                messages.values.numpy(force=True), self.dtype.newbyteorder("<")
            )
            body = rows.reshape(-1).view(np.uint8).data
        return [memoryview(header + messages.senders.astype(SENDER).tobytes()), body]

    def decode(
        self, frame_bytes: bytes | bytearray, senders: Sequence[int], held: Mapping[int, Copy]
    ) -> Frame | None:
        """Parse a frame. Return None if it is malformed, of another run or not from `senders`.

        `held` has the receiver's copies of earlier messages, which compressed changes apply to.
        """
        named = np.array(senders, SENDER).tobytes()
        start = HEADER.size + len(named)
        if len(frame_bytes) < HEADER.size:
            return None
        run, round = HEADER.unpack_from(frame_bytes)
        if run != self.run or frame_bytes[HEADER.size : start] not in (b"", named):
            return None
        if len(frame_bytes) == HEADER.size:
            return Frame(round)
        if self.codec:
            copies = read_updates(memoryview(frame_bytes)[start:], senders, held, self.codec)
            return (
                Frame(round, as_messages(copies), copies) if len(copies) == len(senders) else None
            )
        if len(frame_bytes) != self.size(len(senders)):
            return None
        values = np.frombuffer(frame_bytes, self.dtype.newbyteorder("<"), offset=start)
        rows = torch.from_numpy(values.astype(self.dtype, copy=not values.flags.writeable)).view(
            len(senders), self.width
        )
        return Frame(round, Messages(np.array(senders), rows))
