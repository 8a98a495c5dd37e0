"""A Flower app's folder: its two components and its run config. This module does not load torch."""

import hashlib
import importlib
import json
import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

from flwr_fjdgd.errors import InputError, RunError, suggestion, users_traceback
from flwr_fjdgd.results.folder import is_results
from flwr_fjdgd.settings.files import read_toml
from flwr_fjdgd.settings.model import Scalar, Settings, field_name

FILE = "pyproject.toml"
OUR_SERVER = "flwr_fjdgd.flower.server_app"
USUAL_NODES = 10
PAIR = re.compile(r"""([^\s=]+)=('[^']*'|"[^"]*"|\S+)""")
TEXT_FILES = (".py", ".toml", ".yaml", ".yml")


@dataclass(frozen=True)
class Project:
    """A Flower app as read from its folder, with any overrides applied to its run config."""

    folder: Path
    pyproject: dict[str, Any]
    run_config: dict[str, Scalar]
    overridden: tuple[str, ...] = ()

    @classmethod
    def read(cls, folder: Path, overrides: Sequence[str] = ()) -> Self:
        """Read the app in a folder. `overrides` are values of --run-config, as for `flwr run`."""
        if not (folder / FILE).is_file():
            inside = sorted(path.parent for path in folder.glob(f"*/{FILE}"))
            hint = f" Did you mean {inside[0]}?" if inside else ""
            raise InputError(
                f"{folder} has no {FILE}, so it is no Flower app. Give the folder that you give "
                f"to `flwr run`.{hint}"
            )
        pyproject = read_toml(folder / FILE)
        components = _table(pyproject, "tool", "flwr", "app", "components")
        if not all(":" in str(components.get(name)) for name in ("serverapp", "clientapp")):
            raise InputError(
                f"{folder / FILE} names no serverapp and clientapp, so this is no Flower app. Add "
                'them under [tool.flwr.app.components], as in serverapp = "my_app.server:app".'
            )
        config = _flattened(_table(pyproject, "tool", "flwr", "app", "config"))
        for key, value in (chosen := _read_overrides(overrides)).items():
            if key not in config:
                hint = suggestion(key, config) if config else "It has none."
                raise InputError(f"--run-config: {key!r} is not in the app's config. {hint}")
            config[key] = _anchored(value, folder)
        return cls(folder.resolve(), pyproject, config, tuple(chosen))

    @property
    def name(self) -> str:
        return str(_table(self.pyproject, "project").get("name", self.folder.name))

    @property
    def components(self) -> dict[str, str]:
        return _table(self.pyproject, "tool", "flwr", "app", "components")

    @property
    def is_built_in(self) -> bool:
        """Whether this is the built-in app, whose run config holds fjdgd's settings."""
        return self.components["serverapp"].startswith(OUR_SERVER)

    def count_nodes(self) -> tuple[int, str]:
        """Return the number of nodes to simulate unless told, and a note on where it is from."""
        federations = _table(self.pyproject, "tool", "flwr", "federations")
        options = _table(federations, str(federations.get("default")), "options")
        if isinstance(count := options.get("num-supernodes"), int) and count > 0:
            return count, f"There are {count} nodes, as num-supernodes in the app's {FILE} says."
        # `flwr run` comments the federations out, once it has moved them to its own config.
        text = (self.folder / FILE).read_text(encoding="utf-8", errors="replace")
        former = re.search(r"^\s*#.*num-supernodes\s*=\s*(\d+)", text, re.MULTILINE)
        cure = "Give the number with --supernodes."
        if former:
            cure = f"A comment there has {former[1]}. For that many, give --supernodes {former[1]}."
        return (
            USUAL_NODES,
            f"There are {USUAL_NODES} nodes, the default: the app's {FILE} sets no number. {cure}",
        )

    def named_paths(self) -> list[Path]:
        """Return the absolute paths that the run config's text values could name.

        Each value is taken as relative both to the app's folder and to the working directory.
        """
        texts = {v for v in self.run_config.values() if isinstance(v, str) and v.strip("./\\")}
        paths = {
            os.path.abspath(base / text) for text in texts for base in (self.folder, Path.cwd())
        }
        return [Path(path) for path in sorted(paths) if "\0" not in path]

    def digest(self, without: Path) -> str:
        """Return a hash of the app: its run config, its code and its data files' sizes and dates.

        Data files are those in the app's folder or named by its config. The folder `without` is
        skipped.
        """
        digest = hashlib.sha256(json.dumps(self.run_config, sort_keys=True).encode())
        for path, stamp in sorted(stamps([self.folder, *self.named_paths()], without).items()):
            is_text = path.suffix in TEXT_FILES and path.is_relative_to(self.folder)
            digest.update(
                os.fsencode(path) + (path.read_bytes() if is_text else repr(stamp).encode())
            )
        return digest.hexdigest()


