"""The paper's experiments, the attack grid and the FedAvg comparison."""
