"""The strategy, the mod and the built-in Flower app."""
