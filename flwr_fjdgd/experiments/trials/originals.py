"""Keeping the user's files as they were, where an app reaches past its working copy.

Before the app changes such a file, the original is copied into the results. It is put back once
the runs have ended, and what the app wrote stays among the results.
"""

import filecmp
import os
import shutil
import sys
import threading
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from flwr_fjdgd.experiments.trials.file_events import Access, watch_files
from flwr_fjdgd.results.folder import FILES

ORIGINALS, WRITTEN = ".originals", Path(FILES, "elsewhere")  # In the folder of results.
SYSTEM = tuple(f"{each}{os.sep}" for each in ("/dev", "/proc", "/sys", sys.prefix))


class Safekeeping(BaseModel):
    """Which files a run must leave as they were, and where it keeps their originals."""

    results: Path
    app: Path
    working_copy: Path
    scratch: Path  # The run's own folder, which holds the working copy.
    started: int  # In nanoseconds. A file that has changed since then is not the user's.

    def begin(self) -> None:
        """Guard the user's files against this process, unless they are on another machine."""
        if self.scratch.is_dir():
            watch_files(self._before)

    def _before(self, path: str, access: Access) -> None:
        if access == "read":
            return
        self._guard(path, Path(os.path.realpath(path)), access)
        if access == "replace" and os.path.islink(path):  # The link itself may be what is replaced.
            self._guard(path, Path(path).parent.resolve() / Path(path).name, access)

    def _guard(self, path: str, real: Path, access: Access) -> None:
        if any(map(real.is_relative_to, (self.scratch, self.results))):
            return
        if "__pycache__" in real.parts:
            return
        if not (real.is_relative_to(self.app) or Path(path).is_relative_to(self.scratch)):
            # Other programs may be using a log or a cache, so an older one must not come back.
            is_cache = any(part.startswith(".") for part in real.parts)
            if access == "edit" or is_cache or str(real).startswith(SYSTEM):
                return
        for file in _files_in(real):
            with suppress(FileNotFoundError, FileExistsError):  # Another run was first.
                if file.lstat().st_ctime_ns <= self.started:
                    self._keep(file)

    def _keep(self, file: Path) -> None:
        if not os.path.lexists(kept := self.results / ORIGINALS / _stored_name(file)):
            kept.parent.mkdir(parents=True, exist_ok=True)
            partial = self.results / f"{ORIGINALS}-{os.getpid()}-{threading.get_ident()}"
            try:
                shutil.copy2(file, partial, follow_symlinks=False)
                if not os.path.lexists(kept):
                    partial.replace(kept)
            finally:
                partial.unlink(missing_ok=True)


def put_back(results: Path, keeps_copies: bool = False) -> list[Path]:
    """Restore the files whose originals are in `results`, and return those that had changed."""
    changed = []
    for kept in sorted(_files_in(results / ORIGINALS)):
        name = kept.relative_to(results / ORIGINALS)
        file = Path(f"{name.parts[0]}:/", *name.parts[1:]) if os.name == "nt" else "/" / name
        if not _is_same(kept, file):
            changed.append(file)
            if file.is_file():
                (results / WRITTEN / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file, results / WRITTEN / name)
            file.parent.mkdir(parents=True, exist_ok=True)
            if kept.is_symlink() or file.is_symlink() or not os.access(file, os.W_OK):
                file.unlink(missing_ok=True)
            shutil.copy2(kept, file, follow_symlinks=False)
    if not keeps_copies:
        shutil.rmtree(results / ORIGINALS, ignore_errors=True)
    return changed


def _files_in(path: Path) -> list[Path]:
    """Return the files and links in a folder, or else the file or link itself."""
    found = path.rglob("*") if path.is_dir() and not path.is_symlink() else [path]
    return [each for each in found if each.is_symlink() or each.is_file()]


def _is_same(kept: Path, file: Path) -> bool:
    if not os.path.lexists(file) or kept.lstat().st_mode != file.lstat().st_mode:
        return False
    if kept.is_symlink():
        return kept.readlink() == file.readlink()
    return filecmp.cmp(kept, file, shallow=False)


def _stored_name(file: Path) -> Path:
    return Path(file.drive.rstrip(":"), *file.parts[1:])
