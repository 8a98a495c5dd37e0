"""The paper's two synthetic data sets. A generator returns an agent's features and 0/1 labels."""

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats, Indices

FEATURES = 15
LABEL_NOISE = 0.1  # A standard deviation: the paper's variance is 0.01.


def draw_heterogeneous(random: np.random.Generator, samples: int) -> tuple[Floats, Indices]:
    """Draw one agent's (features, labels), from its own random distribution and linear classifier.

    This is Example 1 of the FJ-DGD paper.
    """
    model_mean, feature_mean = random.standard_normal(2)
    weights = random.normal(model_mean, 1, (2, FEATURES))
    offsets = random.normal(model_mean, 1, 2)
    center = random.normal(feature_mean, 1, FEATURES)
    variances = np.arange(1, FEATURES + 1) ** -1.2
    features = random.normal(center, np.sqrt(variances), (samples, FEATURES))
    return features, (features @ weights.T + offsets).argmax(axis=1)


def boundary_tilts(agents: int, heterogeneity: float) -> Floats:
    """Return each agent's tilt θᵢ of the true decision boundary, evenly spaced on ±`heterogeneity`.

    This is for Example 2 of the FJ-DGD paper.
    """
    return np.linspace(-heterogeneity, heterogeneity, agents)


def draw_tilted(random: np.random.Generator, samples: int, tilt: float) -> tuple[Floats, Indices]:
    """Draw the paper's Example 2: 2-D features x, labeled 1 where x·[1, tilt] + noise < 0."""
    features = random.standard_normal((samples, 2))
    margins = features @ [1, tilt] + random.normal(0, LABEL_NOISE, samples)
    return features, (margins < 0).astype(np.int64)
