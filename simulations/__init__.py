"""The paper's experiments, the attack grid, the FedAvg comparison and the benchmarks."""
