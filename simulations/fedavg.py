"""FJ-DGD against FedAvg and the robust server rules, with and without the paper's attack."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flwr_fjdgd.report.charts import COLORS, Chart, legend_below
from simulations.study import (
    GLOBAL,
    HET_5,
    HOM,
    LOCAL,
    NOISE,
    STRONG_NOISE,
    WORST,
    ZERO_START,
    Outcome,
    Study,
    main,
)

DEFENDED = {"defense": "auto"}
METHODS: dict[str, dict[str, Any]] = {
    "DGD": {"stubbornness": 0},
    "DGD, defended": {"stubbornness": 0} | DEFENDED,
    "FJ-DGD-2, λ = .25": {"stubbornness": 0.25},
    "FJ-DGD-2, λ = .25, defended": {"stubbornness": 0.25} | DEFENDED,
    "local": {"stubbornness": 1},
    "FedAvg": {"algorithm": "fedavg"},
    "FedAvg, fine-tuned": {"algorithm": "fedavg-finetune"},
    "FedMedian": {"algorithm": "fedmedian"},
    "FedTrimmedAvg": {"algorithm": "fedtrimmedavg"},
    "MultiKrum": {"algorithm": "multikrum"},
}
MNIST = ZERO_START | {"num_rounds": 300}


def _compare(
    study: Study, title: str, config: str, case: dict[str, Any], attack: dict[str, Any], seeds: int
) -> tuple[list[Outcome], list[Outcome]]:
    clean, attacked = (
        study.measure(config, [case | threat | method for method in METHODS.values()], seeds)
        for threat in ({}, attack)
    )
    rows = [
        [name, calm.show(LOCAL, GLOBAL, WORST), hit.show(LOCAL, GLOBAL, WORST)]
        + [
            f"{0 if name == 'local' else calm.mean(key) / 1000:,.1f}"
            for key in ("bytes-per-round", "busiest-node-bytes")
        ]
        for name, calm, hit in zip(METHODS, clean, attacked, strict=True)
    ]
    study.table(title, ["", "clean", "attacked", "kB a round", "kB, busiest node"], rows)
    return clean, attacked


def example_1(study: Study) -> None:
    _compare(
        study,
        "Example 1, with 1 attacker among 10",
        "example-1",
        {},
        NOISE | {"num_attackers": 1},
        20,
    )


def hom(study: Study) -> None:
    _compare(study, "MNIST Hom, with 10 attackers among 100", "mnist", MNIST | HOM, NOISE, 3)


def het_5(study: Study) -> None:
    title = "MNIST Het-5, with 10 attackers among 100"
    outcomes = _compare(study, title, "mnist", MNIST | HET_5, STRONG_NOISE, 3)
    figure = Figure(figsize=(8, 4), layout="constrained")
    places = np.arange(len(METHODS))
    for axes, (measure, label) in zip(
        figure.subplots(1, 2, sharey=True),
        {LOCAL: "its own data", GLOBAL: "everyone's data"}.items(),
        strict=True,
    ):
        clean, attacked = ([outcome.mean(measure) for outcome in row] for row in outcomes)
        is_first = measure == LOCAL
        axes.hlines(places, attacked, clean, "#999999")
        axes.scatter(
            clean,
            places,
            70,
            "white",
            edgecolors=COLORS[0],
            linewidths=1.5,
            label="no attack" * is_first,
            zorder=2,
        )
        axes.scatter(
            attacked, places, 30, COLORS[1], marker="X", label="10 attackers" * is_first, zorder=3
        )
        axes.set(
            xlabel=f"an agent's accuracy on {label}", xlim=(0.3, 1), ylim=(len(places) - 0.5, -0.5)
        )
        axes.set_yticks(places, list(METHODS))
    figure.suptitle("MNIST, 100 agents with 5 classes each")
    legend_below(figure)
    study.save(Chart("headline", title, "", figure))


if __name__ == "__main__":
    main("fedavg", __doc__, {"example-1": example_1, "hom": hom, "het-5": het_5})
