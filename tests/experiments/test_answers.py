"""What a comparison and `check` say, for tasks and apps alike."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flwr_fjdgd import Run, compare
from flwr_fjdgd.experiments.comparison import run_comparison
from flwr_fjdgd.experiments.grid import SettingsGrid
from flwr_fjdgd.experiments.subjects import subject_for
from flwr_fjdgd.experiments.trials.project import Project
from tests.settings.spread import TINY

pytestmark = pytest.mark.usefixtures("apps")  # It draws no reports, unless a test is marked.


def opposed_sites():
    """Two sites' labels rise with x, and two sites' fall."""
    random, signs = np.random.default_rng(0), np.repeat([1, 1, -1, -1], 100)
    rows = pd.DataFrame({"agent": np.repeat(list("abcd"), 100), "x": random.normal(size=400)})
    return rows.assign(label=signs * rows.x + random.normal(0, 0.1, 400))


def test_a_table_gets_an_answer_and_a_verdict_for_each_site():
    methods = {"algorithm": ["fedavg", "fj-dgd-2"]}
    found = compare(opposed_sites(), vary=methods, seeds=3, stubbornness=0.9, num_rounds=100)
    assert "on its own data, choose FJ-DGD-2." in found.answer
    assert "on everyone's data, choose FedAvg." in found.answer
    assert found.gains["verdict"].to_dict() == dict.fromkeys("abcd", "gains")
    scores = [Run.load(run).scores.loc["a", "local-test-rmse"] for run in found.table["run"]]
    interval = stats.ttest_rel(scores[:3], scores[3:]).confidence_interval()
    # The seeds' test rows are tenths of the same table, so the corrected t-test is wider.
    margins = np.array([-1, 1]) * np.diff(interval) / 2 * np.sqrt(1 + 3 / 9)
    expected = [*(np.mean(interval) + margins), 10]
    assert found.gains.loc["a", ["low", "high", "rows"]].tolist() == pytest.approx(expected)
    assert (found.folder / "gains.csv").exists()


def test_settings_are_the_methods_where_the_algorithm_is_fixed():
    found = compare(opposed_sites(), vary={"stubbornness": [0, 1]}, seeds=3, num_rounds=100)
    assert "on its own data, choose stubbornness=1.0." in found.answer


def test_conditions_are_not_ranked_against_each_other():
    found = compare(vary={"drop_rate": [0, 0.5]}, **TINY)
    assert found.answer.startswith("There is no verdict, since it takes two methods under the same")
    assert found.gains.empty


def test_an_app_on_a_graph_with_named_vertices_gets_a_verdict(apps):
    Path("edges.txt").write_text("east north\nnorth south\nsouth west\nwest east\n")
    Path("numbers.txt").write_text("0 1\n1 2\n2 3\n3 0\n")
    named, numbered = (apps.compare("digits", topology=f) for f in ("edges.txt", "numbers.txt"))
    assert [node["agent"] for node in named["gains"]] == ["east", "north", "south", "west"]
    assert [node["gain"] for node in named["gains"]] == [n["gain"] for n in numbered["gains"]]
    assert named["answer"][0] == numbered["answer"][0]


@pytest.mark.draws
def test_the_reports_list_the_settings_that_ran(apps, fjdgd):
    def listed(folder):
        page = (folder / "report.html").read_text().partition("<summary>Settings")[2]
        return dict(re.findall("<tr><td>([^<]*)<td>([^<]*)", page))

    rows = apps.compare("digits")["results"]
    shown = listed(apps.out)
    assert [shown[key] for key in ("preset", "stubbornness", "tie", "topology")] == [
        str(Run.load(apps.out / rows[-1]["run"]).summary["config"][key])
        for key in ("preset", "stubbornness", "tie", "topology")
    ]
    assert shown["finetune-rounds"] == "auto" and shown["preset"] == "recommended"
    fjdgd("run", "--out", "plain", algorithm="fedavg", drop_rate=0.5, **TINY)
    assert listed(Path("plain")).keys() & {"algorithm", "drop-rate", "tie"} == {"algorithm"}


@pytest.mark.parametrize("is_app", [False, True])
def test_progress_has_a_total_that_holds(apps, is_app):
    told, project = [], Project.read(apps.folder / "digits") if is_app else None
    grid = SettingsGrid.with_rivals({}, {}, 1) if is_app else SettingsGrid.parse(TINY, {}, 1)
    subject = subject_for(project, 4 if is_app else None)
    run_comparison(subject, grid, Path("grid").absolute(), lambda *step: told.append(step))
    assert told == sorted(told) and told[-1] == (100, 100)
    assert {total for _, total in told} == {100}


@pytest.mark.parametrize(
    ("app", "config", "strategy"),
    [("digits", "rounds=7", "FedAvg"), ("digits", 'strategy="FJDGD" rounds=7', "FJDGD")],
)
def test_check_describes_an_app_without_training_it(apps, fjdgd, app, config, strategy):
    options = "--supernodes", 6, "--run-config", config
    status, out, err = fjdgd("check", apps.folder / app, *options, topology="complete")
    assert status == 0, err
    for line in (f"with {strategy}", r"nodes +6", r"rounds +7", r"edges +15"):
        assert re.search(line, out)
    assert sorted(path.name for path in Path().iterdir()) == ["apps"]


def test_check_takes_the_older_api_and_finds_what_run_would_refuse(apps, fjdgd):
    assert "numbers in" in fjdgd("check", apps.folder / "older", "--supernodes", 4).out
    assert "needs the loss" in fjdgd("check", apps.folder / "older", algorithm="fj-dgd-naive").err
    with (apps.folder / "digits/digits_app.py").open("a") as file:
        file.write("import no_such_library")
    status, _, err = fjdgd("check", apps.folder / "digits")
    assert status == 2 and "'no_such_library', which is not installed" in err