def is_users_app(pyproject: Path) -> bool:
    """Return whether a pyproject.toml is a user's app, not a file of fjdgd's settings."""
    components = _table(read_toml(pyproject), "tool", "flwr", "app", "components")
    config = _table(read_toml(pyproject), "tool", "flwr", "app", "config")
    is_settings = all(field_name(key) in Settings.model_fields for key in config)
    if components and is_settings and not str(components.get("serverapp")).startswith(OUR_SERVER):
        warnings.warn(
            f"{pyproject} is read as settings for a built-in task. To run the app itself, give its "
            "folder.",
            stacklevel=1,
        )
    return bool(components) and not is_settings


def is_foreign(folder: Path) -> bool:
    """Tell whether a folder is no part of an app: Git's, an environment or results."""
    if folder.name in (".git", "node_modules") or is_results(folder):
        return True
    return any(os.path.exists(folder / mark) for mark in ("pyvenv.cfg", "conda-meta"))


def is_cache_or_output(folder: Path) -> bool:
    """Tell whether a change in a folder leaves the app's results as they are."""
    return folder.name.startswith(".") or folder.name == "__pycache__" or is_foreign(folder)


def files_in(path: Path, without: Path | None = None) -> Iterator[Path]:
    if os.path.isfile(path):
        yield path
    for parent, folders, names in os.walk(path, followlinks=True):
        inside = (Path(parent, name) for name in folders)
        folders[:] = [
            each.name for each in inside if each != without and not is_cache_or_output(each)
        ]
        yield from filter(os.path.isfile, (Path(parent, name) for name in names))


def stamps(paths: Sequence[Path], without: Path | None = None) -> dict[Path, tuple[int, int]]:
    """Return the size and modification time of each file under the paths, up to 20,000 a path."""
    found = {}
    for path in paths:
        for file, _ in zip(files_in(path, without), range(20_000), strict=False):
            status = file.stat()
            found[file] = status.st_size, status.st_mtime_ns
    return found


def load_component(reference: str) -> Any:
    """Import `module:attribute` from an app.

    A wrong name or a missing package raises `InputError`, and a bug in the app `RunError`.
    """
    module, _, attribute = reference.partition(":")
    try:
        loaded = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if f"{module}.".startswith(f"{error.name}."):
            if any(Path("src").glob(f"{error.name}*")):
                raise InputError(
                    f"The app's package {error.name!r} is under src/, where Python finds it only "
                    "once it is installed. Run `pip install --editable .` in the app's folder."
                ) from None
            raise InputError(
                f"{FILE} names {reference}, but the app has no module {error.name!r}. Correct "
                "[tool.flwr.app.components]."
            ) from None
        raise app_failure(users_traceback(error)) from None
    except Exception as error:  # Importing runs the user's code, which can raise anything.
        raise app_failure(users_traceback(error)) from None
    try:
        return attrgetter(attribute)(loaded)
    except AttributeError:
        raise InputError(
            f"{FILE} names {reference}, but {module} has no {attribute!r}. Correct "
            "[tool.flwr.app.components]."
        ) from None


def app_failure(trace: str, cause: str = "The app failed.") -> InputError | RunError:
    """Return the error to show for a failure in an app's own code."""
    missing = re.search(r"ModuleNotFoundError: No module named '([^'.]+)'", trace)
    if missing:
        return InputError(
            f"The app imports {missing[1]!r}, which is not installed. Install the dependencies "
            f"that its {FILE} lists into this environment: unlike `flwr run`, fjdgd installs none."
        )
    if unmixable := re.search(r"\bUnmixable: (.*)", trace):
        return InputError(
            f"The app's train function works, but its model cannot be mixed: {unmixable[1]}. "
            "Such an app runs only under its own strategy, as algorithm=app."
        )
    return RunError(f"{cause}\n{trace}")


def _table(tables: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    for key in keys:
        tables = found if isinstance(found := tables.get(key), dict) else {}
    return dict(tables)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Scalar]:
    flat: dict[str, Scalar] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, Scalar):
            flat[prefix + key] = value
        else:
            raise InputError(
                f"The run config's {prefix + key!r} is a {type(value).__name__}, and Flower takes "
                "only numbers, text and true or false. Write it as text."
            )
    return flat


def _read_overrides(overrides: Sequence[str]) -> dict[str, Scalar]:
    values: dict[str, Scalar] = {}
    for text in overrides:
        if text.endswith(".toml") and (Path(text).is_file() or "=" not in text):
            values |= _flattened(read_toml(Path(text).expanduser()))
            continue
        try:
            pairs = tomllib.loads("\n".join(f"{k} = {v}" for k, v in PAIR.findall(text)))
        except tomllib.TOMLDecodeError:
            pairs = None
        if pairs is None or PAIR.sub("", text).strip():
            raise InputError(
                f"--run-config {text!r} cannot be read. Write KEY=VALUE pairs with text in quotes, "
                "as in --run-config 'num-rounds=3 model=\"cnn\"'."
            )
        values |= _flattened(pairs)
    return values


def _anchored(value: Scalar, folder: Path) -> Scalar:
    """Return a run config value, made absolute if it is a path from the working directory.

    The app runs in a copy of its folder, where that path would not resolve.
    """
    is_path = isinstance(value, str) and os.sep in value and os.path.exists(value)
    is_apps = Path.cwd() == folder.resolve() and not str(value).startswith("..")
    return os.path.abspath(str(value)) if is_path and not is_apps else value
