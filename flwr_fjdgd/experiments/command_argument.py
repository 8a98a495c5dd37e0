"""Reading the argument of `run` and `compare`: an app, a settings file or a table.

This module does not load torch.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.trials.project import FILE, Project, is_users_app
from flwr_fjdgd.settings.files import anchored, read_settings
from flwr_fjdgd.settings.model import field_name
from flwr_fjdgd.settings.queries import without_defaults

TABLES = (".csv", ".tsv", ".xlsx", ".parquet")  # Any other file is read as settings.


def read_subject(
    subject: Path | None, run_config: Sequence[str], has_preset: bool, *only_for_apps: str
) -> tuple[Project | None, dict[str, Any]]:
    """Read the path given to a command, which is a Flower app, a settings file or a table.

    Return (project, {}) for a user's app, and otherwise (None, the settings that the path gives).
    """
    if subject and subject.name == FILE and subject.is_file() and is_users_app(subject):
        subject = subject.parent
    if subject and subject.is_dir():
        project = Project.read(subject, run_config)
        if not project.is_built_in:
            return project, {}
        stored = without_defaults(project.run_config, project.overridden, has_preset)
        return None, anchored({field_name(key): value for key, value in stored.items()}, subject)
    if run_config or any(only_for_apps):
        found = f"{subject} is no folder" if subject else "none was given"
        raise InputError(
            f"--run-config, --superlink and --ray-address are for a Flower app, and {found}. "
            "Give the app's folder, or use --set."
        )
    if not subject:
        return None, {}
    if not subject.suffix and not subject.exists():
        raise InputError(
            f"{subject} does not exist. Give a Flower app's folder, or a settings file."
        )
    if subject.suffix.lower() in TABLES:
        return None, {"dataset": str(subject.absolute())}
    return None, read_settings(subject, has_preset)


def results_base(project: Project | None) -> Path:
    """Return the folder in which to make runs/: the working one, unless that is inside the app."""
    if project and Path.cwd().is_relative_to(project.folder):
        return project.folder.parent
    return Path()
