"""What `tune=true` settles before a run, and the verdicts that it adds to the summary."""

import math
import warnings
from typing import Any

import numpy as np

from flwr_fjdgd.core.graphs.graph import Floats
from flwr_fjdgd.core.updates.mixed_effects import Prior
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.report.wording import CANNOT_TELL, GAINS, LOSES, TOO_FEW
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, key_name
from flwr_fjdgd.settings.queries import at_defaults, is_default, settings_with
from flwr_fjdgd.tuning.gains import GROUPS

COMPLETE_AGENTS = 50  # Up to this many sites, the default graph is complete.
MOST_ROUNDS = 1_000_000  # A nominal limit: tuning ends by itself long before.
LEAST_ROWS = 10  # The fewest rows for which a confidence interval is given.


def for_tuning(settings: Settings) -> Settings:
    """Return the settings for `tune=true`, with the values that tuning will choose reset.

    Raise an `InputError` for a setting that tuning cannot work with.
    """
    if settings.algorithm != "mixed-effects":
        raise InputError("tune=true is for algorithm=mixed-effects. Set that, or remove tune.")
    if unusable := _changed(settings, Trait.FAILS_TUNING):
        raise InputError(f"tune=true needs exact sums on the CPU. Remove {listing(unusable)}.")
    if settings.num_rounds != MOST_ROUNDS and (given := _changed(settings, Trait.TUNED)):
        warnings.warn(
            f"tune=true chooses {listing(given)} itself, and ignores the value given.", stacklevel=1
        )
    untuned = at_defaults(settings, settings_with(Trait.TUNED))
    return untuned.replace(num_rounds=MOST_ROUNDS, eval_every=0)


def with_dense_graph(settings: Settings, agents: int) -> Settings:
    """Return the settings with a dense graph, unless the user gave a topology.

    On a dense graph a sum over all sites needs few exchanges.
    """
    if "topology" in settings.model_fields_set:
        return settings
    if agents <= COMPLETE_AGENTS:
        return settings.replace(topology="complete")
    return settings.replace(topology="erdos-renyi", topology_degree=math.ceil(2 * math.log(agents)))


def with_choices(settings: Settings, tuned: dict[str, Floats]) -> Settings:
    """Return the settings with the prior and the λ that the sites have chosen."""
    prior = {name: float(tuned[name][0]) for name in Prior._fields}
    return settings.replace(**prior, stubbornness=(float(tuned["stubbornness"][0]),))


def site_verdicts(gains: dict[str, Floats], names: list[str], unit: float) -> list[dict[str, Any]]:
    """Return the rows of gains.csv. The factor `unit` converts a loss to the label's own scale."""
    rows = []
    for agent, count, *losses in np.column_stack(list(gains.values())).tolist():
        alone, together, margin = (unit * each for each in losses)
        row = {"agent": names[int(agent)], "rows": int(count), "alone": alone, "together": together}
        rows.append(row | _verdict(alone - together, margin, count))
    return rows


def group_verdicts(overall: dict[str, Floats], unit: float) -> list[dict[str, Any]]:
    """Return the gains of all, small and large sites, in percent of their loss when alone."""
    by_group = {int(row[0]): row[1:] for row in np.column_stack(list(overall.values())).tolist()}
    rows = []
    for group, (sites, count, alone, together, margin) in by_group.items():
        if sites and (not group or sites < by_group[0][0]):
            row = {"group": GROUPS[group], "sites": int(sites), "rows": int(count)}
            row |= {"alone": unit * alone, "together": unit * together}
            percent = 100 / alone if alone > 0 else 0.0
            rows.append(row | _verdict(percent * (alone - together), percent * margin, count))
    return rows


def _verdict(gain: float, margin: float, rows: float) -> dict[str, Any]:
    if rows < LEAST_ROWS:
        return {"gain": gain, "low": None, "high": None, "verdict": TOO_FEW}
    verdict = GAINS if gain > margin else LOSES if gain < -margin else CANNOT_TELL
    return {"gain": gain, "low": gain - margin, "high": gain + margin, "verdict": verdict}


def _changed(settings: Settings, trait: Trait) -> list[str]:
    return [key_name(name) for name in settings_with(trait) if not is_default(settings, name)]
