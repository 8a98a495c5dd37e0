"""Scores of models on their own agents' data and on everyone's."""
