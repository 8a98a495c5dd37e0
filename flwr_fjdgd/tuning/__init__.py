"""Tuning, training and judging a mixed-effects model from sums over the sites."""
