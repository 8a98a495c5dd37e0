"""The graph of agents: its shapes, its weights, who takes part, and the theory."""
