"""Flower apps for the tests. Flower is slow to start, so each tries several things in one run."""

import json
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from flwr_fjdgd import FJDGD, fjdgd_mod
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.model import Settings
from tests.problem import STEP, Problem
from tests.safety import sites

spy_server = ServerApp()
step_server = ServerApp()
step_client = ClientApp(mods=[fjdgd_mod])


class Spy:
    """Notes every array that goes to or comes from a node."""

    def __init__(self, grid):
        self.grid, self.seen = grid, []
        self.get_node_ids = grid.get_node_ids

    def note(self, node, direction, message):
        for name, record in message.content.array_records.items():
            arrays = (array for array in record.values() if array.stype != "raw")
            self.seen += [[node, direction, name, array.numpy().tolist()] for array in arrays]

    def push_messages(self, messages):
        for message in messages:
            self.note(message.metadata.dst_node_id, "to", message)
        return self.grid.push_messages(messages)

    def pull_messages(self, keys):
        replies = list(self.grid.pull_messages(keys))
        for reply in replies:
            self.note(reply.metadata.src_node_id, "from", reply)
        return replies


@contextmanager
def recorded(results, name):
    """A case that fails gives its traceback, and the others still run."""
    try:
        yield
    except Exception:
        results[name] = {"error": traceback.format_exc()}


@spy_server.main()
def run_each_case(grid, context):
    folder, results = Path(context.run_config["result"]).parent, {}
    for name, case in json.loads(context.run_config["cases"]).items():
        spy = Spy(grid)
        with recorded(results, name):
            settings = prepare(Settings.parse(case))
            run = run_task(settings, RunFolder(folder / name, False), spy, lambda *_: True)
            results[name] = {"models": run.models["weight"][:, 0].tolist(), "seen": spy.seen}
    (folder / "result").write_text(json.dumps(results))


@step_client.train()
def one_gradient_step(message, context):
    problem, agent = Problem(), context.node_config["partition-id"]
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    weights -= STEP * problem.gradient([weights] * 6)[agent]
    metrics = MetricRecord({"num-examples": len(problem.labels[agent])})
    return Message(
        RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics}), reply_to=message
    )


@step_server.main()
def run_each_strategy(grid, context):
    results = {}
    for name, case in json.loads(context.run_config["cases"]).items():
        strategy = FJDGD(**case)
        result = strategy.start(grid, ArrayRecord([np.zeros(3)]), num_rounds=5)
        models = [arrays["0"].numpy().tolist() for arrays in strategy.models.values()]
        results[name] = {"models": models, "rounds": sorted(result.train_metrics_clientapp)}
    Path(context.run_config["result"]).write_text(json.dumps(results))


SHIFTS = [0, 1] * 3
grouped_client = sites.app_on(SHIFTS, Counter())
grouped_server = ServerApp()


@grouped_server.main()
def run_the_preset(grid, context):
    results = {}
    for name, case in json.loads(context.run_config["cases"]).items():
        strategy = FJDGD(preset="recommended", min_available_nodes=6, **case)
        strategy.start(grid, ArrayRecord([np.zeros((sites.WIDTH, sites.CLASSES))]), 18)
        results[name] = [arrays["0"].numpy().tolist() for arrays in strategy.models.values()]
    Path(context.run_config["result"]).write_text(json.dumps(results))
