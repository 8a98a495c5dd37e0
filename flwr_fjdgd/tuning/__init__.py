"""Tuning, training and evaluating a mixed-effects model from sums over the sites."""
