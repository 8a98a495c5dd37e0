"""A grid that calls a ClientApp in this process, so that faults can be staged exactly."""

import itertools
import threading
from copy import deepcopy
from types import SimpleNamespace

from flwr.app import Context, Error, Message, RecordDict

from flwr_fjdgd.flower.commands import Envelope, Step

try:
    from flwr.supercore.task_identity import TaskIdentity
except ImportError:  # Older releases of Flower make messages without it.
    TaskIdentity = SimpleNamespace()


class LocalGrid:
    run = SimpleNamespace(run_id=1)

    def __init__(self, app, folder, configs):
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = 1, 1, 1
        self.app, self.folder = app, folder
        self.contexts, self.silent, self.replies, self.traffic = {}, set(), {}, []
        self.before_push = lambda messages: None
        self._one_at_a_time = threading.Lock()
        self._numbers = itertools.count(1)
        self.nodes = [self.connect(config) for config in configs]

    def connect(self, config):
        node = next(self._numbers) * 7919 % 1009 + 2  # In no useful order, like Flower's.
        self.contexts[node] = Context(
            1, node, {"state-dir": str(self.folder), **config}, RecordDict(), {}
        )
        return node

    def get_node_ids(self):
        return list(self.contexts)

    def push_messages(self, messages):
        self.before_push(messages)
        for message in messages:
            message.metadata.__dict__["_message_id"] = key = str(next(self._numbers))
            node = message.metadata.dst_node_id
            if node in self.contexts and node not in self.silent:
                try:
                    with self._one_at_a_time:
                        self.replies[key] = self.app(deepcopy(message), self.contexts[node])
                except Exception as error:
                    self.replies[key] = Message(Error(0, repr(error)), reply_to=message)
            self.traffic.append((message, self.replies.get(key)))
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, keys):
        return [self.replies.pop(key) for key in reversed(keys) if key in self.replies]

    def send_and_receive(self, messages, timeout=None):
        return self.pull_messages(self.push_messages(list(messages)))


def round_of(message):
    """The round that a message begins on the relay, or else 0."""
    step = Envelope.read(message.content).find(Step)
    return step.round if step else 0
