"""The bytes on a link. A frame is a header, its senders, and a row of numbers for each."""

import struct
from typing import NamedTuple

import numpy as np
import torch

from flwr_fjdgd.core.inbox import Mail

SERVICE, METHOD = "fjdgd.v1.Link", "Deliver"
HEADER = struct.Struct("<QQ")  # The run and the round.
RECEIPT = struct.Struct("<Q?")  # The receiver's round, and whether it is waiting for mail.
SENDER = np.dtype("<i8")


class Format(NamedTuple):
    """What both ends know from the plan, so that a frame need not be trusted to describe itself."""

    run: int
    width: int
    dtype: np.dtype

    def size(self, senders: int) -> int:
        return HEADER.size + senders * (SENDER.itemsize + self.width * self.dtype.itemsize)

    def encode(self, round: int, mail: Mail) -> bytes:
        values = mail.values.numpy(force=True).astype(self.dtype.newbyteorder("<"), copy=False)
        return b"".join(
            [HEADER.pack(self.run, round), mail.senders.astype(SENDER).tobytes(), values.tobytes()]
        )

    def decode(self, frame: bytes, senders: list[int]) -> tuple[int, Mail] | None:
        """Return the round and the mail, or None unless the frame is from just these senders."""
        if len(frame) != self.size(len(senders)):
            return None
        run, round = HEADER.unpack_from(frame)
        named = np.frombuffer(frame, SENDER, len(senders), HEADER.size)
        if run != self.run or named.tolist() != senders:
            return None
        values = np.frombuffer(
            frame, self.dtype.newbyteorder("<"), offset=HEADER.size + named.nbytes
        )
        rows = torch.from_numpy(values.astype(self.dtype)).view(len(senders), self.width)
        return round, Mail(np.array(senders), rows)
