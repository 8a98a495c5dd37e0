"""`compare`: several methods on one app or data set. Torch loads once the settings are good."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from flwr_fjdgd.errors import InputError, suggestion
from flwr_fjdgd.experiments.command_argument import read_subject, results_base
from flwr_fjdgd.experiments.grid import SettingsGrid
from flwr_fjdgd.report.console import showing
from flwr_fjdgd.results.comparison import Comparison
from flwr_fjdgd.results.folder import folder_for
from flwr_fjdgd.results.reports import write_report
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.keywords import CompareKeywords
from flwr_fjdgd.settings.model import PYTHON_SETTINGS, Scalar, Settings, by_field, key_name
from flwr_fjdgd.settings.types import PathLike

if TYPE_CHECKING:
    import pandas as pd

ENGINES = ("in-process", "flower")


def compare(
    subject: "PathLike | pd.DataFrame | None" = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int = 1,
    supernodes: int | None = None,
    run_config: Mapping[str, Scalar] | Sequence[str] = (),
    engine: Literal["in-process", "flower"] = "in-process",
    superlink: str = "",
    ray_address: str = "",
    progress: bool = False,
    **settings: Unpack[CompareKeywords],
) -> Comparison:
    """Train several methods on the same app or data, and set their scores side by side.

    By default the methods are FJ-DGD-2, training alone, fine-tuned FedAvg, and FedAvg or an app's
    own strategy. Every run is written to `out_dir`, or to a new folder under runs/. Runs that the
    folder already holds are not repeated, unless their data, graph or model is a Python object.

    Parameters
    ----------
    subject : path or pandas.DataFrame, optional
        A Flower app's folder, a TOML file of settings, or a table. The app is not changed. For
        other data, leave this out and give `dataset`, `model`, `optimizer` and the like as in
        `simulate`.
    vary : dict of str to list, optional
        The values to try for each setting. Every combination is run. An app's rivals are run too,
        unless `algorithm` is among the keys. "all" stands for every `attack` or `defense`.
    seeds : int, default 1
        How many seeds to run each combination with, counted from the setting `seed`.
    supernodes : int, optional
        An app's number of nodes, by default 10. For other subjects, the number of SuperNodes that
        share the agents under `engine="flower"`, by default 1.
    run_config : dict or list of str, optional
        Changes to an app's run config, as a dict or in the form that `flwr run` takes.
    engine : {"in-process", "flower"}, default "in-process"
        "flower" starts each run with `flwr run`, which is slower.
    superlink : str, optional
        The name of a SuperLink in your Flower config, on which to run an app.
    ray_address : str, optional
        The HOST:PORT of a Ray cluster, on which to simulate an app.
    progress : bool, default False
        Print the time left.
    **settings
        Settings for all runs, with underscores for hyphens, such as `preset="recommended"`.

    Returns
    -------
    Comparison
        The answer, each agent's gain, a table with a row for each combination and seed, and the
        report.

    Raises
    ------
    InputError
        If a setting is unknown or invalid, or the subject cannot be read.
    RunError
        If a run fails, as when the app raises an error.

    Examples
    --------
    >>> from flwr_fjdgd import compare
    >>> found = compare(vary={"stubbornness": [0, 1]}, seeds=2, num_rounds=100)
    >>> means = found.table.groupby("stubbornness")["global-test-accuracy"].mean()
    >>> bool(means[0.0] > means[1.0])
    True
    """
    if engine not in ENGINES:
        raise InputError(f"Unknown engine {engine!r}. {suggestion(str(engine), ENGINES)}")
    for name, count in {
        "seeds": seeds,
        "supernodes": 1 if supernodes is None else supernodes,
    }.items():
        if not isinstance(count, int) or count < 1:
            raise InputError(f"{name}={count!r} is no count. Give a whole number from 1 up.")
    if "on_round" in settings:
        raise InputError("compare takes no on_round. To watch its runs, give track=.")
    given, varied = by_field(settings), by_field(vary or {})
    path = Path(subject).expanduser() if isinstance(subject, str | os.PathLike) else None
    if subject is not None and not path:
        given = {"dataset": subject} | given
    has_preset = any("recommended" in str(each.get("preset")) for each in (given, varied))
    project, stored = read_subject(
        path, _as_options(run_config), has_preset, superlink, ray_address
    )
    given = stored | anchored(given, Path.cwd())
    grid = (SettingsGrid.with_rivals if project else SettingsGrid.parse)(given, varied, seeds)
    if project or engine == "flower":
        for _, each in grid.cells():
            _check_sendable(each)

    with (
        folder_for("comparison", given.get("out_dir"), results_base(project)) as folder,
        showing("step", progress) as show,
    ):
        from flwr_fjdgd.experiments.comparison import run_comparison
        from flwr_fjdgd.experiments.subjects import subject_for

        folder = folder.expanduser().absolute()
        compared = subject_for(project, supernodes, engine, superlink, ray_address)
        run_comparison(compared, grid, folder, show)
        write_report(folder)
    return Comparison.load(folder)


def _as_options(run_config: Mapping[str, Scalar] | Sequence[str]) -> Sequence[str]:
    """Return changes to a run config as the values of `--run-config`."""
    if isinstance(run_config, Mapping):
        return [f"{key}={_as_toml(value)}" for key, value in run_config.items()]
    return [run_config] if isinstance(run_config, str) else run_config


def _as_toml(value: Scalar) -> str:
    if isinstance(value, str | os.PathLike):
        return f'"{value}"' if "'" in str(value) else f"'{value}'"
    return str(value).lower()


def _check_sendable(settings: Settings) -> None:
    """Refuse data and graphs in memory, since settings reach other processes as text."""
    for name in settings.objects().keys() & {"dataset", "topology", *PYTHON_SETTINGS}:
        if name in PYTHON_SETTINGS or str(settings.flat()[name]).count("<"):
            raise InputError(
                f"{key_name(name)} is a Python object, which cannot be sent to Flower's nodes. "
                + (
                    "Remove it."
                    if name in PYTHON_SETTINGS
                    else "Save it to a file, and give the path."
                )
            )
