"""The graph of agents: topologies, mixing weights, participation and convergence theory."""
