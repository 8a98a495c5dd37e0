"""Each cell of a comparison is that run done alone, and is reused only while that holds."""

import itertools
import sys
from pathlib import Path

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from flwr_fjdgd import InputError, Run, compare, simulate
from tests.settings.spread import COMMON, OF_TASKS, TASK_ALGORITHMS, TINY, some_of

pytestmark = pytest.mark.filterwarnings("ignore")
SCORES = ("local-test-accuracy", "global-test-accuracy")
APP_ALGORITHMS = ["app", "local", "fedavg", "fedavg-finetune", "atc", "dgd", "fj-dgd-1", "fj-dgd-2"]
NETWORK = """from torch import nn
from sizes import WIDTH
def network(features, outputs):
    return nn.Sequential(nn.Linear(features, WIDTH), nn.Tanh(), nn.Linear(WIDTH, outputs))
"""


def grids(algorithms, values):
    """Two algorithms, with one more setting at a value of its own and left out or at another."""
    pair = st.lists(st.sampled_from(algorithms), min_size=2, max_size=2, unique=True)
    varied = st.sampled_from([{name: each} for name, each in values.items() if len(each) > 1])
    return st.builds(lambda a, b: {"algorithm": a} | {k: v[:2] for k, v in b.items()}, pair, varied)


def cells(vary):
    return [dict(zip(vary, each, strict=True)) for each in itertools.product(*vary.values())]


def assert_same(row, summary):
    assert [row[key] for key in SCORES] == pytest.approx([summary[k]["mean"] for k in SCORES])
    assert row["worst-local-test-accuracy"] == pytest.approx(summary[SCORES[0]]["min"])
    assert row["bytes-per-round"] == summary["bytes-per-round"]


@pytest.mark.usefixtures("apps")  # It draws no reports.
@settings(max_examples=40)
@given(grids(TASK_ALGORITHMS, OF_TASKS), some_of(OF_TASKS, 4))
def test_each_cell_of_a_task_equals_its_run_alone(tmp_path_factory, vary, base):
    base = TINY | base | {"dtype": "float64"}
    try:
        alone = [simulate(**base | cell).summary for cell in cells(vary)]
    except InputError:
        assume(False)
    found = compare(vary=vary, out_dir=tmp_path_factory.mktemp("grid"), **base)
    for row, summary in zip(found.summary["results"], alone, strict=True):
        assert_same(row, summary)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["FedAvg", "FJDGD"])
@settings(max_examples=3)
@given(grids(APP_ALGORITHMS, COMMON), some_of(COMMON, 4))
def test_each_cell_of_an_app_equals_its_run_alone(apps, strategy, vary, base):
    config, alone = {"strategy": strategy, "rounds": 2}, []
    for cell in cells(vary):
        assume(apps.command("run", "digits", config=config, **base | cell).status == 0)
        alone.append(Run.load(apps.out).summary)
    options = [f"--vary={name}={','.join(map(str, values))}" for name, values in vary.items()]
    rows = apps.compare("digits", *options, config=config, **base)["results"]
    for row, summary in zip(rows, alone, strict=True):
        assert_same(row, summary)


@pytest.mark.usefixtures("apps")
@pytest.mark.parametrize("attack", ["noise", "sign-flip", "alie", "dissensus"])
def test_a_setting_that_only_the_attackers_read_is_kept(attack):
    given = TINY | {"order": "train-first", "attack": attack, "num_attackers": 2, "num_rounds": 20}
    (row,) = compare(vary={"algorithm": ["atc"]}, **given).summary["results"]
    assert_same(row, simulate(algorithm="atc", **given).summary)


def test_an_app_that_uses_fjdgd_loses_messages_in_its_own_row(apps):
    config = {"strategy": "FJDGD"}
    options = "--vary=algorithm=app", "--vary=drop-rate=0,0.5"
    rows = apps.compare("digits", *options, config=config)["results"]
    assert rows[0]["run"] != rows[1]["run"]
    alone = apps.run("digits", config=config, drop_rate=0.5).summary
    assert alone["missed"]
    assert_same(rows[1], alone)


@pytest.mark.usefixtures("apps")
def test_a_model_is_run_again_when_a_file_that_it_imports_is_edited(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("edited_model.py").write_text(NETWORK)
    sizes = []
    for width in (1, 16, 16):
        Path("sizes.py").write_text(f"WIDTH = {width}\n")
        found = compare(
            vary={"algorithm": ["dgd"]}, model="edited_model:network", out_dir="grid", **TINY
        )
        sizes.append(Run.load(found.table["run"][0]).models["0.bias"].shape[1])
    assert sizes == [1, 16, 16]
    assert len(list(Path("grid/runs").iterdir())) == 2


@pytest.mark.usefixtures("apps")
def test_a_graph_given_as_a_relative_path_is_run_again_when_it_is_edited():
    edges = []
    for text in ("0 1\n1 2\n2 3\n3 4\n", "0 1\n0 2\n0 3\n0 4\n"):
        (graph := Path("edges.txt")).write_text(text)
        found = compare(vary={"algorithm": ["dgd"]}, topology=graph, out_dir="grid", **TINY)
        edges.append(Run.load(found.table["run"][0]).summary["edges"])
    assert edges[0] != edges[1]


def test_an_app_is_run_again_when_a_file_that_its_code_reads_has_changed(apps, tmp_path):
    with (apps.folder / "digits/digits_app.py").open("a") as file:
        file.write(f"print(Path({str(tmp_path / 'far.txt')!r}).read_text())")
    for text, is_reused in (("old", False), ("new", False), ("new", True)):
        (tmp_path / "far.txt").write_text(text)
        (row,) = apps.compare("digits", "--vary=algorithm=local", out="grid")["results"]
        assert text in (apps.out / row["run"] / "log.txt").read_text()
        assert ("in the folder already" in apps.finished.out) == is_reused
