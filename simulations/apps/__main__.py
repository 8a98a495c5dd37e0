"""Ordinary Flower apps under `FJDGD`: their memory, and nodes that come and go."""

import json

from simulations.apps.joining import joining
from simulations.apps.node_memory import node_memory
from simulations.flower_apps import Simulation
from simulations.study import Study, main


def memory(study: Study) -> None:
    app, rows = "simulations.apps.memory_app", []
    for model, rounds in study.sized(
        {"resnet18": 3, "shufflenet_v2_x0_5": 50}, {"resnet18": 1}
    ).items():
        with Simulation() as flower:
            config = {"model": model, "num-rounds": rounds}
            found = json.loads(flower.result(f"{app}:server", f"{app}:client", config, nodes=4))
        resident = [f"{size / 1e6:,.0f}" for size in found["resident"][:: max(1, rounds // 5)]]
        held = found["held"] / found["model"] / 4
        rows.append(
            [model, f"{found['model'] / 1e6:.1f}", rounds, f"{held:.2f}", ", ".join(resident)]
        )
    header = ["model", "MB", "rounds", "server's models an agent", "MB resident along the run"]
    study.table("Memory on a ring of 4 nodes", header, rows)


if __name__ == "__main__":
    main("apps", __doc__, {"memory": memory, "node": node_memory, "joining": joining})
