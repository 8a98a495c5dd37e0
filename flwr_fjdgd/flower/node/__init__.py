"""A node's side of a run: it carries out the server's commands, within its owner's limits."""
