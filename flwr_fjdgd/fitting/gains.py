"""How much joining lowered each site's held-out loss."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from flwr_fjdgd.core.network import Floats, Indices
from flwr_fjdgd.fitting.tuning import FOLDS
from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, TOO_FEW

LEAST_ROWS = 10
# The folds' models share most of their rows, so their errors agree more than independent ones
# would. This is Nadeau and Bengio's correction of the variance.
OVERLAP = 1 + FOLDS / (FOLDS - 1)


def gains(
    names: Sequence[str], sites: Indices, alone: Floats, together: Floats
) -> list[dict[str, Any]]:
    """Return a row for each site, from each table row's two held-out losses."""
    rows = np.bincount(sites)
    means = [np.bincount(sites, each) / rows for each in (alone, together)]
    gain = means[0] - means[1]
    freedom = np.maximum(rows - 1, 1)
    variance = np.bincount(sites, (alone - together - gain[sites]) ** 2) / freedom
    margin = stdtrit(freedom, 0.975) * np.sqrt(OVERLAP * variance / rows)
    columns = (each.tolist() for each in (rows, *means, gain, margin))
    return [_row(*values) for values in zip(names, *columns, strict=True)]


def _row(
    agent: str, rows: int, alone: float, together: float, gain: float, margin: float
) -> dict[str, Any]:
    row = {"agent": agent, "rows": rows, "alone": alone, "together": together, "gain": gain}
    if rows < LEAST_ROWS:
        return row | {"low": None, "high": None, "verdict": TOO_FEW}
    verdict = GAINS if gain > margin else LOSES if gain < -margin else CANNOT_TELL
    return row | {"low": gain - margin, "high": gain + margin, "verdict": verdict}
