"""Compiled training steps for large linear models and MLPs."""
