"""The paper's two generators. Each returns one agent's features and its labels, 0 or 1."""

import numpy as np

from flwr_fjdgd.core.graphs.network import Floats, Indices

FEATURES = 15
LABEL_NOISE = 0.1  # A deviation: the paper's variance is 0.01.


def heterogeneous(random: np.random.Generator, samples: int) -> tuple[Floats, Indices]:
    """Example 1: each agent has its own feature distribution and its own true classifier."""
    model_mean, feature_mean = random.standard_normal(2)
    weights = random.normal(model_mean, 1, (2, FEATURES))
    offsets = random.normal(model_mean, 1, 2)
    center = random.normal(feature_mean, 1, FEATURES)
    variances = np.arange(1, FEATURES + 1) ** -1.2
    features = random.normal(center, np.sqrt(variances), (samples, FEATURES))
    return features, (features @ weights.T + offsets).argmax(axis=1)


def tilts(agents: int, heterogeneity: float) -> Floats:
    """Example 2's θᵢ, evenly spaced on [−θ, θ]."""
    return np.linspace(-heterogeneity, heterogeneity, agents)


def tilted(random: np.random.Generator, samples: int, tilt: float) -> tuple[Floats, Indices]:
    """Example 2: the true vector is [1, θᵢ], and its positive side gets the lesser label."""
    features = random.standard_normal((samples, 2))
    margins = features @ [1, tilt] + random.normal(0, LABEL_NOISE, samples)
    return features, (margins < 0).astype(np.int64)
