"""Running a comparison's grid of settings, with each distinct run done once."""

import hashlib
import inspect
import json
import re
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from flwr_fjdgd.clients.parts import catalog, checks
from flwr_fjdgd.clients.parts import derived as implications
from flwr_fjdgd.clients.parts.privacy import check_privacy
from flwr_fjdgd.core.learning.capabilities import OF_TASK
from flwr_fjdgd.errors import InputError
from flwr_fjdgd.experiments.grid import Cell, Grid
from flwr_fjdgd.experiments.workers import working_ahead
from flwr_fjdgd.results.comparison import COMPARISON, result_of, write_comparison
from flwr_fjdgd.results.folder import FORMAT, read_versioned
from flwr_fjdgd.results.migrations import without_later_defaults
from flwr_fjdgd.results.run import Run
from flwr_fjdgd.runs.graphs import stages
from flwr_fjdgd.runs.simulation import Progress, run_in_process
from flwr_fjdgd.settings.choices import ATTACKS
from flwr_fjdgd.settings.model import Settings
from flwr_fjdgd.writing import write_atomically

PARTS_SETTINGS = (
    *("order", "tie", "trim", "finetune_rounds", "ditto_strength", "slope_tie", "intercept_tie"),
)

Engine = Callable[[Settings], Run]  # Carries out a run outside this process.


