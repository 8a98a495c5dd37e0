"""A working copy of an app's folder, so that runs change neither its files nor each other's."""

import os
import shutil
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from flwr_fjdgd.experiments.trials.project import FILE, is_cache_or_output, is_foreign

MOST_FILES, MOST_BYTES = 5_000, 2**31  # What does not fit is linked to, not copied.
MOST_BYTES_NEARBY = 2**28  # Of the files in the working directory.
ANCESTORS = 3  # This many folders above the app are mirrored, for paths such as ../data.
PREFIX = "fjdgd-"
PACKED = (".py", ".toml", ".md", ".yaml", ".yml", ".json", ".jsonl", ".gitignore", "LICENSE")


class Workspace(NamedTuple):
    root: Path
    copy: Path  # Of the app's folder.


@contextmanager
def workspace(app: Path, keep_in: Path) -> Iterator[Workspace]:
    """Yield a temporary copy of an app's folder. Files written there then move to `keep_in`."""
    with tempfile.TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as scratch:
        root = copy = Path(scratch).resolve()
        for child in reversed([each for each in (app, *app.parents) if each.name][:ANCESTORS]):
            _link(_entries(child.parent)[:MOST_FILES], copy, without=child.name)
            (copy := copy / child.name).mkdir()
        _copy_tree(app, copy, without=(root, keep_in.parent))
        # Under `flwr run APP` the app would also see the working directory, so mirror that too.
        if not Path.cwd().is_relative_to(app):
            nearby = (e for e in _entries(Path.cwd()) if not os.path.lexists(copy / e.name))
            nearby = (entry for entry in nearby if not entry.name.startswith(PREFIX))
            wanted = [entry for entry in nearby if not is_cache_or_output(entry)][:MOST_FILES]
            _link(filter(Path.is_dir, wanted), copy)
            _copy_files(wanted, copy, MOST_BYTES_NEARBY)
        before = _own_files(root)
        try:
            yield Workspace(root, copy)
        finally:
            for path, stamp in _own_files(root).items():
                if before.get(path) != stamp and path != copy / FILE:
                    is_inside = path.is_relative_to(copy)
                    name = path.relative_to(copy) if is_inside else "above" / path.relative_to(root)
                    (keep_in / name).parent.mkdir(exist_ok=True, parents=True)
                    shutil.move(path, keep_in / name)


@contextmanager
def bundle(app: Path, copy: Path) -> Iterator[Path]:
    """Yield a folder with only those files of a working copy that Flower would see in the app.

    The copy also has the working directory's files, and the contents of the app's symbolic links.
    """
    with tempfile.TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as scratch:
        for name in (path.relative_to(copy) for path in _own_files(copy)):
            is_apps = (app / name).is_file() and (app / name).resolve() == app.resolve() / name
            if is_apps and (name.suffix in PACKED or name.name in PACKED):
                (target := Path(scratch, app.name, name)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(copy / name, target)
        yield Path(scratch, app.name)


def _copy_tree(app: Path, copy: Path, without: Iterable[Path]) -> None:
    """Copy a folder from the top down, and link to what is left once the copy is full."""
    count, room = MOST_FILES, min(MOST_BYTES, shutil.disk_usage(copy).free // 8)
    folders = deque([app])
    while folders:
        folder = folders.popleft()
        entries, target = _entries(folder), copy / folder.relative_to(app)
        has_code = folder == app or any(entry.suffix == ".py" for entry in entries)
        if folder != app and (
            folder.is_symlink() or is_foreign(folder) or folder in without
            or (len(entries) > count and not has_code)
        ):  # fmt: skip
            _link([folder], target.parent)
            continue
        target.mkdir(exist_ok=True)
        count, room = count - len(entries), _copy_files(entries, target, room)
        folders += (each for each in entries if each.is_dir() and each.name != "__pycache__")


def _copy_files(entries: Iterable[Path], target: Path, room: int) -> int:
    """Copy the files that fit in `room` bytes, the smallest first. Return the room that is left."""
    sizes = {}
    for entry in filter(os.path.isfile, entries):
        with suppress(FileNotFoundError):  # Another program's temporary file.
            sizes[entry] = entry.stat().st_size
    for file, size in sorted(sizes.items(), key=lambda pair: pair[1]):
        if size > room and file.suffix not in (".py", ".toml"):
            _link([file], target)
            continue
        with suppress(PermissionError, FileNotFoundError):
            room -= size
            os.chmod(shutil.copy2(file, target), file.stat().st_mode | 0o200)
    return room


def _own_files(root: Path) -> dict[Path, tuple[int, int]]:
    """Return the size and the date of each file that is in the copy itself, not behind a link."""
    paths = (Path(parent, name) for parent, _, names in os.walk(root) for name in names)
    kept = (path for path in paths if not path.is_symlink() and path.parent.name != "__pycache__")
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in kept}


def _entries(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(folder.iterdir())
    return []


def _link(entries: Iterable[Path], folder: Path, without: str = "") -> None:
    for entry in entries:
        if entry.name != without:
            with suppress(OSError):  # Windows may allow no links.
                (folder / entry.name).symlink_to(entry, entry.is_dir())
