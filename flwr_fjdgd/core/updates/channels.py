"""Packing a message's channels, its named tensors, into one row for each agent."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from flwr_fjdgd.core.learning.layout import Layout
from flwr_fjdgd.core.learning.learner import Learner
from flwr_fjdgd.core.updates.rules import Message, Rule
from flwr_fjdgd.errors import InputError


class MessageRows(NamedTuple):
    """A block's messages, a row for each agent: `public` columns to send and `private` to keep."""

    public: Tensor  # What is sent.
    private: dict[str, Tensor | None]  # Each channel's columns for the private tensors.


class Channels:
    """Packs a rule's channels side by side into the rows that are sent, and unpacks their mix."""

    def __init__(
        self, rule: Rule, layout: Layout, agents: int = 1, has_count: bool = False
    ) -> None:
        """Compute the columns that each of the rule's channels, or named tensors, takes in a row.

        With `has_count`, an extra last column holds each agent's number of examples.
        """
        self.has_count = has_count
        self._rule = type(rule).__name__
        self._full = {name: rule.widths.get(name, layout.size) for name in rule.channels}
        self._shapes = {name: (agents, width) for name, width in self._full.items()}
        self.widths = {name: rule.widths.get(name, layout.public_size) for name in rule.channels}
        self.width = sum(self.widths.values()) + has_count
        self.model_width = next(iter(self.widths.values()), 0)
        self._is_plain = len(self.widths) == 1 and self.widths == self._full and not has_count

    def join(self, message: Message, like: Tensor, learner: Learner) -> MessageRows:
        """Concatenate a message's channels into one row for each agent, with private columns apart.

        Raise `InputError` if the channels' names or shapes are not those that the rule declares.
        """
        shapes = {name: rows.shape for name, rows in message.items()}
        if shapes != self._shapes:
            sent = {name: tuple(shape) for name, shape in shapes.items()}
            raise InputError(
                f"{self._rule} sent {sent}, but declares {self._shapes}. List each tensor that it "
                "sends in its channels, and those of another width than the model in its widths."
            )
        if self._is_plain:
            return MessageRows(next(iter(message.values())), {})
        parts = [message[name][:, :width].to(like) for name, width in self.widths.items()]
        parts += [like.new_tensor(learner.examples)[:, None]] if self.has_count else []
        private: dict[str, Tensor | None] = {
            name: message[name][:, width:]
            for name, width in self.widths.items()
            if width < self._full[name]
        }
        return MessageRows(torch.cat([like[:, :0], *parts], dim=1), private)

    def split(self, mixed: Tensor, private: Mapping[str, Tensor | None]) -> Message:
        """Unpack mixed rows into channels, and append each one's unmixed `private` columns."""
        if self._is_plain:
            return dict.fromkeys(self.widths, mixed)
        parts = mixed.split([*self.widths.values(), int(self.has_count)], dim=1)[:-1]
        return {
            name: part if (own := private.get(name)) is None else torch.cat([part, own], dim=1)
            for name, part in zip(self.widths, parts, strict=True)
        }

    def as_message(self, models: Tensor) -> Tensor:
        """Return rows with these models in the first channel, and zeros in any other."""
        first, rest = models[:, : self.model_width], sum(self.widths.values()) - self.model_width
        return pad(first, (0, rest)) if rest else first

    def as_row(self, models: Tensor) -> Tensor:
        """Return `models` padded with zeros to the full width of a message as it is sent.

        Unlike `as_message`, this includes the column for the number of examples, if there is one.
        """
        return pad(self.as_message(models), (0, int(self.has_count)))
