"""Graphs from files: edge lists, adjacency matrices and GraphML."""
