"""The engine that does each job with `flwr run`."""

import os
import re
import subprocess
import sysconfig
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.jobs import FlowerApp, Job, Listen
from flwr_fjdgd.experiments.local_engine import raise_stopped
from flwr_fjdgd.experiments.superlink import SuperLink, last_lines, supervised
from flwr_fjdgd.runs.events import EVENT_MARK, STOP_VARIABLE, Failed, Finished, Tell, from_line
from flwr_fjdgd.runs.stopping import deferred_stop

LEAST_FLOWER = (1, 42)


@dataclass
class FlowerEngine:
    """Does one job after another, each on a SuperLink of its own unless the user has named one."""

    superlink: str = ""  # A connection in the user's Flower configuration.
    ray_address: str = ""
    has_nodes: bool = True

    def run(self, jobs: Sequence[Job], listen: Listen) -> None:
        check_flower()
        for place, job in enumerate(jobs):
            with job.as_flower_app() as app, ExitStack() as stack:
                on_stop: Any = app.stop_file.touch if app.stop_file else raise_stopped
                stack.enter_context(deferred_stop(on_stop=on_stop))
                scripts = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
                environment = os.environ | {"PATH": scripts, "PYTHONUNBUFFERED": "1"}
                if not self.superlink:
                    environment = stack.enter_context(self._own_superlink(app)).environment
                self._follow(app, environment, partial(listen, place))

    def _own_superlink(self, app: FlowerApp) -> SuperLink:
        environment = {"RAY_ADDRESS": self.ray_address, STOP_VARIABLE: str(app.stop_file or "")}
        if app.working_folder:  # Users' rules are imported from where the command was given.
            paths = filter(None, [os.environ.get("PYTHONPATH"), os.getcwd()])
            environment["PYTHONPATH"] = os.pathsep.join(paths)
        environment = {key: value for key, value in environment.items() if value}
        return SuperLink(True, environment, app.working_folder)

    def _follow(self, app: FlowerApp, environment: dict[str, str], tell: Tell) -> None:
        """Start the run, and pass on the events in its log. `flwr run` itself always exits 0."""
        named = [self.superlink] if self.superlink else []
        sizes = {k: v for k, v in app.sizes.items() if k == "num-supernodes" or not named}
        command = ["flwr", "run", str(app.folder), *named, "--stream", "--federation-config"]
        command.append(" ".join(f"{key}={value}" for key, value in sizes.items()))
        run_id = ""
        with (
            app.log.open("w", buffering=1, encoding="utf-8") as log,
            supervised(command, environment, subprocess.PIPE) as process,
        ):
            try:
                for line in (each.decode(errors="replace") for each in process.stdout or ()):
                    if line.startswith(EVENT_MARK):
                        event = from_line(line.removeprefix(EVENT_MARK))
                        run_id = "" if isinstance(event, Finished | Failed) else run_id
                        tell(event)
                        if isinstance(event, Finished | Failed):
                            return
                    else:
                        log.write(line)
                        if started := re.search(r"started run (\d+)", line):
                            run_id = started[1]
            finally:
                if named and run_id:
                    stop = ["flwr", "stop", run_id, *named]
                    subprocess.run(stop, env=environment, capture_output=True, check=False)
        raise RunError(f"The Flower run ended too soon. Its log ends:\n{last_lines(app.log)}")


def check_flower() -> None:
    if tuple(map(int, version("flwr").split(".")[:2])) < LEAST_FLOWER:
        raise InputError(
            f"--engine flower starts a SuperLink with the options of Flower 1.42, and this is "
            f"{version('flwr')}. Upgrade flwr, or leave the option out."
        )
