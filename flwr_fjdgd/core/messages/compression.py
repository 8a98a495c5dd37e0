"""Compressed messages with error feedback (CHOCO: Koloskova, Stich and Jaggi, ICML 2019).

An agent's neighbors keep a public copy x̂ of its message x. It sends q = Q(x − x̂), everyone adds q
to x̂, and its mix is x + Σ wᵢⱼ(x̂ⱼ − x̂ᵢ). What Q leaves out stays in x − x̂, and goes out later.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.graphs.graph import Indices, Mask
from flwr_fjdgd.core.mixing.inbox import Bytes, Messages, is_valid_norm, norms
from flwr_fjdgd.core.state import select

VALUES_PER_SCALE = 64  # This many numbers share a scale, which takes two bytes.
TAG = np.dtype("<u4")


def tag_of(row: Tensor) -> int:
    """Return a copy's tag: a checksum by which sender and receiver compare their copies."""
    return zlib.crc32(row.contiguous().numpy(force=True).data)


class Codec:
    """The base of quantizers, which encode the change from a public copy to a message as bytes.

    An encoded change holds the tag of the copy that it applies to, the unquantized columns, a scale
    for each block of `VALUES_PER_SCALE` numbers, and a level for each quantized number.
    """

    bits: int

    def __init__(self, width: int, dtype: torch.dtype, exact: int = 0) -> None:
        """Lay out the bytes of an encoded message with `width` columns of type `dtype`.

        The last `exact` columns are not quantized.
        """
        self.width, self.dtype, self._rounded = width, dtype, width - exact
        self._blocks = math.ceil(self._rounded / VALUES_PER_SCALE)
        levels = math.ceil(self._rounded * self.bits / 8)
        self._ends = np.cumsum([TAG.itemsize, exact * dtype.itemsize, 2 * self._blocks, levels])
        self.size = int(self._ends[-1])

    def scales(self, blocks: Tensor) -> Tensor:
        raise NotImplementedError

    def pack_levels(self, blocks: Tensor, scales: Tensor) -> Bytes:
        raise NotImplementedError

    def unpack_levels(self, packed: Bytes) -> Tensor:
        raise NotImplementedError

    def changes(self, copies: Tensor, rows: Tensor) -> Bytes:
        """Encode q = Q(x − x̂) for messages x and their copies x̂, as bytes [agents, size]."""
        rest = (rows - _finite(copies)).cpu()
        blocks = self._in_blocks(rest[:, : self._rounded])
        scales = self.scales(blocks).bfloat16()
        tags = np.array([[tag_of(row)] for row in copies], TAG).view(np.uint8)
        parts = [tags, _as_bytes(rest[:, self._rounded :]), _as_bytes(scales)]
        parts.append(self.pack_levels(blocks, scales.to(blocks)[..., None]))
        return np.concatenate(parts, axis=1)[:, : self.size]

    def apply(self, copies: Tensor, changes: Bytes) -> Tensor:
        """Decode the changes q, and return the updated copies x̂ + q."""
        _, exact, scales, levels = np.split(changes, self._ends[:-1], axis=1)
        blocks = self._in_blocks(self.unpack_levels(levels)[:, : self._rounded]).to(self.dtype)
        blocks *= _as_numbers(scales, torch.bfloat16).to(blocks)[..., None]
        rest = blocks.flatten(1)[:, : self._rounded]
        if exact.size:
            rest = torch.cat([rest, _as_numbers(exact, self.dtype)], dim=1)
        return _finite(copies) + rest.to(copies)

    def _in_blocks(self, rows: Tensor) -> Tensor:
        return pad(rows, (0, -self._rounded % VALUES_PER_SCALE)).unflatten(
            1, (self._blocks, VALUES_PER_SCALE)
        )


class Int8(Codec):
    """8-bit quantization: round each number to a multiple of 1/127 of its block's top magnitude."""

    bits = 8

    def scales(self, blocks: Tensor) -> Tensor:
        return blocks.abs().amax(dim=2) / 127

    def pack_levels(self, blocks: Tensor, scales: Tensor) -> Bytes:
        levels = (blocks / scales).nan_to_num_(0).round_().clamp_(-127, 127)
        return _as_bytes(levels.flatten(1).to(torch.int8))

    def unpack_levels(self, packed: Bytes) -> Tensor:
        return _as_numbers(packed, torch.int8)


