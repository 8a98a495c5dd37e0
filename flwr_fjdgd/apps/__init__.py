"""A user's Flower app as a `Learner`: its arrays, metrics, state and message formats."""
