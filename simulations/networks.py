"""A dense network on a ring, against what a user would pick instead."""

from simulations.study import GLOBAL, HET_5, LOCAL, Study, main

DENSE = HET_5 | {
    **{"model": "mlp", "init": "shared", "standardize": False, "regularization": 0},
    **{"batch_size": 32, "local_epochs": 1, "momentum": 0.9, "step_size": 0.05},
    **{"num_agents": 10, "topology": "ring", "samples_per_agent": 1600, "num_rounds": 40},
}
METHODS = {
    "training alone": {"algorithm": "local"},
    "FedAvg": {"algorithm": "fedavg"},
    "FedAvg with a private head": {"algorithm": "fedper"},
    "Ditto": {"algorithm": "ditto"},
    "λ = .1, no tie, 1 gossip step": {"stubbornness": 0.1},
    "λ = .2, `tie=1`, 1 gossip step": {"stubbornness": 0.2, "tie": 1},
    "λ = .2, `tie=1`, 8 gossip steps": {"stubbornness": 0.2, "tie": 1, "gossip_steps": 8},
}


def dense(study: Study) -> None:
    """The setting was chosen on seeds 0 to 2."""
    outcomes = study.measure("mnist", [DENSE | each for each in METHODS.values()], 3, first_seed=3)
    rows = [
        [
            name,
            outcome.show(LOCAL),
            outcome.show(GLOBAL),
            f"{outcome.mean('bytes-per-round') / 1e6:.1f}",
        ]
        for name, outcome in zip(METHODS, outcomes, strict=True)
    ]
    study.table("A dense network", ["", "own classes", "all ten", "MB a round"], rows)


if __name__ == "__main__":
    main("networks", __doc__, {"dense": dense})
