"""An app's rounds on links, with the evaluation that Flower's messages ask for on the relay."""

import warnings
from collections.abc import Callable, Sequence

from flwr.app import MessageType, RecordDict

from flwr_fjdgd.apps.calls import AppCalls
from flwr_fjdgd.apps.learner import AppLearner
from flwr_fjdgd.apps.rounds import TEST, Call, Calls
from flwr_fjdgd.clients.node import Node
from flwr_fjdgd.core.mixing.inbox import Messages
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.flower.connection import NO_FUNCTION, last_line
from flwr_fjdgd.links.transport import PeerCarrier


class EvaluatingCarrier(PeerCarrier):
    """A carrier that lets the defense test each round's messages, and evaluates after the round.

    The last round is left to the server's own evaluate message.
    """

    def __init__(
        self,
        carrier: PeerCarrier,
        learner: AppLearner,
        requests: Calls,
        calls_for: Callable[[str, RecordDict], AppCalls],
        evaluate: Callable[[AppCalls], RecordDict],
    ) -> None:
        """Wrap `carrier`. `calls_for` takes the type and the content of one of the `requests`."""
        self.carrier, self.learner = carrier, learner
        self._calls_for, self._evaluate = calls_for, evaluate
        self._requests = {
            call.round: (call.kind, content)
            for call, content in requests.items()
            if not call.kind.startswith(MessageType.TRAIN)
        }
        self._due: tuple[int, AppCalls] | None = None
        self._errors: set[str] = set()
        self.replies: dict[Call, RecordDict] = {}

    def goes_on(self) -> bool:
        return self.carrier.goes_on()

    def next_round(self, node: Node, last: int) -> int:
        self.learner.test_with(None)
        if self._due:
            self._evaluate_round(*self._due)
            self._due = None
        return self.carrier.next_round(node, last)

    def carry(self, node: Node, messages: Sequence[Messages]) -> Sequence[Messages]:
        if node.exchange == node.exchanges and node.round in self._requests:
            kind, content = self._requests[node.round]
            calls = self._calls_for(MessageType.EVALUATE if kind == TEST else kind, content)
            self.learner.test_with(calls)
            self._due = None if kind == TEST else (node.round, calls)
        return self.carrier.carry(node, messages)

    def _evaluate_round(self, round: int, calls: AppCalls) -> None:
        try:
            self.replies[Call(round, MessageType.EVALUATE)] = self._evaluate(calls)
        except InputError:
            raise
        except Exception as error:  # The user's code can raise anything.
            text = last_line(f"{type(error).__name__}: {error}")
            if NO_FUNCTION in text:
                self._requests = {}
            elif len(self._errors) < 3 and text not in self._errors:
                self._errors.add(text)
                warnings.warn(f"A node could not evaluate: {text}", stacklevel=1)
