"""Models and losses, and their gradients for many agents at once."""
