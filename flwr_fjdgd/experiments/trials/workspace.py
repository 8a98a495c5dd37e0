"""A working copy of an app's folder, so that runs do not overwrite each other's files."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flwr_fjdgd.experiments.trials.project import FILE, files_in, is_cache_or_output

MOST_FILES, MOST_BYTES = 2_000, 2**28  # A larger folder or file is linked to, not copied.
ANCESTORS = 3  # This many folders above the app are mirrored, for paths such as ../data.


@contextmanager
def workspace(app: Path, keep_in: Path) -> Iterator[Path]:
    """Yield a temporary copy of an app's folder. Files written there then move to `keep_in`."""
    with tempfile.TemporaryDirectory(prefix="fjdgd-", ignore_cleanup_errors=True) as scratch:
        copy = Path(scratch)
        for child in reversed([each for each in (app, *app.parents) if each.name][:ANCESTORS]):
            _link(_entries(child.parent), copy, without=child.name)
            (copy := copy / child.name).mkdir()
        _copy(app, copy)
        # Under `flwr run APP` the app would also see the working directory, so mirror that too.
        # Its files are copied where they fit, since the app could overwrite them.
        room = MOST_BYTES
        for entry in _entries(Path.cwd()) if not Path.cwd().is_relative_to(app) else ():
            if not os.path.lexists(copy / entry.name) and not is_cache_or_output(entry):
                if entry.is_file() and entry.stat().st_size <= room:
                    room -= entry.stat().st_size
                    _copy_or_link(entry, copy / entry.name)
                else:
                    _link([entry], copy)
        before = _own_files(copy)
        try:
            yield copy
        finally:
            for path, stamp in _own_files(copy).items():
                if before.get(path) != stamp and path != copy / FILE:
                    target = keep_in / path.relative_to(copy)
                    target.parent.mkdir(exist_ok=True, parents=True)
                    shutil.move(path, target)


def _own_files(copy: Path) -> dict[Path, tuple[int, int]]:
    """Return the size and the date of each file that is in the copy itself, not behind a link."""
    paths = (Path(parent, name) for parent, _, names in os.walk(copy) for name in names)
    kept = (path for path in paths if not path.is_symlink() and path.parent.name != "__pycache__")
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in kept}


def _entries(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(folder.iterdir())[:MOST_FILES]
    return []


def _link(entries: Iterable[Path], folder: Path, without: str = "") -> None:
    for entry in entries:
        if entry.name != without:
            with suppress(OSError):  # Windows may allow no links.
                (folder / entry.name).symlink_to(entry, entry.is_dir())


def _copy(source: Path, target: Path) -> None:
    for entry in source.iterdir():
        if entry.name != "__pycache__" and entry.exists():
            _copy_or_link(entry, target / entry.name)


def _copy_or_link(entry: Path, target: Path) -> None:
    if entry.is_file() and _is_small(entry):
        with suppress(PermissionError):
            shutil.copyfile(entry, target)
    elif (
        entry.is_dir()
        and not (entry.is_symlink() or is_cache_or_output(entry))
        and (any(entry.glob("*.py")) or _is_small(entry))
    ):
        target.mkdir()
        _copy(entry, target)
    else:
        _link([entry], target.parent)


def _is_small(path: Path) -> bool:
    size = 0
    for count, file in enumerate(files_in(path)):
        if count >= MOST_FILES or (size := size + file.stat().st_size) > MOST_BYTES:
            return False
    return True
