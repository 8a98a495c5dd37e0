"""Attacks against defenses on MNIST, and how well agents choose their own stubbornness."""

from simulations.study import (
    GLOBAL,
    HET_2,
    HET_5,
    HOM,
    LOCAL,
    NOISE,
    STRONG_NOISE,
    ZERO_START,
    Study,
    decimal,
    main,
)

SEEDS = 3
BASE = ZERO_START | {"algorithm": "dgd", "num_rounds": 300}  # DGD is FJ-DGD at λ = 0.
DEFENDED = BASE | {"defense": "auto"}
FIXED_ATTACKS = ("noise", "sign-flip", "label-flip", "alie", "ipm", "dissensus", "non-finite")
STUBBORNNESS = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)


def attacked(attack: str, attackers: int = 10) -> dict[str, object]:
    return HET_2 | STRONG_NOISE | {"attack": attack, "num_attackers": attackers}


def recommended(study: Study) -> None:
    cases = {"Hom": HOM | NOISE, "Het-2": HET_2 | STRONG_NOISE, "Het-5": HET_5 | STRONG_NOISE}
    rows = []
    for name, outcome in zip(
        cases, study.measure("mnist", [DEFENDED | c for c in cases.values()], SEEDS), strict=True
    ):
        summaries = [study.load(row).summary for row in outcome]
        caught = sum(len(set(s["suspects"]) & set(s["attackers"])) for s in summaries)
        suspects, attackers = (
            sum(len(s[key]) for s in summaries) for key in ("suspects", "attackers")
        )
        rows.append([name, outcome.show(GLOBAL), f"{caught}/{suspects}", f"{caught}/{attackers}"])
    study.table("The paper's attack", ["data", "accuracy", "suspects' precision", "recall"], rows)

    counts = (10, 25)
    rows = [
        [attack]
        + [
            o.show(GLOBAL)
            for o in study.measure("mnist", [DEFENDED | attacked(attack, n) for n in counts], SEEDS)
        ]
        for attack in FIXED_ATTACKS
    ]
    study.table(
        "Every fixed attack, on Het-2", ["attack", *(f"{n} attackers" for n in counts)], rows
    )

    clean = {"Het-5": HET_5, "Dirichlet(0.3)": {"dirichlet_alpha": 0.3}}
    rows = [
        [name]
        + [o.show(GLOBAL) for o in study.measure("mnist", [BASE | case, DEFENDED | case], SEEDS)]
        for name, case in clean.items()
    ]
    study.table("No attack", ["data", "no defense", "auto"], rows)


def adaptive(study: Study) -> None:
    case = DEFENDED | attacked("adaptive") | {"algorithm": "fj-dgd-2"}
    outcomes = study.measure(
        "mnist", [case | {"stubbornness": value} for value in STUBBORNNESS], SEEDS
    )
    study.table(
        "The adaptive attack, on Het-2",
        ["FJ-DGD-2, λ", *STUBBORNNESS],
        [["accuracy", *(outcome.show(GLOBAL) for outcome in outcomes)]],
    )


def grid(study: Study) -> None:
    defenses, rows = ("none", "bounded-confidence", "clipping", "trimmed-mean", "median"), []
    for attack in ("none", *FIXED_ATTACKS, "adaptive"):
        cases = [BASE | attacked(attack) | {"defense": defense} for defense in defenses]
        rows.append(
            [attack, *(outcome.show(GLOBAL) for outcome in study.measure("mnist", cases, 1))]
        )
    study.table("Attacks by defenses: Het-2, 10 attackers, one seed", ["attack", *defenses], rows)


def auto(study: Study) -> None:
    mnist = ZERO_START | {"num_rounds": 300}
    tasks = {
        "Example 1": ("example-1", {}, 20),
        "Example 2, θ = 1": ("example-2", {}, 20),
        "Hom": ("mnist", mnist | HOM, SEEDS),
        "Het-5": ("mnist", mnist | HET_5, SEEDS),
    }
    rows = []
    for name, (config, case, seeds) in tasks.items():
        cases = [case | {"stubbornness": value} for value in (*STUBBORNNESS, "auto")]
        *fixed, chosen = (outcome.mean(LOCAL) for outcome in study.measure(config, cases, seeds))
        best = max(fixed)
        rows.append(
            [name, f"{decimal(best)} at λ = {STUBBORNNESS[fixed.index(best)]:g}", decimal(chosen)]
        )
    study.table(
        "Local test accuracy with stubbornness=auto", ["task", "best fixed λ", "auto"], rows
    )


if __name__ == "__main__":
    main(
        "attacks",
        __doc__,
        {"auto": auto, "recommended": recommended, "adaptive": adaptive, "grid": grid},
    )
