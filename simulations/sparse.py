"""`defense=auto` on thin graphs. It was tuned on seeds 0 to 3, and is measured on 4 to 6."""

from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from flwr_fjdgd.report.heat_maps import heat_map
from flwr_fjdgd.settings.choices import ATTACKS
from simulations.study import GLOBAL, HET_5, LOCAL, Outcome, Study, decimal, main
from simulations.tables import TABLES

Case = Mapping[str, Any]

FIRST_SEED = 4
AUTO = {"defense": "auto"}
GRAPHS = {
    "ring": {"topology": "ring"},
    "degree 4": {"topology": "circulant"},
    "small world": {"topology": "small-world"},
}
DENSE = HET_5 | {
    **{"model": "mlp", "init": "shared", "standardize": False, "regularization": 0},
    **{"batch_size": 32, "local_epochs": 1, "momentum": 0.9, "step_size": 0.05},
    **{"num_agents": 10, "topology": "ring", "samples_per_agent": 1600, "num_rounds": 40},
}
NETWORK = DENSE | {"attackers": "2,7"}
BLUNT = ("noise", "sign-flip", "zeros", "scaling", "permute-classes", "turning later")
HARDEST = ("zeros", "dissensus", "searched-dissensus", "spectral", "stealth", "stealth-one-class")
RIVALS = ("auto", "cs-plus", "nna", "balance")


def _measure(study: Study, cases: Sequence[Case], config: str = "sparse") -> list[Outcome]:
    return study.measure(config, cases, 3, first_seed=FIRST_SEED)


