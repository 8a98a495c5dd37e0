"""An app whose nodes each have a thread, so that they can wait for each other on links."""

import ast
import logging
import threading
from copy import deepcopy

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, Error, Message, RecordDict
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerAppComponents, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import ServerApp

from flwr_fjdgd import FJDGD, LegacyFJDGD
from tests.flower.linked_app import NODES, WIDTH, Calls, newer_app, older_app
from tests.flower.local_grid import LocalGrid


class ThreadedGrid(LocalGrid):
    """Its nodes work at the same time, each on one message after another."""

    def __init__(self, app, folder, configs):
        super().__init__(app, folder, configs)
        self.locks = {node: threading.Lock() for node in self.nodes}
        self.threads = {}

    def push_messages(self, messages):
        for message in messages:
            message.metadata.__dict__["_message_id"] = str(next(self._numbers))
            thread = threading.Thread(target=self.serve, args=(deepcopy(message),), daemon=True)
            self.threads[message.metadata.message_id] = thread
            thread.start()
        return [message.metadata.message_id for message in messages]

    def serve(self, message):
        with self.locks[node := message.metadata.dst_node_id]:
            try:
                reply = self.app(message, self.contexts[node])
            except Exception as error:
                logging.exception("A node has failed.")
                reply = Message(Error(0, repr(error)), reply_to=message)
        self.traffic.append((message, deepcopy(reply)))
        self.replies[message.metadata.message_id] = reply

    def send_and_receive(self, messages, timeout=None):
        keys = self.push_messages(list(messages))
        for key in keys:
            self.threads[key].join()
        return self.pull_messages(keys)


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Run the app on one of Flower's APIs, and return its strategy."""
    parse, lock = ast.parse, threading.RLock()

    def parse_alone(*arguments, **options):  # NumPy's reader calls it. Threads can break it.
        with lock:
            return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", parse_alone)

    def run(api="newer", rounds=12, configs=(), calls=None, kind=None, shares=True, **settings):
        calls, start = Calls() if calls is None else calls, [np.zeros(WIDTH)]
        own = [{"partition-id": n, "share-models": shares} for n in range(NODES)]
        own = [each | dict(configs).get(n, {}) for n, each in enumerate(own)]
        if api == "newer":
            strategy = (kind or FJDGD)(min_available_nodes=NODES, **settings)
            strategy.grid = ThreadedGrid(newer_app(calls), tmp_path / "nodes", own)
            strategy.result = strategy.start(strategy.grid, ArrayRecord(start), rounds)
        else:
            strategy = (kind or LegacyFJDGD)(
                min_available_clients=NODES,
                initial_parameters=ndarrays_to_parameters(start),
                on_fit_config_fn=lambda round: {"server-round": round},
                **{key.replace("_train", "_fit"): value for key, value in settings.items()},
            )
            strategy.grid = grid = ThreadedGrid(older_app(calls), tmp_path / "nodes", own)
            context, config = Context(1, 0, {}, RecordDict(), {}), ServerConfig(num_rounds=rounds)
            if api == "workflow":
                DefaultWorkflow()(grid, LegacyContext(context, config, strategy))
            else:
                parts = ServerAppComponents(strategy=strategy, config=config)
                ServerApp(server_fn=lambda _: parts)(grid, context)
        strategy.calls = calls
        return strategy

    return run
