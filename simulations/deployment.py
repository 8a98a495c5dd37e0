"""Compression, lost messages, and a deployment on a slow network with its faults."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_fjdgd import Run, RunError
from simulations.clocked import SLOW_AGENT, clock_of
from simulations.hosts import DELAY_MS, HUB, MEGABITS, Hosts
from simulations.sparse import DENSE
from simulations.speed.timing import duration
from simulations.study import GLOBAL, HET_2, LOCAL, NOISE, ZERO_START, Study, decimal, main

HOSTS = 8
SPLIT_SECONDS, TIMEOUT_SECONDS = 20, 5
LINEAR = ZERO_START | HET_2 | {"num_rounds": 300}
MLP = HET_2 | {"model": "mlp", "init": "shared", "regularization": 0, "step_size": 0.05}
MLP |= {"batch_size": 32, "local_epochs": 1, "num_rounds": 60}


def compression(study: Study) -> None:
    cases = {
        "linear": LINEAR,
        "with `drop-rate=0.1`": LINEAR | {"drop_rate": 0.1},
        "with 10 noise attackers and `defense=auto`": LINEAR | NOISE | {"defense": "auto"},
        "a dense network": DENSE | HET_2 | {"stubbornness": 0.2, "tie": 1, "gossip_steps": 8},
    }
    kinds, rows = ("none", "int8", "sign"), []
    for name, case in cases.items():
        each = [case | {"compression": kind} for kind in kinds]
        outcomes = study.measure("mnist", each, seeds=3, first_seed=1)
        sizes = [study.load(outcome[0]).summary["bytes-per-round"] for outcome in outcomes]
        scores = [outcome.show(LOCAL, GLOBAL) for outcome in outcomes]
        rows.append([name, *scores, *(f"{sizes[0] / size:.1f}×" for size in sizes[1:])])
    header = ["MNIST Het-2", *kinds, *(f"fewer bytes, {kind}" for kind in kinds[1:])]
    study.table("Local / global accuracy under compression", header, rows)


def drops(study: Study) -> None:
    case, rates = LINEAR | {"algorithm": "dgd"}, (0, 0.2, 0.5)
    outcomes = study.measure("mnist", [case | {"drop_rate": rate} for rate in rates], seeds=3)
    rows = [["global accuracy", *(outcome.show(GLOBAL) for outcome in outcomes)]]
    study.table("DGD on MNIST Het-2", ["`drop-rate`", *rates], rows)


class Trial(NamedTuple):
    rule: str
    case: dict[str, Any]
    fault: Callable[[Hosts], None] = lambda _: None


def network(study: Study) -> None:
    sign, impatient = {"compression": "sign"}, {"stragglers": "last-message"}
    trials = {
        "relay": Trial("Clocked", LINEAR | {"transport": "relay", "num_rounds": 4}),
        "direct": Trial("Clocked", LINEAR),
        "direct, `sign`": Trial("Clocked", LINEAR | sign),
        "MLP": Trial("Clocked", MLP),
        "MLP, `sign`": Trial("Clocked", MLP | sign),
        "100 ms of training": Trial("Even", LINEAR),
        "one host takes 1 s": Trial("OneSlow", LINEAR | {"num_rounds": 20}),
        "the same, `last-message`": Trial("OneSlow", LINEAR | impatient),
        "a split that heals": Trial("Even", LINEAR | {"neighbor_timeout": TIMEOUT_SECONDS}, _split),
    }
    _time(study, trials)


def hub(study: Study) -> None:
    through = {"transport": "hub", "hub": HUB}
    large = MLP | {"hidden_units": 630, "num_rounds": 12}
    trials = {
        "31 kB, direct": Trial("Clocked", LINEAR),
        "31 kB, hub": Trial("Clocked", LINEAR | through),
        "2 MB, direct": Trial("Clocked", large),
        "2 MB, hub": Trial("Clocked", large | through),
    }
    _time(study, trials)


def _time(study: Study, trials: dict[str, Trial]) -> None:
    header = ["case", "rounds", "all of `flwr run`", "a round", "bytes a host and round"]
    header += ["missed", "the others' accuracy", "host 0's"]
    with Hosts(HOSTS) as hosts:
        ping = duration(hosts.round_trip())
        rows = [[name, *_try(study, hosts, trial)] for name, trial in trials.items()]
    title = f"A ring of {HOSTS} hosts, {DELAY_MS} ms apart (ping {ping}), at {MEGABITS} Mbit/s"
    study.table(title, header, rows)


def _try(study: Study, hosts: Hosts, trial: Trial) -> list[object]:
    case = {"algorithm": f"simulations.clocked:{trial.rule}", "transport": "direct"}
    case |= {"num_agents": HOSTS, "min_nodes": HOSTS, "topology": "ring", "trade_off": ""}
    settings = study.settings("mnist", case | trial.case).flat()
    del settings["out-dir"]
    clocks = [clock_of(hosts.home, agent) for agent in range(HOSTS)]
    out, started = Path(hosts.home, f"run-{time.time_ns()}"), time.perf_counter()
    process = hosts.train(out, **settings)
    trial.fault(hosts)
    process.wait(3600)
    seconds = time.perf_counter() - started
    if not (out / "summary.json").exists():
        raise RunError(f"The run failed. Its log ends:\n{hosts.last_words(50)}")
    run, paces = Run.load(out), []
    for clock in clocks:  # The first round waits for all to start.
        _, (first, began), *_, (last, ended) = np.loadtxt(clock)
        paces.append((ended - began) / (last - first))
        clock.unlink()
    rounds = run.summary["rounds"]
    scores = np.array([[row[LOCAL], row[GLOBAL]] for row in run.metrics[-HOSTS:]])
    row = [
        rounds,
        duration(seconds),
        duration(np.delete(paces, SLOW_AGENT).mean()),
        f"{run.summary['carried-bytes'] / HOSTS / rounds:,.0f}",
        sum(edge["messages"] for edge in run.summary["missed"]),
        " / ".join(map(decimal, np.delete(scores, SLOW_AGENT, axis=0).mean(axis=0))),
        " / ".join(map(decimal, scores[SLOW_AGENT])),
    ]
    print(*row, sep="  ", flush=True)
    return row


def _split(hosts: Hosts) -> None:
    clock = clock_of(hosts.home, 1)
    hosts.wait_for(lambda: clock.exists() and clock.read_text().count("\n") > 30)
    with hosts.split():
        time.sleep(SPLIT_SECONDS)


if __name__ == "__main__":
    main(
        "deployment", __doc__, {part.__name__: part for part in (compression, drops, network, hub)}
    )
