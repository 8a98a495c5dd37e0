"""The server's view of an app's model: which arrays it has, and the mean of the shared ones."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord

from flwr_fjdgd.apps.arrays import Flattener, read_arrays, write_arrays
from flwr_fjdgd.apps.records import Spec
from flwr_fjdgd.clients.parts.derived import channels_of, codec_of
from flwr_fjdgd.core.learning.capabilities import APP_CAPABILITIES
from flwr_fjdgd.flower.commands import EXTREMES, MESSAGES
from flwr_fjdgd.flower.server.members import Answer
from flwr_fjdgd.flower.server.saved_state import SavedState
from flwr_fjdgd.flower.server.session import Session
from flwr_fjdgd.runs.summarizing import message_bytes
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.settings.presets import MOST_NEIGHBORS


class SharedModel:
    """The server's record of an app's arrays, and the mean of the models that agents share.

    No agent receives the mean. It takes the place of FedAvg's global model, for the app to report.
    """

    def __init__(self, session: Session, saved: SavedState) -> None:
        self.session, self.saved = session, saved
        self.message_bytes = 0
        self._flattener: Flattener | None = None

    def settle(self, spec: Spec) -> None:
        """Fix the model's keys, shapes and dtypes, and so the size and encoding of a message."""
        session, settings = self.session, self.session.plan.settings
        self.saved.spec = session.setup.spec = spec
        self._flattener = Flattener(spec, settings.private_keys)
        channels = channels_of(settings, self._flattener.layout, 1, APP_CAPABILITIES)
        dtype = getattr(torch, self._flattener.dtype.name)
        session.expect_messages(channels.width, dtype, channels.has_count)
        self.message_bytes = message_bytes(session.codec, channels.width, dtype.itemsize)

    def agree_on_arrays(self, answers: list[Answer]) -> None:
        """Settle the model's arrays by a plurality vote over what the nodes' training returned.

        A node with other arrays must start over.
        """
        session = self.session
        private = session.plan.settings.private_keys
        proposals = [(a, Flattener(spec, private)) for a in answers if (spec := a.trained.spec)]
        if proposals and not self._flattener:
            voters = [pair for pair in proposals if not pair[0].reply.problem] or proposals
            votes = Counter(flattener.shared_shapes for _, flattener in voters)
            initial = {(k, v.shape) for k, v in read_arrays(self.saved.unshared).items()}
            shapes = max(votes, key=lambda each: (votes[each], initial.issuperset(each)))
            answer, flattener = next(pair for pair in voters if pair[1].shared_shapes == shapes)
            self.settle(flattener.spec)
            self.saved.unshared = _unshared(flattener, self.saved.unshared, answer)
        for answer, flattener in proposals:
            if answer.member.agent in session.have_trained:
                session.note(f"Node {answer.member.name!r} has no saved state, and starts over.")
            if self._flattener and flattener.shared_shapes != self._flattener.shared_shapes:
                answer.reply.problem = "its arrays differ from the other nodes' in keys or shapes"
                session.note(f"Node {answer.member.name!r} could not train: {answer.reply.problem}")
                answer.content.pop(MESSAGES, None)
                answer.member.has_setup = False

    def mean(self, weights: Mapping[int, float] | None = None) -> ArrayRecord | None:
        """Return the mean of the models that honest agents last sent, or None if there are none.

        `weights` maps agents to weights. If given, it selects the agents to average instead.
        """
        plan, last_messages, flattener = (
            self.session.plan,
            self.session.last_messages,
            self._flattener,
        )
        is_counted = weights is None and plan.settings.weighting == "examples"
        is_counted &= not plan.rule.needs_server  # If so, a message ends with its example count.
        if weights is None:
            weights = dict.fromkeys(plan.honest_among(np.arange(len(plan.names))).tolist(), 1.0)
        if not (flattener and self.session.width and weights.keys() & last_messages.keys()):
            return None
        rows = ((last_messages.row(agent), weights[agent]) for agent in sorted(weights))
        return self._mean(
            flattener,
            ((row, float(row[-1]) if is_counted else w) for row, w in rows if row is not None),
        )

    def mean_of(self, models: Iterable[tuple[ArrayRecord, float]]) -> ArrayRecord | None:
        """Return the weighted mean of whole models, for when the server has seen no message."""
        if not ((pairs := list(models)) and (flattener := self._flattener)):
            return None
        each = (flattener.completed(read_arrays(model), {}) for model, _ in pairs)
        masks = read_arrays(self.saved.unshared)
        rows = (flattener.row(a, flattener.kept(a, a, masks))[0].numpy() for a in each)
        return self._mean(flattener, zip(rows, (weight for _, weight in pairs), strict=True))

    def is_close(self, one: ArrayRecord, other: ArrayRecord) -> bool:
        return bool(
            self._flattener and self._flattener.is_close(read_arrays(one), read_arrays(other))
        )

    def _mean(self, flattener: Flattener, rows: Iterable[tuple[Any, float]]) -> ArrayRecord:
        return write_arrays(flattener.mean(rows, read_arrays(self.saved.unshared)))


def affordable_degree(settings: Settings, initial: ArrayRecord) -> int:
    """Return the largest degree at which an agent sends no more than FedAvg's two model copies.

    It lies between 2 and `MOST_NEIGHBORS`, and is lower for a model that is tiny, in half precision
    or sent without compression.
    """
    arrays = read_arrays(initial)
    flattener = Flattener.of(arrays, arrays, settings.private_keys)
    if not flattener.layout.public_size:  # The model is not known yet.
        return MOST_NEIGHBORS
    channels = channels_of(settings, flattener.layout, 1, APP_CAPABILITIES)
    dtype = getattr(torch, flattener.dtype.name)
    codec = codec_of(settings, channels.width, dtype, channels.has_count)
    size = message_bytes(codec, channels.width, dtype.itemsize)
    budget = 2 * sum(array.nbytes for array in arrays.values())
    return int(np.clip(budget // max(size, 1), 2, MOST_NEIGHBORS))


def _unshared(flattener: Flattener, initial: ArrayRecord, answer: Answer) -> ArrayRecord:
    """Return the model's values that agents never send, to complete the server's mean model.

    They are the unshared arrays of `initial`, and the extreme entries (such as −∞) in `answer`.
    """
    public = flattener.layout.public_keys
    own = {key: array for key, array in initial.items() if key not in public}
    return ArrayRecord(own | dict(answer.content.array_records.get(EXTREMES, {})))
