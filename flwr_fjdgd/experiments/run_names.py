"""The name of a comparison's run: a hash of all that its result depends on, files included."""

import hashlib
import json
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from flwr_fjdgd.experiments.trials.project import files_in, is_cache_or_output
from flwr_fjdgd.names import import_object
from flwr_fjdgd.settings.choices import DATASETS, TOPOLOGIES
from flwr_fjdgd.settings.model import CLASS_SETTINGS, Settings
from flwr_fjdgd.settings.queries import stages

CODE_FILES = (".py", ".toml", ".yaml", ".yml", ".json")
_imported: dict[Path, str] = {}  # By folder of a user's code: its hash when it was last in use.


def run_name(settings: Settings, identity: object) -> str:
    """Return a run's folder name, with a hash of `identity` and of the files in its settings.

    Those are the table, the graph, and the user's own code with what lies beside it.
    """
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode())
    for source in (settings.dataset, *stages(settings)):
        if isinstance(source, str | os.PathLike) and source not in (*DATASETS, *TOPOLOGIES):
            path = Path(source).expanduser()
            for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
                digest.update(_file_digest(file))
    for folder in _code_folders(settings):
        digest.update(_code_digest(folder).encode())
    algorithm = re.sub(r"[^\w-]", "-", str(settings.flat()["algorithm"]))
    return f"{algorithm}-seed{settings.seed}-{digest.hexdigest()[:12]}"


def forget_edited_code(cells: Iterable[Settings]) -> None:
    """Have the user's modules imported anew if they were edited since an earlier comparison.

    Otherwise a notebook would run the old code, and file its scores under the new code's hash.
    """
    for folder in {folder for settings in cells for folder in _code_folders(settings)}:
        if _imported.setdefault(folder, digest := _code_digest(folder)) != digest:
            _imported[folder] = digest
            forget_modules_of(folder)


def forget_modules_of(folder: Path) -> None:
    """Drop the modules that `folder` provides from `sys.modules`, unless they are installed."""
    own = {path.stem for path in (*folder.glob("*.py"), *(p.parent for p in folder.glob("*/*.py")))}
    for name in list(sys.modules):
        top = name.partition(".")[0]
        is_installed = "site-packages" in str(getattr(sys.modules[name], "__file__", ""))
        if top in own - {"flwr_fjdgd", "__main__", *sys.stdlib_module_names} and not is_installed:
            del sys.modules[name]


def _code_folders(settings: Settings) -> list[Path]:
    """Return the folders from which the settings import a user's `module:name`."""
    folders = set()
    for key in CLASS_SETTINGS:
        if isinstance(value := getattr(settings, key), str) and ":" in value:
            import_object(value, key)
            top = sys.modules[value.partition(":")[0].partition(".")[0]]
            for place in getattr(top, "__path__", [getattr(top, "__file__", None)]):
                # Of an installed library, only its own files count.
                is_installed = "site-packages" in str(place)
                folders |= {Path(place) if is_installed else Path(place).parent} if place else set()
    return sorted(folders)


def _code_digest(folder: Path) -> str:
    """Return a hash of the code and the config files in a folder and in its packages."""
    packages = {path.parent for path in folder.glob("*/*.py")}
    inside = (file for each in packages if not is_cache_or_output(each) for file in files_in(each))
    files = {folder, *folder.glob("*"), *inside}
    code = sorted(file for file in files if file.suffix in CODE_FILES and file.is_file())
    return hashlib.sha256(b"".join(map(_file_digest, code))).hexdigest()


def _file_digest(path: Path) -> bytes:
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").digest()
