"""Choosing a command's subject and its engine."""

import warnings

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.flower_engine import FlowerEngine
from flwr_fjdgd.experiments.jobs import Subject
from flwr_fjdgd.experiments.local_engine import LocalEngine
from flwr_fjdgd.experiments.task_jobs import TaskSubject
from flwr_fjdgd.experiments.trials.project import Project


def subject_for(
    project: Project | None,
    supernodes: int | None = None,
    engine: str = "in-process",
    superlink: str = "",
    ray_address: str = "",
) -> Subject:
    """Return a user's app as a subject, or with no `project` the built-in task."""
    if superlink and ray_address:
        raise InputError("A named SuperLink finds its own Ray cluster. Give only one of them.")
    is_flower = bool(engine == "flower" or superlink or ray_address)
    if not project:
        if superlink or ray_address:
            raise InputError(
                "--superlink and --ray-address are for a Flower app of your own. Leave them out, "
                "or run this app there with flwr run."
            )
        if supernodes not in (None, 1) and not is_flower:
            warnings.warn(
                f"supernodes={supernodes} has no effect on a built-in task in this process. Set "
                "num-agents for its size, or add --engine flower.",
                stacklevel=1,
            )
        return TaskSubject(FlowerEngine() if is_flower else LocalEngine(), supernodes or 1)
    # These load Flower, which a task does without.
    from flwr_fjdgd.experiments.app_jobs import AppSubject
    from flwr_fjdgd.experiments.trials import identity

    if not is_flower and (is_flower := not identity.can_make_messages()):
        warnings.warn(
            "This release of Flower cannot run in process, so its own engine does.", stacklevel=1
        )
    chosen = FlowerEngine(superlink, ray_address) if is_flower else LocalEngine()
    if not supernodes:
        supernodes, source = project.count_nodes()
        warnings.warn(source, stacklevel=1)
    return AppSubject(chosen, supernodes, project)
