"""`preset=recommended`: the values that it gives to the settings that the user left out."""

from collections.abc import Mapping
from typing import Any

MOST_NEIGHBORS = 7  # With int8, seven messages an agent are 0.9 of FedAvg's upload and download.

GRAPH = {"topology": "expander", "topology_degree": "auto"}
MIXING = {"order": "train-first", "correction": 0.5, "compression": "int8", "weighting": "examples"}
PERSONAL = {"follow": 0.75, "averaging": 0.05, "stubbornness": "by-peers"}


def recommended(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the preset's values that go with the given settings.

    Algorithms other than fj-dgd-2, dgd and atc get the preset's graph and no more, but for
    fine-tuning, which chooses its rounds.
    """
    algorithm = str(given.get("algorithm", "fj-dgd-2")).strip()
    values: dict[str, Any] = dict(GRAPH)
    if algorithm in ("fj-dgd-2", "dgd", "atc"):
        values |= MIXING | ({"correction": 0.0} if given.get("order") == "mix-first" else {})
    if algorithm == "fj-dgd-2":
        # A tie replaces following. With tie=0, users keep the local model out of attackers' reach.
        values |= PERSONAL | ({"follow": 0.0, "averaging": 0.0} if "tie" in given else {})
    if algorithm == "fedavg-finetune":
        values["finetune_rounds"] = "auto"
    if str(given.get("epsilon", 0)).strip("0. "):
        # Choosing λ would leak the private rows. `correction` and `follow` would spread noise.
        return {
            k: v for k, v in values.items() if k not in ("correction", "finetune_rounds", *PERSONAL)
        }
    return values
