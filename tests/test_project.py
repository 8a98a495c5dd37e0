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
from flwr_fjdgd.settings.model import Settings

ROOT = Path(__file__).parents[1]
QUICK_COMMAND = re.compile(
    "^fjdgd (?!hub|.*(?:--engine flower|simulations/|path/to/app|examples/))(.*)", re.MULTILINE
)
PAGES = [ROOT / "docs" / name for name in re.findall(r"\S+\.md", (ROOT / "mkdocs.yml").read_text())]


def test_the_flower_app_lists_every_setting():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert project["tool"]["flwr"]["app"]["config"] == Settings().flat()


def test_the_files_that_repeat_the_settings_are_up_to_date():
    for path, content in runpy.run_path(ROOT / "docs/generate.py")["FILES"].items():
        assert path.read_text() == content(), "Run `make reference`."


@pytest.mark.slow
def test_the_docs_snippets_run_one_after_another_in_one_folder(fjdgd):
    """A `py` block is a fragment, and commands that start Flower have tests of their own."""
    said = ""
    for page in [ROOT / "README.md", *PAGES]:
        names, text = {}, page.read_text().replace("\\\n", "")
        for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(code, names)
            for command in QUICK_COMMAND.findall(code):
                status, out, err = fjdgd(*shlex.split(command, comments=True))
                assert status == 0, f"{page.name}: {command}: {err}"
                said += out
    assert re.search("Together, the 18 sites have .*: a gain", said)

    keys = set(re.findall(r"`([\w-]+)`", (ROOT / "docs/reference/results.md").read_text()))
    summaries = [json.loads(path.read_text()) for path in Path().rglob("summary.json")]
    assert {key for summary in summaries for key in summary} <= keys


def test_the_docs_links_lead_somewhere():
    """`make docs` checks the links within the manual."""
    for page in [ROOT / "README.md", *ROOT.glob("examples/*/*.md")]:
        for target, heading in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page}: {target}"
            assert not heading or f"# {heading.replace('-', ' ')}\n" in path.read_text().lower()


def test_the_reference_names_the_public_surface():
    page = (ROOT / "docs/reference/api.md").read_text()
    assert set(re.findall(r"^\| `(\w+)", page, re.M)) == set(__all__)
    assert {*re.findall(r"^::: flwr_fjdgd.(\w+)", page, re.M), "__version__"} == set(__all__)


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
    assert titles == re.findall(
        "^### .*", (ROOT / "docs/benchmarks/paper.md").read_text(), re.MULTILINE
    )
    assert len(list(tmp_path.glob("quick/figures/*.png"))) == 11
