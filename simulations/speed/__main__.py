"""Rounds against the machine's limit and against other tools, and growth with the agents."""

from simulations.speed import commands, flower, rival, rounds
from simulations.study import main

if __name__ == "__main__":
    parts = {
        "mnist": rounds.mnist,
        "mlp": rounds.mlp,
        "rival": rival.rings,
        "command": commands.whole_command,
        "scale": commands.scale,
        "flower": flower.simulation,
    }
    main("speed", __doc__, parts)
