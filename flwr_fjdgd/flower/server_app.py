"""The built-in ServerApp."""

import logging
import os
import warnings
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_fjdgd.errors import InputError, RunError
from flwr_fjdgd.flower.server.task_fleet import ShowProgress, run_task
from flwr_fjdgd.report.console import Progress, print_outcome
from flwr_fjdgd.results.folder import RunFolder, folder_for
from flwr_fjdgd.results.run import write_run
from flwr_fjdgd.runs.events import STATUS_VARIABLE, Status
from flwr_fjdgd.runs.planning import prepare
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.model import Settings, field_name, without_defaults

app = ServerApp()
log = logging.getLogger("flwr")


@app.main()
def main(grid: Grid, context: Context) -> None:
    # `fjdgd run --engine flower` follows the run through a file. Plain `flwr run` has the log.
    status = Status(Path(os.environ[STATUS_VARIABLE])) if STATUS_VARIABLE in os.environ else None
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if category is UserWarning:
            notes.append(str(message))
            if status:
                status.tell(note=str(message))
            else:
                log.warning("%s", message)

    try:
        with (
            warnings.catch_warnings(),
            Progress("step" if context.run_config.get("tune") else "round") as bar,
        ):
            warnings.showwarning = note
            _train(
                grid,
                context,
                notes,
                status.progress if status else bar.update,
                quietly=bool(status),
            )
    except (InputError, RunError) as error:
        if status:
            status.tell(error=str(error), exit_status=error.exit_status)
        log.error("%s", error)
        raise error.with_traceback(None) from None
    if status:
        status.tell(exit_status=0)


def _train(
    grid: Grid, context: Context, notes: list[str], progress: ShowProgress, quietly: bool
) -> None:
    config = without_defaults(context.run_config, grid.run.override_config)
    given = {field_name(key): value for key, value in config.items()}
    # A deployed node resolves data paths itself, so only the server's paths are made absolute.
    given |= anchored(
        {key: given[key] for key in ("topology", "out_dir") if key in given}, Path.cwd()
    )
    settings = prepare(Settings.parse(given))
    if settings.resume and not settings.out_dir:
        raise InputError("Resuming needs the run's folder. Give it with out-dir.")
    with (
        folder_for("run", settings.out_dir) as path,
        (folder := RunFolder(path, settings.resume)).claimed(),
    ):
        run = run_task(settings.replace(out_dir=str(folder.path)), folder, grid, progress)
        run.summary["notes"] = list(dict.fromkeys(notes))
        write_run(run, folder.path, report=not quietly)
    if not quietly:
        print_outcome(run.summary, folder.path)
