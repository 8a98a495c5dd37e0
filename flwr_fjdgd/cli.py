"""The `fjdgd` command. Heavy modules load only once the settings are known to be good."""

import gc
import json
import shlex
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_fjdgd.errors import InputError, RunError, suggestion
from flwr_fjdgd.experiments import compare as comparing
from flwr_fjdgd.experiments.command_argument import read_subject, results_base
from flwr_fjdgd.notes import diverted_warnings
from flwr_fjdgd.report.console import print_comparison, print_outcome, print_table, showing
from flwr_fjdgd.report.verdicts import choices
from flwr_fjdgd.results.folder import FILES, folder_for, read_versioned, resumed_settings
from flwr_fjdgd.results.reports import write_report
from flwr_fjdgd.settings.files import anchored, read_assignments
from flwr_fjdgd.settings.model import Settings, as_fields, by_field
from flwr_fjdgd.settings.queries import setting_groups

app = typer.Typer(
    help="Personalized, attack-resistant, peer-to-peer learning for Flower.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)


class Engine(StrEnum):
    IN_PROCESS = "in-process"
    FLOWER = "flower"


Subject = Annotated[
    Path | None,
    typer.Argument(
        metavar="[APP | CONFIG.toml]",
        help="A Flower app's folder, or settings for a built-in task.",
        show_default=False,
    ),
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting. May be repeated.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write. Default: under runs/.")
]
EngineOption = Annotated[Engine, typer.Option(help="flower goes through `flwr run`.")]
SuperNodes = Annotated[
    int | None,
    typer.Option(
        min=1,
        help="An app's nodes (default 10), or those that share a built-in task's agents under "
        "Flower (default 1).",
        show_default=False,
    ),
]
RunConfig = Annotated[
    list[str] | None,
    typer.Option("--run-config", "-c", metavar="'KEY=VALUE ...'", help="As for `flwr run`."),
]
SuperLinkName = Annotated[
    str, typer.Option(metavar="NAME", help="Run an app on this SuperLink of your Flower config.")
]
RayAddress = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="Simulate an app on this Ray cluster.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", show_default=False)]


def _given(assignments: list[str] | None, out: Path | None = None) -> dict[str, Any]:
    values = read_assignments(assignments or ()) | ({"out_dir": str(out)} if out else {})
    return anchored(values, Path.cwd())


def _names_preset(assignments: list[str] | None) -> bool:
    return "recommended" in read_assignments(assignments or ()).get("preset", "")


@app.command()
def run(
    config: Subject = None,
    assignments: Assignments = None,
    engine: EngineOption = Engine.IN_PROCESS,
    supernodes: SuperNodes = None,
    run_config: RunConfig = None,
    superlink: SuperLinkName = "",
    ray_address: RayAddress = "",
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")] = False,
    out: Out = None,
) -> None:
    """Train a Flower app or a built-in task, and write a run folder."""
    project, stored = read_subject(
        config, run_config or (), _names_preset(assignments), superlink, ray_address
    )
    given = stored | _given(assignments, out) | ({"resume": True} if resume else {})
    given = as_fields(given)
    settings = Settings.parse(given if project else resumed_settings(given))

    with (
        folder_for("run", settings.out_dir, results_base(project)) as folder,
        showing("step" if project or settings.tune else "round") as show,
    ):
        from flwr_fjdgd.experiments.subjects import subject_for

        subject = subject_for(project, supernodes, engine, superlink, ray_address)
        job = subject.job(settings, given, folder := folder.expanduser())
        subject.run([job], show, job.folder)
        write_report(folder)
    summary = read_versioned(folder / "summary.json")
    for note in summary["notes"] if project else ():  # An app's warnings were held back.
        warnings.warn(note, stacklevel=1)
    print_outcome(summary, folder)
    if project and (folder / FILES).exists():
        print(f"What the app wrote is in {folder / FILES}")


