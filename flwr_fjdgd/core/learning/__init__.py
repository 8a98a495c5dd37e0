"""What a round knows of the data and the model: the `Learner` and its layout."""
