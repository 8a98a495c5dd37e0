"""Write the files that repeat the settings: their keyword types, page and Flower config."""

import inspect
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from textwrap import fill
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import tomli_w

from flwr_fjdgd import FJDGD, fit, simulate
from flwr_fjdgd.fitting.fit import ALLOWED_SETTINGS
from flwr_fjdgd.settings.choices import TRANSPORTS
from flwr_fjdgd.settings.description import Trait
from flwr_fjdgd.settings.model import Settings, key_name
from flwr_fjdgd.settings.queries import setting_groups, settings_with

ROOT = Path(__file__).parents[1]
PAGE, KEYWORDS = ROOT / "docs/reference/settings.md", ROOT / "flwr_fjdgd/settings/keywords.py"
PROJECT, CONFIG = ROOT / "pyproject.toml", "[tool.flwr.app.config]\n"
INDENT = "    "
ALIASES = {
    **{name: name.title() for name in ("topology", "algorithm", "defense", "attack", "model")},
    **{
        "stubbornness": "Stubbornness",
        "dataset": "Data",
        "test_data": "Data",
        **{name: name.title() for name in ("optimizer", "loss", "metrics")},
        "groups": "Groups",
        "stubbornness_by_name": "StubbornnessByName",
        "transport": f"Literal{list(TRANSPORTS)}",
    },
    **dict.fromkeys(("data_dir", "out_dir"), "PathLike"),
}
IMPORTED = ", ".join(sorted({*filter(str.isalpha, ALIASES.values()), "Names"}))
HEAD = f'''"""The settings as typed keywords. `make reference` writes this file from fields.py."""

from collections.abc import Iterable
from typing import Literal, TypedDict

from flwr_fjdgd.settings.types import {IMPORTED}
'''


def type_of(annotation: Any) -> str:
    """Return the source of the type that a caller may give for a field's annotation."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return type_of(arguments[0])
    if origin is Literal:
        return f"Literal{list(arguments)}"
    if origin in (Union, UnionType):
        return " | ".join(map(type_of, arguments))
    if origin is tuple:
        return "Names" if arguments[0] is str else "float | Iterable[float]"
    return annotation.__name__


def typed_dict(name: str, base: str, meaning: str, keys: Iterable[str]) -> str:
    fields = (
        f"    {key}: {ALIASES.get(key) or type_of(field.annotation)}\n"
        + fill(
            f'"""{field.description}"""',
            100,
            initial_indent=INDENT,
            subsequent_indent=INDENT,
            break_on_hyphens=False,
        )
        + "\n"
        for key, field in Settings.model_fields.items()
        if key in keys
    )
    return f'class {name}({base}, total=False):\n    """{meaning}"""\n\n{"".join(fields)}'


def keywords() -> str:
    def named(function: Callable[..., Any]) -> set[str]:
        return set(inspect.signature(function).parameters)

    every = set(Settings.model_fields)
    of_apps = {key for key in every if key not in settings_with(Trait.TASK_ONLY)} - named(FJDGD)
    of_fit = {key for key in every if key_name(key) in ALLOWED_SETTINGS} - named(fit)
    of_fit -= {"dataset", "label_column", "agent_column", "ignore_columns"}  # Under other names.
    of_simulate = every - named(simulate)
    classes = [
        ("Strategy", "TypedDict", "Further settings of `FJDGD` and `LegacyFJDGD`.", of_apps),
        ("Simulate", "StrategyKeywords", "Further settings of `simulate`.", of_simulate - of_apps),
        ("Compare", "SimulateKeywords", "The settings of `compare`.", every - of_simulate),
        ("Fit", "TypedDict", "Further settings of `fit`.", of_fit),
    ]
    source = "\n".join([HEAD, *(typed_dict(f"{name}Keywords", *rest) for name, *rest in classes)])
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(KEYWORDS)]
    return subprocess.check_output(command, input=source, encoding="utf-8")


def page() -> str:
    """Return the page's own introduction, followed by a table for each group."""
    text = PAGE.read_text("utf-8").partition("\n## ")[0]
    for title, rows in setting_groups().items():
        text += f"\n## {title}\n\n| key | default | meaning |\n| --- | --- | --- |\n"
        text += "".join(
            f"| `{key}` | `{default}` | {meaning} |\n" for key, default, meaning in rows
        )
    return text


def project() -> str:
    """Return pyproject.toml, whose last table lists every setting for Flower."""
    before = PROJECT.read_text("utf-8").partition(CONFIG)[0]
    return before + CONFIG + tomli_w.dumps(Settings().flat())


FILES = {KEYWORDS: keywords, PAGE: page, PROJECT: project}

if __name__ == "__main__":
    for path, content in FILES.items():
        path.write_text(content(), "utf-8")