def run_comparison(
    grid: Grid,
    folder: Path,
    engine: Engine | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    cells = list(grid.cells())
    for _, settings in cells:  # Find a bad combination before the first run.
        checks.check_needs(settings)
        check_privacy(settings)
    claim(folder)
    outcomes = results([settings for _, settings in cells], folder / "runs", engine)
    rows = []
    for (labels, _), outcome in zip(cells, outcomes, strict=True):
        rows.append(labels | outcome)
        if progress:
            progress(len(rows), len(cells))
    write_comparison(comparison := tabulated(cells, rows), folder)
    return comparison


def claim(folder: Path) -> None:
    """Mark a folder as a comparison's. Raise `InputError` if it holds something else."""
    if not (folder / COMPARISON).exists():
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(
                f"{folder} is not empty, and holds no comparison. Choose another folder."
            )
        write_atomically(folder / COMPARISON, json.dumps({"format": FORMAT, "results": []}))
    read_versioned(folder / COMPARISON)


def tabulated(cells: Sequence[Cell], rows: list[dict[str, Any]]) -> dict[str, Any]:
    varied = list(cells[0][0])[:-1]
    fixed = {key: value for key, value in cells[0][1].flat().items() if key not in varied}
    return {"format": FORMAT, "varied": varied, "config": fixed, "results": rows}


def results(
    wanted: list[Settings], folder: Path, engine: Engine | None = None
) -> Iterator[dict[str, Any]]:
    """Run each of the `wanted` settings, and yield its row of scores and traffic.

    Finished runs in `folder` are reused. `engine` runs the others, by default in process.
    """
    call = secrets.token_hex(8)
    jobs = [_job(settings, call) for settings in wanted]
    stubbornness: defaultdict[str, set[float]] = defaultdict(set)
    for given, (name, _, value) in zip(wanted, jobs, strict=True):
        stubbornness[name] |= set() if value is None else {value}
        # Score the whole λ curve too, which shows what the chosen λ gave up.
        if implications.chooses_by_peers(given, OF_TASK):
            stubbornness[name] |= set(given.trade_off)
    due = {}
    for name, settings, _ in {job[0]: job for job in jobs}.values():
        path = folder / name / "summary.json"
        summary = read_versioned(path) if path.exists() else None
        known = {row["stubbornness"] for row in summary["trade-off"]} if summary else set()
        if summary is None or not stubbornness[name] <= known:
            # Resuming a finished run trains no more. It only scores the new λ.
            scored, out = tuple(sorted(known | stubbornness[name])), str(path.parent.absolute())
            due[name] = settings.replace(out_dir=out, resume=True, trade_off=scored)
    with working_ahead([] if engine else list(due.values())) as has_done:
        for name, _, value in jobs:
            if (run := due.pop(name, None)) and not has_done(run):
                if engine:
                    engine(run)
                else:
                    run_in_process(run, report=False)
            summary = read_versioned(folder / name / "summary.json")
            yield result_of(summary, value) | {"run": f"{folder.name}/{name}"}


def _job(settings: Settings, call: str) -> tuple[str, Settings, float | None]:
    """Return a run's folder name, its settings, and the λ to read from its trade-off curve.

    The λ is None unless one run gives the scores for every λ.
    """
    settings, value = _essential(settings), None
    if implications.one_run_gives_every_stubbornness(settings) and len(settings.stubbornness) == 1:
        value = float(settings.stubbornness[0])
        settings = settings.replace(stubbornness=Settings().stubbornness)
    identity: object = without_later_defaults(settings.flat())
    # Python objects may change unseen, so their runs are reused only within one call.
    if objects := settings.objects():
        identity = [identity, call, list(map(id, objects.values()))]
    return run_name(settings, identity), settings, value


def run_name(settings: Settings, identity: object) -> str:
    """Return a run's folder name, with a hash of `identity` and of the files in its settings."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode())
    # An edited file makes a new run.
    for source in (
        settings.dataset,
        *stages(settings),
        *(
            getattr(inspect.getmodule(kind), "__file__", "")
            for kind in catalog.users_classes(settings)
        ),
    ):
        path = Path(str(source))
        for file in sorted(path.iterdir()) if path.is_absolute() and path.is_dir() else [path]:
            if file.is_absolute() and file.is_file():
                with file.open("rb") as content:
                    digest.update(hashlib.file_digest(content, "sha256").digest())
    algorithm = re.sub(r"[^\w-]", "-", str(settings.flat()["algorithm"]))
    return f"{algorithm}-seed{settings.seed}-{digest.hexdigest()[:12]}"


def _essential(settings: Settings) -> Settings:
    """Reset the settings that cannot change the result, so that equal runs look equal."""
    defaults = {name: Settings.model_fields[name].default for name in unused_settings(settings)}
    return settings.replace(**defaults)


def unused_settings(settings: Settings) -> list[str]:
    attack, rule, defense = settings.attack, catalog.rule_of(settings), catalog.defense_of(settings)
    has_attackers = attack != "none" and bool(settings.num_attackers or settings.attackers)
    is_own_attack = attack not in ATTACKS
    uses_graph = implications.uses_graph(rule)
    read = catalog.settings_read_by(
        rule, *((*defense.screens, defense.aggregator) if defense and uses_graph else ())
    )
    sets_step = settings.step_size == "auto"  # The graph does, for every algorithm.
    needed: dict[tuple[str, ...], bool] = {
        ("stubbornness", "stubbornness_after"): rule.needs_stubbornness,
        ("blend",): rule.blends_afterwards,
        **{(name,): name in read for name in PARTS_SETTINGS},
        ("stopping_window", "stopping_patience"): settings.early_stopping,
        ("topology", "topology_degree", "topology_radius"): sets_step or uses_graph,
        ("drop_rate", "defense", "known_attackers", "gossip_steps", "weighting"): uses_graph,
        ("correction", "compression", "preset"): uses_graph,
        ("attack", "num_attackers", "attackers", "attack_from_round"): has_attackers,
        ("attack_eta", "attack_kappa"): has_attackers and (attack == "noise" or is_own_attack),
        ("attack_strength",): has_attackers
        and (attack in ("alie", "ipm", "dissensus", "constant") or is_own_attack),
        ("delta", "clip_norm"): bool(settings.epsilon),
        ("hidden_units",): settings.model in ("mlp", "cnn"),
        ("out_dir", "resume", "trade_off"): False,
    }
    return [name for names, is_needed in needed.items() if not is_needed for name in names]
