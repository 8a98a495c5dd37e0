"""Each site's linear model in the table's own units."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def coefficients(
    summary: Mapping[str, Any], models: Mapping[str, Any]
) -> tuple[list[str], list[list[Any]]] | None:
    """Return a linear model's coefficients as a header and a row for each site and output.

    `meaning_of_coefficients` says what they are. Return None unless the run has linear models of a
    table.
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
    biases = np.asarray(models["bias"].tolist()) if "bias" in models else weights[..., 0] * 0
    if weights.shape[1] > 1:  # Only differences between classes mean anything.
        weights, biases = weights - weights[:, :1], biases - biases[:, :1]
    scale, shift = label["scale"], label["shift"]
    if config["target"] == "count":  # The model gives the logarithm of the scaled count.
        scale, shift = 1.0, np.log(scale)
    slopes = scale * weights / np.array(scales)
    intercepts = shift + scale * biases - slopes @ np.array(shifts)
    outputs = summary["classes"][-weights.shape[1] :] or [label["name"]]
    rows = [
        [agent, output, intercept, *own]
        for agent, *each in zip(
            summary["model-agents"], intercepts.tolist(), slopes.tolist(), strict=True
        )
        for output, intercept, own in zip(outputs, *each, strict=True)
    ]
    return ["agent", "predicts", "intercept", *names], rows


def meaning_of_coefficients(summary: Mapping[str, Any]) -> str:
    what = label = repr(summary["encoding"]["label"]["name"])
    if classes := summary["classes"]:
        what = f"the log odds of its class against {classes[0]!r}"
    elif summary["config"]["target"] == "count":
        what = f"the logarithm of the expected {label}"
    return (
        f"A coefficient is the change in {what} for one unit of its column, which for a date is a "
        "day. Of a column's categories, only differences mean anything. The penalty draws all "
        "slopes toward 0."
    )
