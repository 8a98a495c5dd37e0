"""The package as it is installed outside the checkout."""

import ast
import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

from flwr_fjdgd import Run

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The wheel alone, in a folder of its own. Installing torch again would take minutes."""
    dist, site = tmp_path_factory.mktemp("dist"), tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", "--directory", dist]
    subprocess.run(build, cwd=ROOT, check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    subprocess.run([*install, *dist.glob("*.whl")], check=True)
    return site


def test_the_wheel_is_typed_and_requires_all_that_it_imports(site):
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    (wheel,) = metadata.distributions(path=[str(site)])
    required = {plain(line) for line in wheel.requires if not re.search("'(test|dev|docs)'", line)}
    imported = {
        name.partition(".")[0]
        for path in site.glob("flwr_fjdgd/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in [getattr(node, "module", None) or node.names[0].name]
    } - {*sys.stdlib_module_names, "flwr_fjdgd"}
    providers = metadata.packages_distributions()
    assert "torch" in imported
    assert [name for name in imported if not required & set(map(plain, providers[name]))] == []
    assert (site / "flwr_fjdgd/py.typed").exists()


@pytest.mark.parametrize("engine", ["in-process", pytest.param("flower", marks=pytest.mark.flower)])
@pytest.mark.slow
def test_the_wheel_runs(site, tmp_path, engine):
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = [sys.executable, "-c", "import flwr_fjdgd; print(flwr_fjdgd.__file__)"]
    assert subprocess.check_output(where, **options).startswith(str(site))
    command = ["run", "--engine", engine, "--set=num-rounds=3", "--out=out"]
    subprocess.run([site / "bin/fjdgd", *command], check=True, **options)
    assert Run.load(tmp_path / "out").summary["rounds"] == 3
    assert (tmp_path / "out/report.html").exists()
