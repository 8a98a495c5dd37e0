"""Data sets, and dealing their samples to agents and batches."""
