"""Rounds against the machine's limit and against other tools, and growth with the agents."""

from simulations.speed import apps, commands, flower, load, plain_loop, rival, rounds, sweep
from simulations.study import main

if __name__ == "__main__":
    parts = {
        "limits": rounds.limits,
        "modules": rounds.modules,
        "plain-loop": plain_loop.against_hand,
        "busy": load.busy_machine,
        "rival": rival.rings,
        "command": commands.whole_command,
        "cnn-command": commands.cnn_command,
        "compare": sweep.example,
        "scale": commands.scale,
        "flower": flower.simulation,
        "apps": apps.apps,
    }
    main("speed", __doc__, parts)
