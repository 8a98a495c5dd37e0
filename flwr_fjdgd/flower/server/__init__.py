"""The server's side of a run: a fleet of Flower's nodes, and the commands that it is sent."""
