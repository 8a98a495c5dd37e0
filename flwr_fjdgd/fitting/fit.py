"""Tuning, judging and training on one table, into a run folder."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import pandas as pd
import tomli_w
import torch

from flwr_fjdgd.clients.parts.usage import TASK_IN_PROCESS, warn_of_ignored
from flwr_fjdgd.clients.tuning_node import TuningNode
from flwr_fjdgd.core.updates.mixed_effects import MixedEffects, Prior
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.report.console import showing
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.devices import threads_for
from flwr_fjdgd.runs.driver import OnProgress
from flwr_fjdgd.runs.local_fleet import LocalFleet
from flwr_fjdgd.runs.planning import steps_to_consensus
from flwr_fjdgd.runs.summarizing import summarize_run
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.keywords import FitKeywords
from flwr_fjdgd.settings.model import Settings, by_field, key_name, those_given
from flwr_fjdgd.settings.queries import keys_with
from flwr_fjdgd.settings.types import Names, PathLike
from flwr_fjdgd.writing import write_atomically

SETTINGS_FILE = "settings.toml"
FIXED_SETTINGS = {"algorithm": "mixed-effects", "dtype": "float64", "eval_every": 0}
# The settings of the data and of the graph.
ALLOWED_SETTINGS = {
    key
    for key in Settings().flat()
    if key.startswith(("topology", "out-dir")) or key in keys_with(Trait.SHAPES_DATA)
} - set(map(key_name, FIXED_SETTINGS))
WEIGHT_TOLERANCE = 1e-5  # Between the weights that the rounds reach and the solver's.
MOST_ROUNDS = 20_000


def fit(
    table: pd.DataFrame | PathLike,
    *,
    label: str,
    agent: str = "agent",
    ignore: Names = (),
    out_dir: PathLike | None = None,
    progress: bool = False,
    **settings: Unpack[FitKeywords],
) -> Run:
    """Train a personal linear model for each site of a table, and judge what each site gains.

    Each site's coefficients are tied to shared ones. Cross-validation chooses how firmly, and
    compares each site's held-out loss with that of training alone.

    Parameters
    ----------
    table : pandas.DataFrame or path
        All sites' rows. A file may be CSV, Excel, Parquet or any other format that tables take.
    label : str
        The column to predict. It may hold classes or numbers.
    agent : str, default "agent"
        The column that names each row's site.
    ignore : str or list of str, optional
        Columns that are not features, such as an identifier.
    out_dir : path, optional
        A new folder for the results and the report. Without it nothing is written.
    progress : bool, default False
        Print the time left.
    **settings
        Settings of the data, such as `target`, `category_columns` or `test_fraction`, which is 0
        here. The graph's settings say on which graph the stored settings would train.

    Returns
    -------
    Run
        Its `overall` and `gains` have the verdicts, and its `coefficients` the models. Give it to
        `predict` to score new rows.

    Raises
    ------
    InputError
        If the table cannot be read or lacks a column, or a setting is one that `fit` chooses.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from flwr_fjdgd import fit
    >>> random = np.random.default_rng(0)
    >>> rows = pd.DataFrame(random.normal(size=(300, 10)), columns=list("abcdefghij"))
    >>> rows["y"] = rows.sum(axis=1) + random.normal(size=300)
    >>> rows["clinic"] = np.arange(300) % 20
    >>> run = fit(rows, label="y", agent="clinic")
    >>> run.overall.loc["all", "verdict"]
    'gains'
    """
    given: dict[str, Any] = {"dataset": table, "label_column": label, "agent_column": agent}
    given |= {"ignore_columns": ignore, **those_given({"out_dir": out_dir}), **by_field(settings)}
    with showing("step", progress) as show:
        return fit_table(anchored(given, Path.cwd()), show)


def fit_table(given: Mapping[str, Any], show: OnProgress = lambda done, total: None) -> Run:
    """Do the work of `fit`, with all of its arguments as settings."""
    if odd := [key for key in map(key_name, given) if key not in ALLOWED_SETTINGS]:
        raise InputError(
            f"fit chooses the model itself. Remove {listing(odd)}, or use `fjdgd run`."
        )
    settings = Settings.parse({"test_fraction": 0, **given, **FIXED_SETTINGS, "tune": True})
    warn_of_ignored(given, settings, TASK_IN_PROCESS)
    folder = RunFolder(Path(settings.out_dir), resume=False).path if settings.out_dir else None
    fleet = LocalFleet.set_up(settings)
    plan, node, facts = fleet.plan, fleet.node, fleet.facts
    assert isinstance(node, TuningNode)
    with threads_for(node.products):
        outcome = node.tune_here(lambda share: show(int(90 * share), 100))
        node.round = _rounds_to_reach(node, outcome.prior)
    plan = plan.changed(num_rounds=node.round, gossip_steps=steps_to_consensus(plan.graph))

    # The summary describes the untuned run that trains the same models over the graph.
    width = node.clients[0].pipeline.channels.width
    facts.message_bytes = width * node.dataset.features.element_size()
    results = summarize_run(plan, facts, node.results(), node.models(), None, fleet.notes)
    results.summary.config["tune"] = False
    run = results.to_run()
    if folder:
        write_atomically(
            folder / SETTINGS_FILE, tomli_w.dumps(reproducing_settings(run.summary["config"]))
        )
        write_run(run, folder)
    show(100, 100)
    return run


def reproducing_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with which `fjdgd run` trains the same models."""
    defaults = Settings(dataset="private").with_defaults().flat()
    unused = ("out-dir", "data-dir", "step-size", "num-agents" if config["agent-column"] else "")
    chosen = keys_with(Trait.TUNED)
    return {
        key: value
        for key, value in config.items()
        if key not in unused and (key in chosen or value != defaults[key])
    }


def _rounds_to_reach(node: TuningNode, prior: Prior) -> int:
    """Count the rounds that the peer-to-peer rule needs for a tuned node's models."""
    models, learner, rule = node.clients[0].state.local, node.tasks[0], MixedEffects(*prior)
    state = rule.start(torch.zeros_like(models), learner)
    for round in range(1, MOST_ROUNDS + 1):
        message, state = rule.send(state, learner, round)
        mixed = {name: rows.mean(dim=0).expand_as(rows) for name, rows in message.items()}
        state = rule.update(state, mixed, models)
        if (state.local - models).abs().max() < WEIGHT_TOLERANCE:
            return round + round // 10 + 1  # Rounding may move a restart.
    warnings.warn(
        f"Over a graph, {MOST_ROUNDS:,} rounds only come near these models. Use tune=true there.",
        stacklevel=3,
    )
    return MOST_ROUNDS
