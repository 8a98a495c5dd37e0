"""The docs, the examples and the experiments."""

import json
import re
import runpy
import shlex
import shutil
import sys
import tomllib
import warnings
from pathlib import Path

import pytest

from flwr_fjdgd import __all__
from flwr_fjdgd.config import Settings, field_name

ROOT = Path(__file__).parents[1]
QUICK_COMMAND = re.compile(
    "^fjdgd (?!.*(?:--engine flower|simulations/|path/to/app|examples/))(.*)", re.MULTILINE
)
PAGES_WITH_SNIPPETS = [
    str(page.relative_to(ROOT))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text() or QUICK_COMMAND.search(page.read_text())
]


def test_the_flower_app_and_the_docs_list_every_setting():
    defaults, page = Settings().flat(), (ROOT / "docs/settings.md").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert project["tool"]["flwr"]["app"]["config"] == defaults
    assert page.count("\n| `") == len(defaults)
    for key, value in defaults.items():
        meaning = Settings.model_fields[field_name(key)].description
        assert f"| `{key}` | `{json.dumps(value)}` | {meaning}" in page


@pytest.mark.parametrize("page", PAGES_WITH_SNIPPETS)
@pytest.mark.slow
def test_the_docs_snippets_run(page, fjdgd):
    """A `py` block is a fragment, and commands that start Flower have tests of their own."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    table = re.search(r"```csv\n(.*?)```", (ROOT / "docs/fit.md").read_text(), re.S)[1]
    Path("sites.csv").write_text(table)
    names, ran = {}, 0
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            ran += 1
        for command in QUICK_COMMAND.findall(code):
            status, _, err = fjdgd(*shlex.split(command, comments=True))
            assert status == 0, err
            ran += 1
    assert ran


def test_the_docs_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*/*.md")]:
        for target, heading in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page}: {target}"
            assert not heading or f"# {heading.replace('-', ' ')}\n" in path.read_text().lower()


def test_the_python_page_names_the_public_surface():
    assert set(re.findall(r"^\| `(\w+)", (ROOT / "docs/python.md").read_text(), re.M)) >= set(
        __all__
    )


def test_the_custom_graph_example(capsys):
    runpy.run_path(ROOT / "examples/custom-graph/two_towns.py")
    assert len(re.findall(r"agent \d: local [01]\.", capsys.readouterr().out)) == 10


@pytest.mark.slow
def test_the_custom_attack_example_is_stopped_by_the_defense(fjdgd):
    folder = ROOT / "examples/custom-attack"
    shutil.copy(folder / "drift.py", ".")
    (command,) = re.findall(r"^fjdgd (.*)", (folder / "README.md").read_text(), re.MULTILINE)
    assert fjdgd(*shlex.split(command), "--out", "grid").status == 0
    plain, defended = json.loads(Path("grid/comparison.json").read_text())["results"]
    assert defended["global-test-accuracy"] > plain["global-test-accuracy"] + 0.1


@pytest.mark.slow
def test_the_papers_experiments_run_in_quick_mode(mnist_dir, tmp_path, monkeypatch):
    options = ["--quick", "--data-dir", str(mnist_dir), "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["paper", *options])
    with warnings.catch_warnings():
        runpy.run_module("simulations.paper", run_name="__main__")
    titles = re.findall("^### .*", (tmp_path / "quick/paper.md").read_text(), re.MULTILINE)
    assert titles == re.findall("^### .*", (ROOT / "docs/paper.md").read_text(), re.MULTILINE)
    assert len(list(tmp_path.glob("quick/figures/*.png"))) == 11
