"""The catalog: the names that the settings choose among, and the class behind each part's name.

Classes are given as text and imported on first use, so that this module does not load torch.
"""

from typing import NamedTuple


class Part(NamedTuple):
    """An algorithm, a defense, an attack or a transport, as the classes that it is built from."""

    classes: tuple[str, ...]  # Each as module:Class, within this package.
    is_private: bool  # Whether data reaches its messages only through the learner's steps.


def _part(*classes: str) -> Part:
    """Return a part that `epsilon` refuses, as it does any that is not declared private."""
    return Part(classes, is_private=False)


def _private(*classes: str) -> Part:
    return Part(classes, is_private=True)


_RULES, _SERVER_RULES = "core.updates.rules", "core.updates.server_rules"
ALGORITHMS = {
    "fj-dgd-2": _private(f"{_RULES}:FJDGD2"),
    "fj-dgd-1": _part(f"{_RULES}:FJDGD1"),  # Its clean local model reaches the message.
    "fj-dgd-naive": _part(f"{_RULES}:NaiveFJDGD"),
    "dgd": _private(f"{_RULES}:DGD"),
    "atc": _private(f"{_RULES}:ATC"),
    "exact-diffusion": _private(f"{_RULES}:ExactDiffusion"),
    "gradient-tracking": _private(f"{_RULES}:GradientTracking"),
    "mixed-effects": _part("core.updates.mixed_effects:MixedEffects"),
    "local": _private(f"{_RULES}:Local"),
    "fedavg": _private(f"{_SERVER_RULES}:FedAvg"),
    "fedavg-finetune": _private(f"{_SERVER_RULES}:FineTunedFedAvg"),
    "fedper": _private(f"{_SERVER_RULES}:FedPer"),
    "ditto": _private(f"{_SERVER_RULES}:Ditto"),
    "fedmedian": _private(f"{_SERVER_RULES}:FedMedian"),
    "fedtrimmedavg": _private(f"{_SERVER_RULES}:FedTrimmedAvg"),
    "multikrum": _private(f"{_SERVER_RULES}:MultiKrum"),
    "app": _part(f"{_SERVER_RULES}:AsWritten"),
}

_AUTO, _RIVALS = "core.defense.auto_defense", "core.defense.rival_defenses"
_SCREENS, _AGGREGATORS = "core.defense.defenses", "core.mixing.aggregators"
_BY_OWN_MODEL = f"{_SCREENS}:TooFar", f"{_SCREENS}:PointsAgainstOwn"
DEFENSES = {
    "none": _private(),
    "auto": _private(  # Under epsilon the learner tests no model on its data.
        *(f"{_AUTO}:{screen}" for screen in ("BoundedPull", "StaysApart", "FailsOnOwnData")),
        f"{_SCREENS}:Outlier",
    ),
    "bounded-confidence": _private(*_BY_OWN_MODEL, f"{_SCREENS}:BoundedConfidence"),
    "clipping": _private(*_BY_OWN_MODEL, f"{_SCREENS}:Clipping"),
    "trimmed-mean": _private(*_BY_OWN_MODEL, f"{_AGGREGATORS}:TrimmedMean"),
    "median": _private(*_BY_OWN_MODEL, f"{_AGGREGATORS}:Median"),
    "cs-plus": _private(f"{_RIVALS}:CSPlus"),
    "nna": _private(f"{_RIVALS}:NearestNeighbors"),
    "balance": _private(f"{_RIVALS}:Balance"),
}

_ATTACKS, _SEARCHED = "clients.attacks", "clients.searched_attacks"
ATTACKS = {
    "none": _private("clients.adversarial:AdversarialClient"),
    "noise": _private(f"{_ATTACKS}:Noise"),
    "sign-flip": _private(f"{_ATTACKS}:SignFlip"),
    "label-flip": _private(f"{_ATTACKS}:LabelFlip"),
    "alie": _private(f"{_ATTACKS}:ALittleIsEnough"),
    "ipm": _private(f"{_ATTACKS}:InnerProductManipulation"),
    "dissensus": _private(f"{_ATTACKS}:Dissensus"),
    "non-finite": _private(f"{_ATTACKS}:NonFinite"),
    "adaptive": _private(f"{_ATTACKS}:Adaptive"),
    "zeros": _private(f"{_ATTACKS}:Zeros"),
    "constant": _private(f"{_ATTACKS}:Constant"),
    "scaling": _private(f"{_ATTACKS}:Scaling"),
    "permute-classes": _private(f"{_ATTACKS}:PermuteClasses"),
    "mimic": _private(f"{_ATTACKS}:Mimic"),
    "backdoor": _part(f"{_ATTACKS}:Backdoor"),  # It marks rows by their place.
    "searched-alie": _private(f"{_SEARCHED}:SearchedDeviation"),
    "searched-ipm": _private(f"{_SEARCHED}:SearchedMean"),
    "searched-dissensus": _private(f"{_SEARCHED}:SearchedDissensus"),
    "spectral": _private(f"{_SEARCHED}:SpectralHeterogeneity"),
    "stealth": _private(f"{_SEARCHED}:Stealth"),
    "stealth-rotation": _private(f"{_SEARCHED}:StealthRotation"),
    "stealth-one-class": _private(f"{_SEARCHED}:StealthOneClass"),
}

TRANSPORTS = {
    "relay": _private("links.transport:Relay"),
    "direct": _private("links.direct:Direct"),
    "hub": _private("links.direct:ThroughHub"),
    "auto": _private("links.direct:Auto"),
}

# By the setting that names the part.
PARTS = {"algorithm": ALGORITHMS, "defense": DEFENSES, "attack": ATTACKS, "transport": TRANSPORTS}

SYNTHETIC = ("synthetic", "synthetic-2d")
IMAGES = ("mnist", "fashion-mnist", "cifar10")
DATASETS = (*SYNTHETIC, *IMAGES, "private")
MODELS = ("logistic", "mlp", "cnn")
TOPOLOGIES_WITH_DEGREE = ("circulant", "erdos-renyi", "small-world", "expander")
TOPOLOGIES = (
    *("ring", "circulant", "geometric", "complete"),
    *("star", "grid", "erdos-renyi", "small-world", "expander"),
)
MAX_AGENTS = 100_000
