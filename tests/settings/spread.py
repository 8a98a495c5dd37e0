"""A spread of settings for property-based tests: each with a value that is not its default."""

from hypothesis import strategies as st

from flwr_fjdgd.settings.choices import ALGORITHMS

# For apps and built-in tasks alike.
COMMON = {
    "preset": ["recommended"],
    "stubbornness": [0.0, 0.6, "by-peers"],
    "tie": [0.3],
    "correction": [0.4],
    "gossip_steps": [2],
    "weighting": ["examples"],
    "order": ["train-first", "mix-first"],
    "finetune_rounds": [2],
    "topology": ["star", "circulant", "geometric"],
    "topology_degree": [2],
    "topology_radius": [0.9],
    "attack": ["noise", "sign-flip", "alie", "dissensus", "none"],
    "num_attackers": [1],
    "attack_from_round": [2],
    "attack_eta": [1.0],
    "attack_strength": [0.5],
    "defense": ["auto", "trimmed-mean", "none"],
    "trim": [0.4],
    "max_norm": [3.0],
    "known_attackers": ["2"],
    "known_from_round": [2],
    "stubbornness_after": [0.1],
    "update_noise": [0.01],
    "compression": ["int8"],
    "drop_rate": [0.3, 0.0],
}
OF_TASKS = COMMON | {
    "stubbornness": [*COMMON["stubbornness"], "auto"],
    "attack": [*COMMON["attack"], "label-flip"],
    "step_size": [0.02],
    "blend": ["probabilities"],
    "early_stopping": [True],
    "stopping_window": [1],
    "stopping_patience": [0],
    "ditto_strength": [2.0],
    "slope_tie": [1.0],
    "dataset": ["synthetic-2d"],
    "heterogeneity": [0.2],
    "target": ["number"],
    "label_column": ["other"],
    "model": ["mlp"],
    "bias": [True],
    "hidden_units": [3],
    "batch_size": [8],
    "local_epochs": [1, 2],
    "momentum": [0.5],
    "clip_norm": [0.1],
    "neighbor_timeout": [1.0],
    "metric": ["auc"],
}
TASK_ALGORITHMS = sorted(ALGORITHMS.keys() - {"app", "mixed-effects"})
TINY = {"num_agents": 5, "num_rounds": 3, "samples_per_agent": 30, "test_fraction": 0.4}


@st.composite
def some_of(draw, values, most):
    """Up to `most` settings. An attack mostly comes with an attacker, or it would do nothing."""
    names = draw(st.lists(st.sampled_from(sorted(values)), max_size=most, unique=True))
    attack = {"attack": draw(st.sampled_from(values["attack"])), "num_attackers": 1}
    chosen = {name: draw(st.sampled_from(values[name])) for name in names}
    return (attack if draw(st.booleans()) else {}) | chosen
