"""Data sets, and their partitioning into agents and batches."""
