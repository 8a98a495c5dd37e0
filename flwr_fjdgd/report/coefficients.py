"""Each site's linear model in the table's own units."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def coefficients(
    summary: Mapping[str, Any], models: Mapping[str, Any]
) -> tuple[list[str], list[list[Any]]] | None:
    """Return a linear model's coefficients as a header and a row for each site and output.

    A coefficient is the change in the label, or in the log odds, for one unit of its column. Return
    None unless the run has linear models of a table.
    """
    config, encoding = summary["config"], summary["encoding"]
    if (
        not (encoding and models and config["model"] == "logistic")
        or config["blend"] == "probabilities"
    ):
        return None
    terms = [
        (f"{code['name']}={category}", 0.0, 1.0)
        if category is not None
        else (code["name"], code["shift"], code["scale"])
        for code in encoding["features"]
        for category in code["categories"] or [None]
    ]
    names, shifts, scales = zip(*terms, strict=True)
    weights, label = np.asarray(models["weight"].tolist()), encoding["label"]
    slopes = label["scale"] * weights / np.array(scales)
    intercepts = label["shift"] - slopes @ np.array(shifts)
    if "bias" in models:
        intercepts += label["scale"] * np.asarray(models["bias"].tolist())
    outputs = summary["classes"][-weights.shape[1] :] or [label["name"]]
    rows = [
        [agent, output, intercept, *own]
        for agent, *each in zip(
            summary["model-agents"], intercepts.tolist(), slopes.tolist(), strict=True
        )
        for output, intercept, own in zip(outputs, *each, strict=True)
    ]
    return ["agent", "predicts", "intercept", *names], rows
