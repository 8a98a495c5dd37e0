"""The summed losses and curvatures of a mixed-effects model's sites."""
