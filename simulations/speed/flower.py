"""Rounds on Flower's simulation engine."""

import json
import tempfile
from functools import partial
from pathlib import Path

from flwr_fjdgd.experiments.subjects import subject_for
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.settings.model import Settings
from simulations.flower_apps import Simulation
from simulations.speed.timing import HEADER, interleave, row
from simulations.study import Study


def simulation(study: Study) -> None:
    long, medium, short = (study.settings("mnist", {"num_rounds": n}) for n in (600, 100, 25))
    alone, one, two, each, fedavg = interleave(
        study.sized(3, 1),
        partial(_ours, long, "in-process", 1),
        partial(_ours, long, "flower", 1),
        partial(_ours, medium, "flower", 2),
        partial(_ours, short, "flower", short.num_agents),
        partial(_fedavg, short),
    )
    baseline = "Flower's FedAvg on 100"
    rows = [
        row("on 1 SuperNode", one, "in process", alone),
        row("on 2", two, baseline, fedavg),
        row("on 100", each, baseline, fedavg),
    ]
    study.table("An MNIST round of 100 agents under `flwr run`", HEADER, rows)


def _ours(settings: Settings, engine: str, supernodes: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        settings = settings.replace(trade_off=())
        subject = subject_for(None, supernodes, engine)
        subject.run([subject.job(settings, (), Path(folder))], None, Path(folder))
        return float(Run.load(folder).summary["seconds-per-round"])


def _fedavg(settings: Settings) -> float:
    app, config = "simulations.speed.fedavg_app", {"settings": json.dumps(settings.flat())}
    with Simulation() as flower:
        return float(flower.result(f"{app}:server", f"{app}:client", config, settings.num_agents))
