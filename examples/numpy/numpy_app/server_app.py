"""Four agents in a line, with the recommended setting."""

import networkx as nx
import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd import FJDGD

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["num-rounds"])
    strategy = FJDGD(topology=nx.path_graph(4), preset="recommended")
    strategy.start(grid, ArrayRecord([np.zeros(3), np.zeros(())]), num_rounds=rounds)

    for agent, metrics in strategy.evaluate_metrics[rounds].items():
        weights, _ = strategy.models[agent].to_numpy_ndarrays()
        error = metrics["rmse"]
        print(f"agent {agent}: weights {weights.round(2)}, RMSE {error:.3f}")
