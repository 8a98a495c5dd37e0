"""The package as it is installed outside the checkout."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import huggingface_hub
import nbclient
import nbformat
import pytest

from flwr_fjdgd import Run
from tests.conftest import require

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
    providers = metadata.packages_distributions() | {"mlflow": ["mlflow"]}  # Here it is skinny.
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


@pytest.mark.slow
def test_the_notebook_runs_where_the_package_is_installed_from_git(tmp_path, monkeypatch):
    """The new environment borrows this one's dependencies, since torch takes minutes to install."""
    weights = "timm/resnet18.a1_in1k", "model.safetensors"
    is_there = os.environ.get("CI") or huggingface_hub.try_to_load_from_cache(*weights)
    require(is_there, "The notebook needs ResNet-18, which running it once downloads.")
    require(shutil.which("git"), "needs git")
    repository, environment = tmp_path / "repository", tmp_path / "environment"
    shutil.copytree(ROOT / "flwr_fjdgd", repository / "flwr_fjdgd")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email="]
    for command in ("init", "add .", "commit --no-gpg-sign -m test"):
        subprocess.run([*git, *command.split()], check=True)
    venv.create(environment)
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    install = [environment / "bin/python", "-m", "pip", "install", "--no-index", "--no-deps"]
    url = f"flwr-fjdgd @ git+file://localhost{repository}"
    subprocess.run([*install, "--no-build-isolation", url], cwd=tmp_path, check=True)

    notebook = nbformat.read(ROOT / "examples/notebook/own_data.ipynb", as_version=4)
    for cell in notebook.cells:  # Fewer rounds and test images.
        cell.source = cell.source.replace('rounds": 8', 'rounds": 2').replace(":220]", ":150]")
    notebook.cells.append(nbformat.v4.new_code_cell("import flwr_fjdgd; flwr_fjdgd.__file__"))
    kernel = tmp_path / "kernels/new/kernel.json"
    kernel.parent.mkdir(parents=True)
    start = [str(environment / "bin/python"), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    kernel.write_text(json.dumps({"argv": start, "display_name": "new", "language": "python"}))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # On a busy machine, threads wait for each other.
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    nbclient.execute(notebook, cwd=tmp_path, kernel_name="new", timeout=600)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert str(packages) in shown[-1]["text/plain"]
    assert sum("image/png" in each for each in shown) == 1
    assert "AUC" in outputs[-2]["text"] and "FJ-DGD-2" in outputs[-2]["text"]
    assert any("<iframe" in each.get("text/html", "") for each in shown)
