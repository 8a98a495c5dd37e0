"""Runs on Flower: the strategies and the mod, the server's side, and the nodes' side."""
