"""`fjdgd compare APP`."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from flwr_fjdgd import Run, load_arrays
from flwr_fjdgd.core.updates.stubbornness import PEER_CANDIDATES, chosen_by_peers
from flwr_fjdgd.experiments.flower_engine import FlowerEngine
from flwr_fjdgd.experiments.subjects import subject_for
from flwr_fjdgd.experiments.trials import identity
from flwr_fjdgd.experiments.trials.identity import can_make_messages
from flwr_fjdgd.experiments.trials.project import Project
from tests.trials.conftest import APPS

METHODS = ["app", "local", "fedavg-finetune", "fj-dgd-2"]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.draws
@pytest.mark.slow
def test_the_default_comparison_answers_and_leaves_the_apps_folder_alone(apps, fjdgd, monkeypatch):
    (apps.folder / "digits/final.json").write_text("the user's own")
    before = files(apps.folder / "digits")
    monkeypatch.chdir(apps.folder / "digits")
    status, said, err = fjdgd("compare", ".", "--supernodes", 4, "--seeds", 2)
    assert status == 0, err
    assert files(apps.folder / "digits") == before
    (out,) = apps.folder.glob("runs/*")
    rows = table(out / "comparison.csv")
    assert [row["algorithm"] for row in rows[::2]] == METHODS
    assert len({(out / row["run"] / "files/final.json").read_text() for row in rows[::2]}) > 2
    gains, ours, theirs = (
        table(out / "gains.csv"),
        *(Run.load(out / rows[at]["run"]) for at in (-1, 0)),
    )
    assert {"agent", "gain", "low", "high", "verdict"} <= gains[0].keys()
    mean_gain = np.mean([float(r["local-test-accuracy"]) for r in rows[-2:]]) - float(
        rows[0]["local-test-accuracy"]
    )
    assert np.mean([float(node["gain"]) for node in gains]) == pytest.approx(mean_gain)
    assert ours.summary["app"]["start"] == theirs.summary["app"]["start"]
    page = (out / "report.html").read_text()
    assert "On own data" in said and "On everyone's data" in said
    assert page.index("On own data") < page.index("<table") < page.index("<svg")
    for folder in (out, out / rows[0]["run"], out / rows[-1]["run"]):
        assert fjdgd("report", folder).status == 0


def test_all_methods_have_the_same_start_and_draws_and_seeds_differ(apps):
    options = "--vary", "algorithm=app,fedavg", "--seeds", 2
    rows = apps.compare("digits", *options, config={"quirk": "draws", "fraction": 0.5})["results"]
    models = [load_arrays(apps.out / row["run"], 0)["weights"].numpy() for row in rows]
    assert_allclose(models[:2], models[2:], atol=1e-12)
    assert not np.allclose(models[0], models[1], atol=0.01)


def test_equal_runs_are_done_once_and_an_edited_app_again(apps):
    options = "--vary", "stubbornness=0,0.3,1", "--vary", "topology=ring,complete"
    rows = apps.compare("digits", *options, out="grid", tie=0)["results"]
    assert (len(rows), len(list(apps.out.glob("runs/*")))) == (24, 3 + 2)
    alone = next(row for row in rows if row["algorithm"] == "local")
    assert rows[-1]["global-test-accuracy"] == pytest.approx(alone["global-test-accuracy"])
    before = files(apps.out / "runs")
    assert apps.compare("digits", *options, out="grid", tie=0)["results"] == rows
    assert files(apps.out / "runs") == before
    with (apps.folder / "digits/digits_app.py").open("a") as file:
        file.write("# An edit.\n")
    apps.compare("digits", "--vary", "algorithm=local", out="grid")
    assert len(list(apps.out.glob("runs/*"))) == 6


def test_a_file_that_all_runs_overwrite_is_announced(apps, tmp_path):
    apps.compare("digits", config={"result": str(tmp_path / "shared.json")})
    assert f"The app wrote {tmp_path / 'shared.json'}" in apps.finished.out


def test_an_app_finds_its_files_by_relative_paths(apps):
    (apps.folder / "above.txt").write_text("a")
    (apps.folder / "digits/data").mkdir()
    (apps.folder / "digits/data/beside.txt").write_text("b")
    Path("here.txt").write_text("c")
    with (apps.folder / "digits/digits_app.py").open("a") as file:
        file.write(
            'print(*(Path(p).read_text() for p in ("../above.txt", "data/beside.txt", "here.txt")))'
        )
    apps.run("digits")
    assert "a b c" in (apps.out / "log.txt").read_text()


def test_without_the_private_class_flowers_engine_takes_over(monkeypatch):
    assert can_make_messages()
    monkeypatch.setattr(identity, "can_make_messages", lambda: False)
    with pytest.warns(UserWarning, match="its own engine"):
        assert isinstance(subject_for(Project.read(APPS / "digits")).engine, FlowerEngine)


def test_an_agents_own_scores_have_no_say_in_its_stubbornness():
    scores = -np.square(np.array(PEER_CANDIDATES) - 0.6) + np.zeros((5, 1))
    assert chosen_by_peers(scores).tolist() == [0.6] * 5
    scores[0, 0] = 100
    assert chosen_by_peers(scores)[0] == 0.6
    noisy = np.random.default_rng(0).normal(0, 1, (50, 10, len(PEER_CANDIDATES)))
    chosen = np.searchsorted(PEER_CANDIDATES, list(map(chosen_by_peers, noisy)))
    assert abs(np.take_along_axis(noisy, chosen[..., None], 2).mean()) < 0.2  # The best is 1.4.


def test_a_run_is_repeated_when_a_file_that_the_config_names_has_changed(apps):
    for count, text in enumerate(("old", "newer"), start=1):
        (apps.folder / "data.txt").write_text(text)
        apps.compare(
            "digits", "--vary=algorithm=local", config={"quirk": "../data.txt"}, out="grid"
        )
        assert len(list(apps.out.glob("runs/*"))) == count


def test_the_lines_to_paste_keep_the_apps_private_keys(apps):
    config = {"strategy": "FJDGD", "quirk": "private"}
    found = apps.compare("digits", "--vary=algorithm=fj-dgd-2", config=config, defense="auto")
    lines = found["lines-to-paste"]
    assert lines.endswith('FJDGD(preset="recommended", private_keys="bias", defense="auto")')


@pytest.mark.slow
def test_an_app_is_compared_from_a_notebook_that_has_used_torch_and_the_app(tmp_path):
    """A fork would hang in OpenMP, and would see the app as it was when first imported."""
    app = shutil.copytree(APPS / "digits", tmp_path / "app")
    script = """
import sys, torch
from pathlib import Path
from flwr_fjdgd import compare, load_arrays
torch.set_num_threads(2)
torch.ones(2**22).exp().sum()
sys.path.insert(0, "app")
import digits_app as module
with open(module.__file__, "a") as file:
    file.write("\\nimport torch; print('edited', torch.ones(2**22).sum())")
changes = {"rounds": 2, "evaluates": "nodes"}
found = compare("app", vary={"algorithm": ["fj-dgd-2"]}, supernodes=3, run_config=changes)
(folder,) = found.table.run
assert "edited" in (folder / "log.txt").read_text()
assert len(load_arrays(folder, 2)) and found.plot().axes
"""
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=app.parent,
        env=os.environ | {"PYTHONPATH": str(APPS.parents[2])},
        check=True,
        timeout=240,
    )
