"""A trial: one run of an unchanged Flower app, under its own strategy or one of our algorithms."""
