"""Tuning, judging and training on one table, into a run folder."""

import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import torch
from torch import Tensor

from flwr_fjdgd.clients.parts import model_options
from flwr_fjdgd.config import DATA_SETTINGS, Settings, key_name
from flwr_fjdgd.core.learner import Learner
from flwr_fjdgd.core.mixed_effects import MixedEffects, Prior
from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.fitting.gains import gains
from flwr_fjdgd.fitting.solver import solve
from flwr_fjdgd.fitting.tuning import FINAL_TOLERANCE, Folds, Tuner
from flwr_fjdgd.report.wording import no_better_than_constant
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.runs.graphs import build_network
from flwr_fjdgd.runs.planning import steps_to_consensus
from flwr_fjdgd.runs.simulation import set_up
from flwr_fjdgd.runs.summary import make_run
from flwr_fjdgd.tasks import site_scores
from flwr_fjdgd.tasks.dataset import Dataset
from flwr_fjdgd.tasks.modules import build_model
from flwr_fjdgd.tasks.site_losses import Rows, SiteLosses
from flwr_fjdgd.writing import write_atomically

SETTINGS_FILE = "settings.toml"
ITS_OWN = {"algorithm": "mixed-effects", "dtype": "float64", "eval_every": 0}
MAY_BE_SET = {*DATA_SETTINGS, "topology", "topology-degree", "topology-radius", "out-dir"} - {
    "dtype"
}
COMPLETE_AGENTS = 50  # Up to here every site is every other's neighbor.
AGREEMENT = 1e-5  # Between the weights that the rounds reach and the solver's.
MOST_ROUNDS = 20_000
STEPS = ("reading", "tuning the sites together", "tuning each site alone", "training", "writing")

Progress = Callable[[int, int], object]


def fit(given: Mapping[str, Any], show: Progress = lambda done, total: None) -> Run:
    """Return the tuned run. It is written to `out_dir`, if that is given."""
    if odd := [key for key in map(key_name, given) if key not in MAY_BE_SET]:
        Settings.parse(given)  # A typo has a better message.
        raise InputError(
            f"fit chooses the model itself. Remove {listing(odd)}, or use `fjdgd run`."
        )
    settings = Settings.parse({"test_fraction": 0, **given, **ITS_OWN}).with_defaults()
    folder = RunFolder(Path(settings.out_dir), resume=False).path if settings.out_dir else None
    show(0, len(STEPS))
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        dataset, encoding = load_dataset(settings)
        settings = _with_graph(settings, dataset.names)
    for note in notes:
        warnings.warn(note.message, stacklevel=2)
    model = build_model(model_options(settings), dataset.features.shape[1:], len(dataset.classes))
    rows = training_rows(dataset)

    def on_fit(step: int) -> Callable[[], object]:
        return lambda: show(step, len(STEPS))

    folds = Folds(model, rows, dataset.names, settings.seed)
    tuner = Tuner(folds, True, on_fit(1))
    together, choice = tuner.judged_outputs(), tuner.choice
    alone = Tuner(folds, False, on_fit(2)).judged_outputs()
    del folds, tuner

    show(3, len(STEPS))
    losses, prior = SiteLosses(model, rows, len(dataset.names)), choice.prior(len(rows.sites))
    solution = solve(losses, prior, True, None, FINAL_TOLERANCE)
    local = losses.flat(solution.models())
    shared = losses.flat(solution.shared).expand_as(local).contiguous()
    rounds = _rounds_to_reach(local, losses, prior)
    settings = settings.replace(
        **prior._asdict(), stubbornness=(choice.stubbornness,), num_rounds=rounds
    )

    show(4, len(STEPS))
    with warnings.catch_warnings():  # They have been given, or are about the training rows.
        warnings.simplefilter("ignore", UserWarning)
        plan, node, _, facts = set_up(settings, (dataset, encoding))
        (client,) = node.clients
        client.state, node.round = client.state._replace(shared=shared, local=local), rounds
        told = [str(note.message) for note in notes if note.category is UserWarning]
        run = make_run(
            plan, facts, node.results() | {"edges": torch.empty(0, 8)}, node.models(), None, told
        )

    summary, scale = run.summary, encoding["label"]["scale"] if encoding else 1.0
    if facts.scored_split == "train":  # Scores on the rows that trained would flatter it.
        judged = site_scores.Predictions(
            rows.sites, together.T, rows.targets, rows.sites, rows.targets, model.classes
        )
        summary["scores"] = site_scores.summarize(
            *site_scores.tally(judged), dataset.classes, scale, "held-out"
        )
    if doubt := no_better_than_constant(summary["scores"]):
        warnings.warn(doubt, stacklevel=2)
    unit = 1 if dataset.classes else 2 * scale**2  # For numbers: squared error, in their own units.
    held_out = (
        unit * model.objective.loss(each, rows.targets).numpy() for each in (alone, together)
    )
    summary["gains"] = gains(dataset.names, rows.sites.numpy(), *held_out)
    if folder:
        write_atomically(
            folder / SETTINGS_FILE, tomli_w.dumps(reproducing_settings(summary["config"]))
        )
        write_run(run, folder)
    show(len(STEPS), len(STEPS))
    return run


def reproducing_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return those that `fjdgd run` needs for the same models."""
    defaults = Settings(dataset="private").with_defaults().flat()
    unused = ("out-dir", "data-dir", "step-size", "num-agents" if config["agent-column"] else "")
    chosen = (*map(key_name, Prior._fields), "stubbornness", "num-rounds")
    return {
        key: value
        for key, value in config.items()
        if key not in unused and (key in chosen or value != defaults[key])
    }


def _with_graph(settings: Settings, names: list[str]) -> Settings:
    """Unless a graph is given, take one that reaches the mean in few steps."""
    if "topology" not in settings.model_fields_set:
        graph: dict[str, Any] = {"topology": "complete"}
        if len(names) > COMPLETE_AGENTS:
            graph = {
                "topology": "erdos-renyi",
                "topology_degree": math.ceil(2 * math.log(len(names))),
            }
        settings = settings.replace(**graph)
    network, _ = build_network(settings, names, can_rename=False)
    return settings.replace(gossip_steps=steps_to_consensus(network))


def training_rows(dataset: Dataset) -> Rows:
    chosen = torch.from_numpy(np.concatenate(dataset.train))
    sites = torch.from_numpy(np.repeat(np.arange(len(dataset.train)), [*map(len, dataset.train)]))
    return Rows(dataset.features[chosen], dataset.targets[chosen], sites)


def _rounds_to_reach(models: Tensor, losses: SiteLosses, prior: Prior) -> int:
    """Run the peer-to-peer rule, with the mean in place of the gossip steps that give it."""

    class Sites(Learner):
        def summed_losses(self) -> SiteLosses:
            return losses

    rule, learner = MixedEffects(*prior), Sites()
    state = rule.start(torch.zeros_like(models), learner)
    for round in range(1, MOST_ROUNDS + 1):
        message, state = rule.send(state, learner, round)
        mixed = {name: rows.mean(dim=0).expand_as(rows) for name, rows in message.items()}
        state = rule.update(state, mixed, models)
        if (state.local - models).abs().max() < AGREEMENT:
            return round + round // 10 + 1  # Rounding may move a restart.
    warnings.warn(
        f"Over a graph, {MOST_ROUNDS:,} rounds only come near these models. Allow more there.",
        stacklevel=3,
    )
    return MOST_ROUNDS
