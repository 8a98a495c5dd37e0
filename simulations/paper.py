"""Every table and figure of Ballotta, Bastianello, Ferrari and Johansson (2026), beside ours."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flwr_fjdgd.report.charts import Chart, legend_below, line_styles, new_axes
from flwr_fjdgd.report.run_charts import curves
from flwr_fjdgd.runs.data import load_dataset
from flwr_fjdgd.tasks.data.synthetic import boundary_tilts
from simulations.study import (
    GLOBAL,
    HET_2,
    HET_5,
    HOM,
    LOCAL,
    NOISE,
    STRONG_NOISE,
    WORST,
    ZERO_START,
    Study,
    decimal,
    main,
)

SYNTHETIC_SEEDS = 20
VARIANTS = ("fj-dgd-1", "fj-dgd-2")
STARTS: dict[str, dict[str, Any]] = {"independent start": {}, "zero start": ZERO_START}


def method(algorithm: str, stubbornness: float) -> dict[str, Any]:
    """Both variants are DGD at λ = 0 and local training at λ = 1, so one run serves for those."""
    return {
        "algorithm": "fj-dgd-2" if stubbornness in (0, 1) else algorithm,
        "stubbornness": stubbornness,
    }


def tables(study: Study) -> None:
    algorithms = ("exact-diffusion", "dgd", "atc")
    published = {
        "Table I": (0, [".934 / .934", ".974 / .876", ".966 / .891"]),
        "Table II, noisy updates": (2, [".502 / .506", ".686 / .674", ".676 / .627"]),
    }
    rows = []
    for name, (noise, figures) in published.items():
        cases = [{"algorithm": algorithm, "update_noise": noise} for algorithm in algorithms]
        ours = study.measure("example-1", cases, SYNTHETIC_SEEDS)
        rows += [[f"{name}: paper", *figures], ["ours", *(o.show(LOCAL, GLOBAL) for o in ours)]]
    study.table("Tables I and II", ["local / global", *algorithms], rows)


def example_1(study: Study) -> None:
    published = {
        ("dgd", 0): ".908 / .907 / .68",
        ("local", 1): ".926 / .588 / .74",
        ("fj-dgd-1", 0.25): ".920 / .684 / .76",
        ("fj-dgd-1", 0.5): ".924 / .630 / .78",
        ("fj-dgd-1", 0.75): ".928 / .600 / .78",
        ("fj-dgd-2", 0.25): ".920 / .816 / .74",
        ("fj-dgd-2", 0.5): ".926 / .719 / .78",
        ("fj-dgd-2", 0.75): ".930 / .641 / .78",
    }
    ours = study.measure("example-1", [method(*key) for key in published], SYNTHETIC_SEEDS)
    rows = [
        [*key, figures, outcome.show(LOCAL, GLOBAL, WORST)]
        for (key, figures), outcome in zip(published.items(), ours, strict=True)
    ]
    study.table(
        "Example 1: local / global / the worst agent's local", ["", "λ", "paper", "ours"], rows
    )


def example_2(study: Study) -> None:
    methods = {"dgd": 0, "local": 1, "fj-dgd-1": 0.5, "fj-dgd-2": 0.5}
    published = {
        0.1: [".981 / .980", ".968 / .957", ".969 / .968", ".975 / .969"],
        0.5: [".914 / .914", ".964 / .889", ".947 / .905", ".947 / .905"],
        1.0: [".853 / .851", ".954 / .814", ".925 / .835", ".925 / .835"],
    }
    rows = []
    for theta, figures in published.items():
        cases = [method(*item) | {"heterogeneity": theta} for item in methods.items()]
        ours = study.measure("example-2", cases, SYNTHETIC_SEEDS)
        rows += [
            [f"θ = {theta:g}: paper", *figures],
            ["ours", *(o.show(LOCAL, GLOBAL) for o in ours)],
        ]
    study.table("Example 2", ["local / global", *methods], rows)
    study.save(_boundaries(study))


def _boundaries(study: Study) -> Chart:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    for axes, theta in zip(figure.subplots(1, 2), (0.1, 1.0), strict=True):
        data, _ = load_dataset(
            study.settings("example-2", {"heterogeneity": theta}).with_defaults()
        )
        points, labels = data.features[data.train[0]], data.targets[data.train[0]]
        for label, marker in enumerate("ox"):
            axes.scatter(*points[labels == label].T, 7, "#999999", marker=marker, linewidths=0.6)
        lines = {f"true, agent {at + 1}": [1, boundary_tilts(10, theta)[at]] for at in (0, 9)}
        for algorithm in ("dgd", "fj-dgd-1"):
            (outcome,) = study.measure(
                "example-2", [{"algorithm": algorithm, "heterogeneity": theta}], 1
            )
            lines[f"{algorithm}, agent 1"] = study.load(outcome[0]).models["weight"][0, 0].tolist()
        for (name, (a, b)), style in zip(lines.items(), line_styles(), strict=False):
            axes.axline((0, 0), (-b, a), label=name if theta == 1 else "", **style | {"marker": ""})
        axes.set(
            title=f"Agent 1's samples, θ = {theta:g}", xlim=(-3, 3), ylim=(-3, 3), aspect="equal"
        )
    legend_below(figure, 4)
    return Chart("example-2-boundaries", "", "", figure)


def mnist_clean(study: Study) -> None:
    published = {
        "Hom": (HOM, [".910", ".880", ".847"]),
        "Het-2": (HET_2, [".908", ".801", ".690"]),
        "Het-5": (HET_5, [".905", ".549", ".445"]),
    }
    rows = []
    for name, (data, figures) in published.items():
        ours = study.measure(
            "mnist", [data | method("fj-dgd-2", value) for value in (0, 0.5, 1)], 1
        )
        rows += [
            [f"{name}: paper", *figures],
            ["ours", *(outcome.show(GLOBAL) for outcome in ours)],
        ]
    study.table("MNIST with no attack, 1000 rounds", ["", "DGD", "FJ-DGD-2, λ = .5", "local"], rows)


def _under_attack(
    study: Study, name: str, title: str, case: dict[str, Any], paper: dict[float, float]
) -> None:
    figure, axes = new_axes("stubbornness λ", "global test accuracy", height=4)
    series = {"paper": list(paper.values())}
    for start, settings in STARTS.items():
        for variant in VARIANTS:
            cases = [case | settings | method(variant, value) for value in paper]
            if name == "het-2-1000":  # The paper gives DGD without early stopping here.
                cases[0] |= {"algorithm": "dgd", "early_stopping": False}
            series[f"{variant}, {start}"] = [
                o.mean(GLOBAL) for o in study.measure("mnist", cases, 1)
            ]
    for (label, values), style in zip(series.items(), line_styles(), strict=False):
        axes.plot(list(paper), values, label=label, **style)
    legend_below(figure)
    study.save(Chart(f"mnist-{name}", title, "", figure))
    rows = [[label, *map(decimal, values)] for label, values in series.items()]
    study.table(title, ["λ", *(f"{value:g}" for value in paper)], rows)


def mnist_attacked(study: Study) -> None:
    short, stopping = {"num_rounds": 300}, {"early_stopping": True}
    curve = {0: 0.371, 0.01: 0.667, 0.02: 0.710, 0.05: 0.812, 0.1: 0.845, 0.15: 0.835}
    curve |= {0.25: 0.768, 0.5: 0.770, 1: 0.674}
    _under_attack(study, "hom", "Hom under attack, 300 rounds", HOM | NOISE | short, curve)
    for name, title, case, figures in [
        (
            "het-2",
            "Het-2 under attack, 300 rounds",
            HET_2 | short,
            (0.455, 0.724, 0.659, 0.614, 0.566),
        ),
        (
            "het-2-1000",
            "Het-2 under attack, 1000 rounds, early stopping",
            HET_2 | stopping,
            (0.51, 0.738, 0.683, 0.687, 0.688),
        ),
        (
            "het-5",
            "Het-5 under attack, 1000 rounds, early stopping",
            HET_5 | stopping,
            (0.323, 0.572, 0.457, 0.435, 0.437),
        ),
    ]:
        paper = dict(zip((0, 0.25, 0.5, 0.75, 1), figures, strict=True))
        _under_attack(study, name, title, case | STRONG_NOISE, paper)


def training_curves(study: Study) -> None:
    case = HET_2 | STRONG_NOISE | {"num_rounds": 300, "eval_every": 10, "stubbornness": 0.25}
    for algorithm in ("dgd", *VARIANTS):
        (outcome,) = study.measure("mnist", [case | {"algorithm": algorithm}], 1)
        metrics = study.load(outcome[0]).metrics
        columns = {key: np.array([row[key] for row in metrics]) for key in metrics[0]}
        for quantity in ("train-loss", "test-accuracy"):
            chart = curves(columns, quantity)
            chart.figure.suptitle(f"{algorithm} on Het-2 under attack")
            study.save(chart._replace(name=f"mnist-curves-{algorithm}-{quantity}"))


if __name__ == "__main__":
    parts = (tables, example_1, example_2, mnist_clean, mnist_attacked, training_curves)
    main("paper", __doc__, {part.__name__.replace("_", "-"): part for part in parts})
