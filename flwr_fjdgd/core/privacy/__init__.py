"""Differential privacy: the accountant, and secret randomness."""
