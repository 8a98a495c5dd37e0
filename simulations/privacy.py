"""What differential privacy costs: in accuracy beside private FedAvg, and in time.

The network's and the tables' settings were chosen on seed 100. All are measured on seeds 0 to 2.
"""

import statistics
import time
from collections.abc import Mapping
from typing import Any

from flwr_fjdgd.runs.local_fleet import LocalFleet
from simulations.study import GLOBAL, HET_5, LOCAL, Study, main

Case = Mapping[str, Any]

BUDGETS = (0.5, 1, 2, 4, 8)
LINEAR = HET_5 | {"init": "zeros", "order": "train-first", "num_rounds": 100, "clip_norm": 10}
NETWORK = {"num_agents": 10, "samples_per_agent": 6000, "topology": "complete", "num_rounds": 20}
NETWORK |= {"momentum": 0, "batch_size": 128, "step_size": 0.3, "clip_norm": 1}
TABLE = {"topology": "complete", "num_rounds": 100, "order": "train-first", "test_fraction": 0.3}
TABLE |= {"weighting": "examples", "regularization": 0.001, "step_size": 0.3}
# The bounds are what anyone would expect of these columns, and are not read from the rows.
TABLES = {
    "heart disease, 4 hospitals": {
        "dataset": "heart-flamby.csv",
        "agent_column": "site",
        "label_column": "num",
        "bounds": "age=25:80,sex=0:1,cp=1/2/3/4,trestbps=80:200,chol=0:400,fbs=0:1,restecg=0/1/2,"
        "thalach=60:210,exang=0:1,oldpeak=-1:5,num=0/1",
    },
    "income, 41 countries": {
        "dataset": "adult.data",
        "agent_column": "native-country",
        "label_column": "income",
        "bounds": "age=17:90,education-num=1:16,hours-per-week=0:80,capital-gain=0:15000,"
        "capital-loss=0:3000,sex=Female/Male,income=<=50K/>50K,"
        "relationship=Husband/Wife/Own-child/Unmarried/Not-in-family/Other-relative",
    },
    "exam scores, 65 schools (RMSE)": {
        "dataset": "Exam.csv",
        "agent_column": "school",
        "label_column": "normexam",
        "step_size": 0.1,
        "bounds": "standLRT=-3:3,schavg=-1:1,sex=F/M,schgend=boys/girls/mixed,normexam=-3:3",
    },
}


def _rows(
    study: Study,
    config: str,
    task: Case,
    budgets: tuple[float, ...],
    stubbornness: tuple[float, ...],
) -> list[list[str]]:
    """Return a row for each ε, with our figures at each λ and then FedAvg's."""
    methods = [*({"stubbornness": value} for value in stubbornness), {"algorithm": "fedavg"}]
    is_number = "normexam" in task.values()
    measures = [each.replace("accuracy", "rmse") if is_number else each for each in (LOCAL, GLOBAL)]
    rows = []
    for epsilon in (*budgets, 0):
        found = study.measure(config, [{**task, **m, "epsilon": epsilon} for m in methods], 3)
        rows.append([str(epsilon or "none"), *(each.show(*measures) for each in found)])
    return rows


def _header(stubbornness: tuple[float, ...]) -> list[str]:
    return ["ε", *(f"λ = {value:g}" for value in stubbornness), "FedAvg"]


def linear(study: Study) -> None:
    values = (0, 0.25, 0.5, 0.9, 1)
    study.table("A linear model", _header(values), _rows(study, "mnist", LINEAR, BUDGETS, values))


def network(study: Study) -> None:
    values = (0, 0.25, 0.5, 1)
    study.table("A network", _header(values), _rows(study, "network", NETWORK, (1, 2, 8), values))


def tables(study: Study) -> None:
    values, rows = (0, 0.5, 1), []
    for name, table in TABLES.items():
        task = TABLE | table | {"dataset": study.data_dir / "sites" / table["dataset"]}
        rows += [[name, *row] for row in _rows(study, "example-1", task, (0.5, 2), values)]
    study.table("Tables", ["", *_header(values)], rows)


def speed(study: Study) -> None:
    batches = {"batch_size": 32, "local_epochs": 1}
    cases = {
        "linear, full batches": {},
        "linear, an epoch in batches of 32": batches,
        "MLP, full batches": {"model": "mlp", "init": "shared"},
        "MLP, an epoch in batches of 32": {"model": "mlp", "init": "shared"} | batches,
        "the same with momentum": {"model": "mlp", "init": "shared", "momentum": 0.9} | batches,
    }
    rows = []
    for name, case in cases.items():
        runs = [
            LocalFleet.set_up(study.settings("mnist", LINEAR | case | {"epsilon": e}))
            for e in (0, 2)
        ]
        times: list[list[float]] = [[], []]
        for _ in range(study.sized(11, 2)):
            for run, seconds in zip(runs, times, strict=True):
                started = time.perf_counter()
                run.train(run.round + 1)
                seconds.append(time.perf_counter() - started)
        plain, private = (1000 * statistics.median(seconds[1:]) for seconds in times)
        rows.append([name, f"{plain:.0f}", f"{private:.0f}", f"{private / plain:.2f}"])
    study.table("A round of 100 agents", ["", "plain, ms", "private, ms", "ratio"], rows)


if __name__ == "__main__":
    main(
        "privacy", __doc__, {"linear": linear, "network": network, "tables": tables, "speed": speed}
    )