@app.command()
def fit(
    table: Annotated[Path | None, typer.Argument(show_default=False)] = None,
    label: Annotated[str, typer.Option(metavar="COLUMN", help="The column to predict.")] = "",
    agent: Annotated[
        str, typer.Option(metavar="COLUMN", help="The column that names the site.")
    ] = "agent",
    ignore: Annotated[str, typer.Option(metavar="A,B", help="Columns that are not features.")] = "",
    assignments: Assignments = None,
    out: Out = None,
) -> None:
    """Tune and train a personal model for each site of a table, and judge what each gains."""
    if not table:
        raise InputError(
            "Give a table with all sites' rows. If the sites cannot pool their rows, they can do "
            "the same over Flower. Write the app for that with:\n  fjdgd new app --set tune=true "
            f"--set dataset=private --set label-column={shlex.quote(label or 'COLUMN')}"
        )
    if not label:
        raise InputError("Name the column to predict with --label.")
    given = by_field(_given(assignments, out))
    Settings.parse({"dataset": table.absolute()} | given)

    from flwr_fjdgd.fitting import fit as fitting

    with folder_for("fit", given.pop("out_dir", None)) as folder:
        summary = fitting.fit(
            table.absolute(),
            label=label,
            agent=agent,
            ignore=ignore,
            out_dir=folder,
            progress=True,
            **given,
        ).summary
    settings = fitting.reproducing_settings(summary["config"])
    print("\nThese settings train the same models peer to peer:")
    print(
        *(f"  {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()),
        sep="\n",
    )
    print(*choices(summary["config"]), sep="\n")
    print(f"Run them with: fjdgd run {shlex.quote(str(folder / fitting.SETTINGS_FILE))}")
    print_outcome(summary, folder)


@app.command()
def compare(
    config: Subject = None,
    assignments: Assignments = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Values to try. May be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Seeds, counted from the seed setting.")] = 1,
    engine: EngineOption = Engine.IN_PROCESS,
    supernodes: SuperNodes = None,
    run_config: RunConfig = None,
    superlink: SuperLinkName = "",
    ray_address: RayAddress = "",
    out: Out = None,
) -> None:
    """Compare methods, or a grid of settings, on a Flower app or a built-in task.

    Runs that are already in --out are not repeated.
    """
    found = comparing.compare(
        config,
        vary=read_assignments(vary or ()),
        seeds=seeds,
        supernodes=supernodes,
        run_config=run_config or (),
        engine=engine.value,
        superlink=superlink,
        ray_address=ray_address,
        progress=True,
        **by_field(_given(assignments, out)),
    )
    print_comparison(found.summary, found.folder)


@app.command()
def check(
    config: Subject = None,
    assignments: Assignments = None,
    tau: Annotated[float, typer.Option(min=0, help="τ, the norm of a round's disturbance.")] = 1.0,
    supernodes: SuperNodes = None,
    run_config: RunConfig = None,
) -> None:
    """Validate an app or settings without training. Print the graph, and a task's safe step."""
    project, stored = read_subject(config, run_config or (), _names_preset(assignments))
    settings = Settings.parse(stored | _given(assignments))
    from flwr_fjdgd.experiments.subjects import subject_for

    print_table(["", ""], subject_for(project, supernodes).check(settings, tau).items())


@app.command()
def report(
    folder: Folder,
    figures: Annotated[
        bool, typer.Option("--figures", help="Also save PNG and PDF files.")
    ] = False,
) -> None:
    """Write report.html for a run or a comparison."""
    write_report(folder, figures)
    print(f"The report is {(folder / 'report.html').absolute()}")


@app.command()
def predict(
    folder: Folder,
    table: Annotated[Path, typer.Argument(show_default=False)],
    agent: Annotated[str | None, typer.Option(help="Use this agent's model for every row.")] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="text-encoding, decimal or dates, for this table."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: print the CSV.")
    ] = None,
) -> None:
    """Score new rows, each with its own agent's model."""
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another file.")

    reading: dict[str, Any] = read_assignments(assignments or ())
    if not reading.keys() <= {"text_encoding", "decimal", "dates"}:
        raise InputError(
            "Only text-encoding, decimal and dates can be set here. The rest is as in training."
        )

    from flwr_fjdgd.results.predictions import predict
    from flwr_fjdgd.writing import to_csv, write_atomically

    found = predict(folder, table, agent=agent, **reading).reset_index().astype(object)
    text = to_csv(list(found), found.where(found.notna(), "").itertuples(index=False))
    if out:
        write_atomically(out, text)
    else:
        sys.stdout.write(text)


@app.command()
def new(folder: Folder, assignments: Assignments = None) -> None:
    """Write a small Flower app with commented settings."""
    from flwr_fjdgd.experiments.scaffold import write_app

    given = _given(assignments)
    if Settings.parse(given).tune:  # Its many sums are fastest where each takes one exchange.
        is_private = given.get("dataset") == "private"
        given = {"topology": "complete", "transport": "direct" if is_private else "relay"} | given
    write_app(folder, Settings.parse(given))
    print(f"Wrote {folder / 'pyproject.toml'}. Run it with: flwr run {folder} --stream")


@app.command()
def hub(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where the gate finds it.")],
    key_file: Annotated[
        Path, typer.Option(metavar="FILE", help="The key. It is made if it is missing.")
    ],
) -> None:
    """Join nodes that can only dial out, without being able to read what they send."""
    from flwr_fjdgd.hub.splicing import run_hub
    from flwr_fjdgd.hub.tickets import KEY_VARIABLE, Key
    from flwr_fjdgd.links.addresses import Address

    try:
        host, port = Address.parse(listen)
        if port is None:
            raise ValueError("it has no port")
    except ValueError as error:
        raise InputError(f"Cannot listen on {listen!r}: {error}. Give HOST:PORT.") from None

    def tell(port: int) -> None:
        print(f"The hub listens on ws://{Address(host, port)}.")
        print(f"Start the SuperLink with {KEY_VARIABLE}={key_file.absolute()}", flush=True)

    run_hub(host, port, Key.read(key_file, makes_it=True), tell)


@app.command("settings")
def list_settings(
    word: Annotated[str, typer.Argument(help="List only those that mention this word.")] = "",
) -> None:
    """List the settings in groups, with their defaults and meanings."""
    groups = {
        title: found
        for title, rows in setting_groups().items()
        if (found := [r for r in rows if word.lower().replace("_", "-") in f"{title} {r}".lower()])
    }
    if not groups:
        raise InputError(f"No setting mentions {word!r}. {suggestion(word, Settings().flat())}")
    for title, rows in groups.items():
        print_table([title, "default", "meaning"], rows)


def main() -> None:
    told: set[str] = set()

    def tell_once(text: str, category: type[Warning], file: str) -> bool:
        # A deprecation is for developers. Python 3.12 gives one for each fork beside a thread.
        if text not in told and not issubclass(category, DeprecationWarning):
            told.add(text)
            print(f"Warning: {text}", file=sys.stderr)
        return True

    gc.set_threshold(100_000)  # Importing torch makes a million objects, none of them garbage.
    try:
        with diverted_warnings(tell_once):
            app()
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        sys.exit(f"Error: {error}. Check that path and its permissions.")
    finally:
        gc.freeze()  # Nor need they be swept at exit.
