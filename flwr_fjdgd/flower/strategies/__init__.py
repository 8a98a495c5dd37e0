"""The strategies for Flower's two APIs."""
