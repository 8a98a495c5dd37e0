"""Honest and adversarial clients, and the node that hosts them."""
