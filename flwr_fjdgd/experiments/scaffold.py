"""A small Flower app that runs the built-in ServerApp and ClientApp."""

import re
from pathlib import Path

import tomli_w

from flwr_fjdgd.errors import InputError
from flwr_fjdgd.settings.model import Settings, field_name
from flwr_fjdgd.writing import write_atomically

PROJECT = """\
[project]
name = "{name}"
version = "1.0.0"
description = "Peer-to-peer learning with FJ-DGD"
license = "Apache-2.0"
# flwr-fjdgd must be installed where Flower runs. It is not on PyPI, so do not list it here.
dependencies = []

[tool.flwr.app]
publisher = "local"

[tool.flwr.app.components]
serverapp = "flwr_fjdgd.flower.server_app:app"
clientapp = "flwr_fjdgd.flower.client_app:app"

# Under `flwr run`, give paths in full: relative ones start where the SuperLink was started.
[tool.flwr.app.config]
"""
README = """\
# {name}

Edit the settings in `pyproject.toml`, then train in either way:

```sh
flwr run . --stream        # through Flower
fjdgd run pyproject.toml   # in one process, which is faster
```
"""


def write_app(folder: Path, settings: Settings) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder. Choose a new one.")
    words = re.findall("[a-z0-9]+", folder.resolve().name.lower())
    name = "-".join(words if words and words[0][0].isalpha() else ["app", *words])[:32].strip("-")
    # The preset's values are already filled in, so the preset itself is turned off.
    entries = [
        f"# {Settings.model_fields[field_name(key)].description}\n{tomli_w.dumps({key: value})}"
        for key, value in settings.replace(preset="none").flat().items()
    ]
    write_atomically(folder / "pyproject.toml", PROJECT.format(name=name) + "\n".join(entries))
    write_atomically(folder / "README.md", README.format(name=name))
