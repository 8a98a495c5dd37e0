"""The built-in ServerApp."""

import os
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd.clients.parts.usage import TASK_ON_FLOWER, warn_of_ignored
from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.server.task_fleet import run_task
from flwr_fjdgd.notes import log, own_warnings
from flwr_fjdgd.report.console import print_outcome, showing
from flwr_fjdgd.results.folder import RunFolder, folder_for
from flwr_fjdgd.results.run import Run, write_run
from flwr_fjdgd.runs.driver import OnProgress
from flwr_fjdgd.runs.events import (
    STOP_VARIABLE,
    Failed,
    Finished,
    Warned,
    tell_in_log,
    telling_progress,
)
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.model import Settings, field_name
from flwr_fjdgd.settings.queries import without_defaults

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    try:
        if stop_file := os.environ.get(STOP_VARIABLE):
            _run_for_command(grid, context, Path(stop_file))
        else:
            _run_for_log(grid, context)
    except (InputError, RunError) as error:
        if stop_file:
            tell_in_log(Failed.of(error))
        log.error("%s", error)
        raise error.with_traceback(None) from None


def _run_for_command(grid: Grid, context: Context, stop_file: Path) -> None:
    """Run for `--engine flower`, which follows the events and draws the report itself."""
    tell_progress = telling_progress(tell_in_log)

    def on_progress(done: int, total: int) -> bool:
        tell_progress(done, total)
        return not stop_file.exists()

    with own_warnings(lambda text: tell_in_log(Warned(text=text))) as notes:
        _train(_settings(grid, context), grid, on_progress, notes, report=False)
    tell_in_log(Finished())


def _run_for_log(grid: Grid, context: Context) -> None:
    with own_warnings(lambda text: log.warning("%s", text)) as notes:
        settings = _settings(grid, context)
        warn_of_ignored(settings.model_fields_set, settings, TASK_ON_FLOWER)
        with showing("step" if settings.tune else "round") as show:
            run, folder = _train(settings, grid, show, notes, report=True)
    print_outcome(run.summary, folder)


def _settings(grid: Grid, context: Context) -> Settings:
    config = without_defaults(context.run_config, grid.run.override_config)
    given = {field_name(key): value for key, value in config.items()}
    # A deployed node resolves data paths itself, so only the server's paths are made absolute.
    given |= anchored(
        {key: given[key] for key in ("topology", "out_dir") if key in given}, Path.cwd()
    )
    return Settings.parse(given)


def _train(
    settings: Settings, grid: Grid, on_progress: OnProgress, notes: list[str], report: bool
) -> tuple[Run, Path]:
    settings = prepare(settings)
    if settings.resume and not settings.out_dir:
        raise InputError("Resuming needs the run's folder. Give it with out-dir.")
    with (
        folder_for("run", settings.out_dir) as path,
        (folder := RunFolder(path, settings.resume)).claimed(),
    ):
        run = run_task(settings.replace(out_dir=str(folder.path)), folder, grid, on_progress, notes)
        write_run(run, folder.path, report)
    return run, folder.path
