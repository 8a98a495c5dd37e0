"""Creating, checking and locking run folders. This module does not load torch."""

import json
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flwr_fjdgd.errors import InputError, listing
from flwr_fjdgd.settings.files import anchored
from flwr_fjdgd.settings.model import Settings, field_name
from flwr_fjdgd.settings.presets import PERSONAL
from flwr_fjdgd.writing import write_atomically

FORMAT = 4  # The format version of run folders and checkpoints.
SETTINGS_RECORD = Path("checkpoints", "run.json")
METRICS_FILE = "metrics.csv"
FILES = "files"  # In a run folder: what the app has written.
UNFINISHED = ".unfinished"  # Marks the folder of an app's run until it has its results.


@contextmanager
def folder_for(kind: str, given: str | None, base: Path = Path()) -> Iterator[Path]:
    """Yield the `given` output folder, or else a new one, `base`/runs/KIND-TIMESTAMP.

    A new folder is removed on exit if it is still empty.
    """
    if given:
        yield Path(given)
        return
    stem, is_first = f"{kind}-{datetime.now():%Y%m%d-%H%M%S}", not (base / "runs").exists()
    for number in count(1):
        path = Path(base, "runs", f"{stem}-{number}" if number > 1 else stem).absolute()
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    try:
        yield path
    finally:
        with suppress(OSError):  # The folder is removed only if it is still empty.
            path.rmdir()
            if is_first:
                path.parent.rmdir()


def run_folder(given: object) -> Path:
    """Return the path of a folder to read one run from, and explain the usual mix-ups."""
    cure = "Give one run's folder. A comparison has them in the column 'run' of its table"
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A {type(given).__name__} is not a folder. {cure}.")
    folder = Path(given).expanduser()
    if (folder / "comparison.json").exists():
        runs = sorted(path.parent.name for path in folder.glob("runs/*/summary.json"))
        raise InputError(f"{folder} is a comparison. {cure}, and in runs/: {listing(runs)}.")
    return folder


def read_versioned(path: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        check_format(content["format"], path)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{path.parent} has no {path.name}. Give a finished run's folder."
        ) from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run again.") from None
    return content


def is_results(folder: Path) -> bool:
    """Tell whether this package has written a folder, going by what its files hold."""
    marks = {
        "summary.json": "model-agents",
        "comparison.json": "results",
        str(SETTINGS_RECORD): "key",
    }
    for name, key in marks.items():
        with suppress(InputError):
            if os.path.isfile(folder / name) and key in read_versioned(folder / name):
                return True
    return os.path.exists(folder / UNFINISHED)


def holds_others_files(folder: Path) -> bool:
    """Tell whether writing a run's results here would replace files that no run wrote."""
    with suppress(InputError):
        if "model-agents" in read_versioned(folder / "summary.json"):
            return False
    names = ["summary.json", "models.safetensors", "report.html"]
    names += [] if is_own_metrics(folder / METRICS_FILE) else [METRICS_FILE]
    return any((folder / name).exists() for name in names)


def is_own_metrics(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(24) == b"round,agent,local-train-"
    return False


def check_format(version: int, path: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{path} is in format {version}, from a later flwr-fjdgd. Upgrade to read it."
        )


def resumed_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Return the given settings, filled in from the saved run's if they ask to resume it."""
    asked = Settings.parse({key: given[key] for key in ("resume", "out_dir") if key in given})
    if not asked.resume:
        return given
    if not asked.out_dir:
        raise InputError("Resuming needs the run's folder. Give it with --out or out-dir.")
    if not (record := Path(asked.out_dir) / SETTINGS_RECORD).exists():
        return given
    stored = {field_name(key): value for key, value in read_versioned(record)["settings"].items()}
    if stored["topology"] == "<graph>" and "topology" not in given:
        raise InputError("This run's graph came from Python. Resume it there, with that topology.")
    return stored | given


class RunFolder:
    """A run's output folder, with its lock and the record of settings that lets it resume."""

    def __init__(self, path: Path, resume: bool) -> None:
        """Check the folder, and raise `InputError` if a run here would overwrite something."""
        self.path = path = path.expanduser().absolute()
        self.checkpoints = path / SETTINGS_RECORD.parent
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for the results.")
        try:
            with tempfile.TemporaryFile(dir=next(p for p in (path, *path.parents) if p.exists())):
                is_run = (path / SETTINGS_RECORD).exists()
        except OSError as error:
            raise InputError(
                f"Cannot write to {path}: {error.strerror}. Choose another folder."
            ) from None
        # A run that ended before its first round left at most its lock, which loses nothing.
        has_content = path.is_dir() and any(p != self.checkpoints for p in path.iterdir())
        if is_run and not resume:
            raise InputError(
                f"{path} holds an earlier run. Choose another folder, or add --resume."
            )
        if has_content and not is_run:
            is_saved = (path / "summary.json").exists()
            cause = "holds a saved run" if is_saved else "is not empty, and holds no run to resume"
            raise InputError(f"{path} {cause}. Choose another folder.")
        record = read_versioned(path / SETTINGS_RECORD) if is_run else {}
        # Nodes file their checkpoints under this key.
        self.key = record.get("key") or secrets.token_hex(8)
        self._has_old_preset = record.get("old-preset", record.get("format", FORMAT) < 4)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder against other processes. The lock is freed however this one ends."""
        try:
            self.checkpoints.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.checkpoints / ".lock").acquire(timeout=5)
        except Timeout:
            raise InputError(
                f"Another run is using {self.path}. Wait, or choose another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder."
            ) from None
        with lock:
            if (record := self.path / SETTINGS_RECORD).exists() and read_versioned(record)[
                "key"
            ] != self.key:
                raise InputError(f"Another run has just used {self.path}. Choose another folder.")
            yield

    def as_begun(self, settings: Settings) -> Settings:
        """Return the settings with the values that the run being resumed had, where they changed.

        A run that was saved without `dates` read them as text. Before format 4, the preset had a
        tie and fixed rounds of fine-tuning.
        """
        if not (record := self.path / SETTINGS_RECORD).exists():
            return settings
        stored = read_versioned(record)["settings"]
        if settings.dates == "auto" and settings.is_table:
            settings = settings.replace(dates=stored.get("dates", "text"))
        if settings.preset != "recommended" or not self._has_old_preset:
            return settings
        if (settings.follow, settings.averaging) == (PERSONAL["follow"], PERSONAL["averaging"]):
            settings = settings.replace(follow=0.0, averaging=0.0, tie=stored["tie"])
        if settings.finetune_rounds == "auto":
            settings = settings.replace(finetune_rounds=stored["finetune_rounds"])
        return settings

    def remember(self, settings: Settings) -> None:
        flat = anchored({field_name(k): v for k, v in settings.flat().items()}, Path.cwd())
        record = {
            "format": FORMAT,
            "key": self.key,
            "old-preset": self._has_old_preset,
            "settings": flat,
        }
        write_atomically(self.path / SETTINGS_RECORD, json.dumps(record, indent=1))
