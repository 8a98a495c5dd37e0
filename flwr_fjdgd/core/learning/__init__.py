"""The interface between a round and the data and model: the `Learner` and its `Layout`."""
