"""The names that the settings choose among. `clients/parts/catalog.py` gives them their meaning."""

SERVER_ALGORITHMS = (
    *("fedavg", "fedavg-finetune", "fedper", "ditto", "fedmedian", "fedtrimmedavg", "multikrum"),
    "app",
)
ALGORITHMS = (
    *("fj-dgd-2", "fj-dgd-1", "fj-dgd-naive", "dgd", "atc", "exact-diffusion"),
    *("gradient-tracking", "mixed-effects", "local", *SERVER_ALGORITHMS),
)
DEFENSES = (
    *("none", "auto", "bounded-confidence", "clipping", "trimmed-mean", "median"),
    *("cs-plus", "nna", "balance"),
)
ATTACKS = (
    *("none", "noise", "sign-flip", "label-flip", "alie"),
    *("ipm", "dissensus", "non-finite", "adaptive"),
    *("zeros", "constant", "scaling", "permute-classes", "mimic", "backdoor"),
    *("searched-alie", "searched-ipm", "searched-dissensus", "spectral"),
    *("stealth", "stealth-rotation", "stealth-one-class"),
)
LABEL_ATTACKS = ("label-flip", "adaptive", "backdoor", "stealth", "stealth-one-class")
SYNTHETIC = ("synthetic", "synthetic-2d")
IMAGES = ("mnist", "fashion-mnist", "cifar10")
MODELS = ("logistic", "mlp", "cnn")
TOPOLOGIES = (
    *("ring", "circulant", "geometric", "complete"),
    *("star", "grid", "erdos-renyi", "small-world", "expander"),
)
MAX_AGENTS = 100_000
