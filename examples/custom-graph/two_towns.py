"""Two close-knit towns joined by one road, where the agents at its ends are the least stubborn."""

import networkx as nx

from flwr_fjdgd import simulate

graph = nx.barbell_graph(5, 0)
stubbornness = [0.1 if agent in (4, 5) else 0.5 for agent in graph]
run = simulate(topology=graph, stubbornness=stubbornness)

for row in run.metrics[-len(graph) :]:
    local, overall = row["local-test-accuracy"], row["global-test-accuracy"]
    print(f"agent {row['agent']}: local {local:.2f}, global {overall:.2f}")
