"""Measurements of ordinary Flower apps under `FJDGD`."""
