"""`--engine flower`: a run through `flwr run`, on a SuperLink that lives just as long."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.experiments.scaffold import write_app
from flwr_fjdgd.experiments.superlink import SuperLink
from flwr_fjdgd.results.folder import RunFolder
from flwr_fjdgd.runs.devices import gpus_for_each
from flwr_fjdgd.runs.events import STATUS_VARIABLE, Status
from flwr_fjdgd.runs.stopping import deferred_stop
from flwr_fjdgd.settings.model import Settings

LEAST_FLOWER = (1, 42)


def run_on_flower(
    settings: Settings, supernodes: int, progress: Callable[[int, int], object] | None = None
) -> None:
    """Train through `flwr run` on a temporary SuperLink, and write the run folder.

    No report is written. The settings' paths must be absolute.
    """
    check_flower()
    RunFolder(Path(settings.out_dir), settings.resume)  # Fail before Flower's slow start.
    resources = _resources(settings, supernodes)
    with tempfile.TemporaryDirectory(prefix="fjdgd-") as scratch, deferred_stop() as stop:
        status, app = Status(Path(scratch, "status")), Path(scratch, "app")
        write_app(app, settings)
        with SuperLink(
            simulation=True, environment={STATUS_VARIABLE: str(status.path)}
        ) as superlink:
            process = superlink.run(app, None, **resources)
            while True:
                has_ended = process.poll() is not None
                for event in status.news():
                    if "note" in event:
                        warnings.warn(event["note"], stacklevel=1)
                    elif "done" in event and progress:
                        progress(event["done"], event["total"])
                    elif "error" in event:
                        is_input = event["exit_status"] == InputError.exit_status
                        raise (InputError if is_input else RunError)(event["error"])
                    elif "exit_status" in event:
                        return
                if has_ended:
                    raise RunError(
                        f"The Flower run failed. Its log ends:\n{superlink.last_words()}"
                    )
                if stop.is_set():
                    status.ask_to_stop()
                time.sleep(0.1)


def check_flower() -> None:
    if tuple(map(int, version("flwr").split(".")[:2])) < LEAST_FLOWER:
        raise InputError(
            f"--engine flower starts a SuperLink with the options of Flower 1.42, and this is "
            f"{version('flwr')}. Upgrade flwr, or leave the option out."
        )


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _resources(settings: Settings, supernodes: int) -> dict[str, float]:
    cores = count_cores()
    sizes: dict[str, float] = {
        "num_supernodes": supernodes,
        "client_resources_num_cpus": max(1, cores // supernodes),
    }
    if gpus := gpus_for_each(supernodes, settings.device):
        sizes["client_resources_num_gpus"] = gpus
    if settings.transport == "direct":  # Nodes wait for each other, so all must run at once.
        sizes["init_args_num_cpus"] = max(cores, supernodes)
    return sizes