def _attack(name: str, rounds: int = 300) -> Case:
    turns = {"attack": "sign-flip", "attack_from_round": rounds // 2}
    return turns if name == "turning later" else {"attack": name}


def _at_both(study: Study, case: Case) -> list[Outcome]:
    """One run gives λ = 0 and λ = .25."""
    return _measure(study, [{**case, "stubbornness": each} for each in (0, 0.25)])


def _attack_table(
    study: Study, title: str, settings: Mapping[str, Case], attacks: Sequence[str]
) -> None:
    rows = {
        "training alone": [],
        "attackers known and cut off": [],
        **{name: [] for name in attacks},
    }
    for case in settings.values():
        known = {"attack": "zeros", "known_attackers": case.get("attackers", "2,7,12,17")}
        others = [AUTO | _attack(name, case.get("num_rounds", 300)) for name in attacks]
        for cells, each in zip(
            rows.values(), [{"algorithm": "local", "attack": "zeros"}, known, *others], strict=True
        ):
            plain, stubborn = _at_both(study, case | each)
            cells += [plain.show(GLOBAL), stubborn.show(LOCAL, GLOBAL)]
    header = [f"{name}, {what}" for name in settings for what in ("λ = 0", "λ = .25")]
    study.table(title, ["", *header], [[name, *cells] for name, cells in rows.items()])


def linear(study: Study) -> None:
    _attack_table(study, "Every attack on auto", GRAPHS, [*list(ATTACKS)[1:], "turning later"])
    backdoor = GRAPHS["ring"] | {"attack": "backdoor", "stubbornness": 0.25}
    outcomes = _measure(study, [backdoor | each for each in ({}, AUTO, {"algorithm": "local"})])
    study.table(
        "The backdoor's success on a ring",
        ["no defense", "auto", "training alone"],
        [[each.show("backdoor-success") for each in outcomes]],
    )


def network(study: Study) -> None:
    attacks = dict.fromkeys([*BLUNT, "label-flip", *HARDEST, "stealth-rotation"])
    _attack_table(study, "A dense network", {"ring": NETWORK}, list(attacks))


def unattacked(study: Study) -> None:
    folder = study.out / "graphs"
    folder.mkdir(exist_ok=True)
    nx.write_edgelist(nx.barbell_graph(10, 0), folder / "cliques.txt", data=False)
    cases = {name: ("sparse", graph) for name, graph in GRAPHS.items()} | {
        "two cliques and one edge": ("sparse", {"topology": str(folder / "cliques.txt")}),
        "Dirichlet(0.1), ring": ("sparse", {"drop_classes": 0, "dirichlet_alpha": 0.1}),
        "a dense network, ring": ("sparse", NETWORK),
        "shards of 25 to 500, a network, ring": ("example-1", _unequal_shards(study)),
        "Example 1": ("example-1", {}),
    }
    for name, columns in TABLES.items():
        if name not in ("Chem97.csv", "adult.data"):  # Those take minutes.
            cases[name] = (
                "example-1",
                columns | {"dataset": str(study.data_dir / "sites" / name), "test_fraction": 0.25},
            )
    rows = []
    for name, (config, case) in cases.items():
        plain, defended = _measure(
            study, [case | {"stubbornness": 0} | each for each in ({}, AUTO)], config
        )
        keys = [
            key if plain[0][key] else key.replace("accuracy", "rmse") for key in (LOCAL, GLOBAL)
        ]
        suspects = sum(len(study.load(row).summary["suspects"]) for row in defended)
        rows.append([name, plain.show(*keys), defended.show(*keys), suspects])
    study.table("No attacker", ["", "no defense", "auto", "suspects"], rows)


def _unequal_shards(study: Study) -> Case:
    """A round of a network is an epoch, so the largest agent's is 20 times the smallest's."""
    random, sizes = np.random.default_rng(0), [25, 500, 500, 100, 25, 250, 500, 25, 25, 500]
    agents = np.repeat(np.arange(10), sizes)
    centers = random.normal(size=(10, 30))
    labels = (agents + random.integers(5, size=len(agents))) % 10
    rows = np.c_[agents, labels, centers[labels] + 2 * random.normal(size=(len(agents), 30))]
    header = ",".join(["agent", "label", *(f"x{at}" for at in range(30))])
    np.savetxt(path := study.out / "unequal.csv", rows, "%.4g", ",", header=header, comments="")
    keys = ("model", "batch_size", "local_epochs", "step_size", "num_rounds")
    return {key: DENSE[key] for key in keys} | {
        "dataset": str(path),
        "target": "classes",
        "test_fraction": 0.3,
        "batch_size": 8,
    }


def _their_graph(study: Study) -> Case:
    """Gaucher et al.'s: two cliques of 13, 8 edges across an agent, and attackers beside all."""
    graph = nx.disjoint_union(nx.complete_graph(13), nx.complete_graph(13))
    graph.add_edges_from((a, 13 + (a + shift) % 13) for a in range(13) for shift in range(8))
    graph.add_edges_from((a, attacker) for a in range(26) for attacker in range(26, 32))
    nx.write_edgelist(graph, path := study.out / "two-worlds.txt", data=False)
    return {"topology": str(path), "num_agents": 32, "attackers": "26,27,28,29,30,31"}


def rivals(study: Study) -> None:
    graphs = GRAPHS | {"two cliques, 6 attackers": _their_graph(study)}
    worst: dict[str, dict[tuple[str, str], float]] = {LOCAL: {}, GLOBAL: {}}
    for name, graph in graphs.items():
        for defense in RIVALS:
            cases = [graph | {"defense": defense, "attack": a, "stubbornness": 0} for a in HARDEST]
            outcomes = study.measure("sparse", cases, 1, first_seed=FIRST_SEED)
            for measure, cells in worst.items():
                cells[defense, name] = min(outcome.mean(measure) for outcome in outcomes)
    rows = [
        [d, *(" / ".join(decimal(cells[d, g]) for cells in worst.values()) for g in graphs)]
        for d in RIVALS
    ]
    study.table("The worst case", ["", *graphs], rows)
    study.save(heat_map(GLOBAL, worst[GLOBAL]))


if __name__ == "__main__":
    main(
        "sparse",
        __doc__,
        {"unattacked": unattacked, "linear": linear, "network": network, "rivals": rivals},
    )
