"""Times decent-bench's DGD. The benchmark runs this in decent-bench's own environment.

Its arguments are an .npz file of samples, the regularization and the step. For each number of
rounds on its input, it runs that many on a ring and prints a round's seconds and agent 0's model.
"""

import json
import sys
import time

import networkx as nx
import numpy as np
from decent_array import Array
from decent_array.interoperability import set_backend, to_numpy
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import DGD
from decent_bench.costs import L2RegularizerCost, LogisticRegressionCost
from decent_bench.networks import P2PNetwork


def build_agent(features: np.ndarray, labels: np.ndarray, regularization: float) -> Agent:
    samples = [
        (Array(row), Array(np.array([label]))) for row, label in zip(features, labels, strict=True)
    ]
    cost = LogisticRegressionCost(samples) + 2 * regularization * L2RegularizerCost(
        features.shape[1:]
    )
    return Agent(cost, state_snapshot_period=10**9)


if __name__ == "__main__":
    set_backend("numpy")
    problem, (regularization, step_size) = np.load(sys.argv[1]), map(float, sys.argv[2:])
    size = problem["agent"].max() + 1
    for line in sys.stdin:
        shards = zip(np.split(problem["x"], size), np.split(problem["label"], size), strict=True)
        agents = [build_agent(*shard, regularization) for shard in shards]
        network = P2PNetwork(nx.cycle_graph(len(agents)), agents)
        ticks: list[float] = []
        DGD(step_size=step_size).run(
            network,
            int(line),
            progress_callback=lambda _, ticks=ticks: ticks.append(time.perf_counter()),
        )
        seconds = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
        print(json.dumps([seconds, to_numpy(agents[0].x).tolist()]), flush=True)