class Sign(Codec):
    """1-bit quantization: send each number's sign, scaled by the mean magnitude in its block."""

    bits = 1

    def scales(self, blocks: Tensor) -> Tensor:
        filled = (self._rounded - VALUES_PER_SCALE * torch.arange(self._blocks)).clamp(
            max=VALUES_PER_SCALE
        )
        return blocks.abs().sum(dim=2) / filled

    def pack_levels(self, blocks: Tensor, scales: Tensor) -> Bytes:
        return np.packbits(blocks.flatten(1).numpy() > 0, axis=1)

    def unpack_levels(self, packed: Bytes) -> Tensor:
        return torch.from_numpy(2 * np.unpackbits(packed, axis=1).view(np.int8) - 1)


class Encoder:
    """The base of encoders, which compress outgoing messages. This base sends them unchanged."""

    codec: Codec | None = None
    state: "Compressor.State | None" = None

    def encode(self, messages: Messages, absent: Mask | None) -> None:
        """Encode one exchange's messages, and keep the result for `sent`."""

    def restart(self, rows: Tensor) -> None:
        """Reset the agents' public copies to `rows`."""

    def restored(self, mixed: Tensor, sent: Tensor, true: Tensor) -> Tensor:
        """Return the mix with each agent's own encoding error, `true` − `sent`, added back."""
        return mixed if sent is true else (true - sent).add_(mixed)

    def sent(self, messages: Messages) -> Messages:
        """Return the messages in `messages` as the neighbors decode them."""
        return messages


class Compressor(Encoder):
    """An encoder that sends quantized changes to each agent's public copy, with error feedback."""

    class State(NamedTuple):
        copies: Tensor
        changes: Bytes  # Each agent's latest encoded change.

    codec: Codec
    state: State

    def __init__(
        self,
        codec: Codec,
        start: Tensor,
        variances: Tensor | None = None,
        counts: Indices | int = 1,
    ) -> None:
        """Set the agents' public copies, their messages as neighbors decode them, to `start`.

        `variances` marks the columns that must stay positive, and `counts` is the number of
        messages that each agent mixes.
        """
        self.codec = codec
        self._variances = [] if variances is None else variances.nonzero()[:, 0].tolist()
        self._own_share = start.new_tensor(1 / counts).reshape(-1, 1)
        self.state = self.State(start, np.zeros((len(start), codec.size), np.uint8))

    def restart(self, rows: Tensor) -> None:
        self.state = self.state._replace(copies=rows)

    def encode(self, messages: Messages, absent: Mask | None) -> None:
        if messages.targets is None:  # An attack that aims at each agent is not bound by the codec.
            changes = self.codec.changes(self.state.copies, messages.values)
            after = self.State(self.codec.apply(self.state.copies, changes), changes)
            self.state = select(absent, self.state, after)

    def restored(self, mixed: Tensor, sent: Tensor, true: Tensor) -> Tensor:
        """Return the mix with the encoding error added back, and with variances kept positive.

        A variance is floored at the agent's own share of it, which an exact mix would keep.
        """
        mixed = super().restored(mixed, sent, true)
        if at := self._variances:
            least = torch.where(true[:, at] > 0, self._own_share * true[:, at], -torch.inf)
            mixed[:, at] = mixed[:, at].maximum(least)
        return mixed

    def sent(self, messages: Messages) -> Messages:
        copies, changes = self.state
        return (
            Messages(messages.senders, copies, changes=changes)
            if messages.targets is None
            else messages
        )


def _finite(copies: Tensor) -> Tensor:
    """Return `copies` with zeros for each row that is not finite or has a huge norm.

    Such a row would never recover.
    """
    is_good = is_valid_norm(norms(copies))
    return copies if is_good.all() else select(is_good, copies, torch.zeros_like(copies))


def _as_bytes(values: Tensor) -> Bytes:
    copy = torch.empty(values.shape, dtype=values.dtype).copy_(values)  # With plain strides.
    return copy.view(torch.uint8).numpy()


def _as_numbers(packed: Bytes, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(packed.flatten()).view(dtype).view(len(packed), -1)
