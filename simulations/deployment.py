"""Direct links against the relay on a real SuperLink, and what lost messages cost."""

import tempfile
import time
from pathlib import Path

from flwr_fjdgd import Run, RunError
from simulations.flower_apps import Deployment
from simulations.speed.timing import duration
from simulations.study import GLOBAL, HET_2, ZERO_START, Study, main

NODES = 4


def transports(study: Study) -> None:
    rows = []
    with Deployment() as flower, tempfile.TemporaryDirectory() as folder:
        for node in range(NODES):
            flower.add_node(partition_id=node, share_models=False)
        for transport, rounds in (("relay", 10), ("direct", 1000), ("direct", 11_000)):
            case = {"transport": transport, "num_rounds": rounds, "min_nodes": NODES}
            case |= {"num_agents": NODES, "topology": "ring"}
            settings = study.settings("mnist", case).flat()
            del settings["out-dir"]
            out, started = Path(folder, f"{transport}-{rounds}"), time.perf_counter()
            flower.train(out, **settings).wait()
            seconds = time.perf_counter() - started
            if not (out / "summary.json").exists():
                raise RunError(f"The run failed. Its log ends:\n{flower.last_words()}")
            summary = Run.load(out).summary
            each = summary["seconds-per-round"] if transport == "relay" else seconds / rounds
            rows.append([transport, f"{summary['rounds']:,}", duration(seconds), duration(each)])
    header = ["transport", "rounds", "all of `flwr run`", "a round"]
    study.table("MNIST on a ring of 4 SuperNodes", header, rows)


def drops(study: Study) -> None:
    case, rates = ZERO_START | HET_2 | {"algorithm": "dgd", "num_rounds": 300}, (0, 0.2, 0.5)
    outcomes = study.measure("mnist", [case | {"drop_rate": rate} for rate in rates], seeds=3)
    rows = [["global accuracy", *(outcome.show(GLOBAL) for outcome in outcomes)]]
    study.table("DGD on MNIST Het-2", ["`drop-rate`", *rates], rows)


if __name__ == "__main__":
    main("deployment", __doc__, {"transports": transports, "drops": drops})
