"""The files outside its folder that an app's run has read, so that a change to one is noticed."""

import hashlib
import json
import os
import site
import sys
from contextlib import suppress
from pathlib import Path

from flwr_fjdgd.experiments.trials.file_events import Access, watch_files
from flwr_fjdgd.results.folder import FORMAT, read_versioned
from flwr_fjdgd.writing import write_atomically

INPUTS = "inputs.json"
MOST_INPUTS, MOST_HASHED_BYTES = 20_000, 2**20  # A larger file goes by its size and date.


class InputWatch:
    """Notes the files that this process opens or imports from now on, but for installed ones."""

    def __init__(self) -> None:
        self._modules = set(sys.modules)
        self._is_written: dict[str, bool] = {}  # By path.
        watch_files(self._note)

    def save(self, folder: Path, copy: Path) -> None:
        """Record the inputs in a run's `folder`. Those in the app's working `copy` are left out."""
        modules = (
            module for name, module in list(sys.modules.items()) if name not in self._modules
        )
        names = [name for name, is_written in list(self._is_written.items()) if not is_written]
        names += [name for module in modules if (name := vars(module).get("__file__"))]
        others = copy.resolve(), folder, Path(__file__).parents[2], sys.prefix, sys.base_prefix
        prefixes = tuple(
            f"{each}{os.sep}" for each in (*others, site.getuserbase(), "/proc", "/sys")
        )
        paths = {os.path.realpath(name) for name in names if not name.startswith(prefixes[1:])}
        own = sorted(p for p in paths if not p.startswith(prefixes) and not p.endswith(".pyc"))
        files = {path: stamp for path in own[:MOST_INPUTS] if (stamp := _stamp(path))}
        write_atomically(folder / INPUTS, json.dumps({"format": FORMAT, "files": files}))

    def _note(self, path: str, access: Access) -> None:
        self._is_written[path] = self._is_written.get(path) or access != "read"


def inputs_have_changed(folder: Path) -> bool:
    files = read_versioned(folder / INPUTS)["files"] if (folder / INPUTS).exists() else {}
    return any(_stamp(path) != stamp for path, stamp in files.items())


def _stamp(path: str) -> str | None:
    with suppress(OSError):
        if (status := os.stat(path)).st_size > MOST_HASHED_BYTES:
            return f"{status.st_size}-{status.st_mtime_ns}"
        return hashlib.sha256(Path(path).read_bytes()).hexdigest() if os.path.isfile(path) else None
    return None
